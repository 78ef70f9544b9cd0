import { RunError } from "../common/errors.js";
import { type Kernel, loadKernel } from "../kernel/load.js";
import { type DeviceLimits, limitsOf } from "./device-limits.js";
import { chooseDevice, type Device, type DeviceChoice, peersOf } from "./devices.js";
import { ggml, type Pointer } from "./ggml.js";
import { Graph } from "./graph.js";
import { HostMemory } from "./host-memory.js";
import { releaseFreedMemory } from "./process-memory.js";
import { SoftwareVulkanWorkaround } from "./software-vulkan.js";
import type { TensorOn } from "./tensor.js";
import { ThreadPool } from "./threads.js";

export type Tensor = TensorOn<Engine>;

export const PRECISIONS = ["bf16", "f32"] as const;
export type Precision = (typeof PRECISIONS)[number];

interface EngineOptions {
  device: DeviceChoice;
  warn?: (message: string) => void;
  /** False leaves everything to ggml's own operations, as on a GPU. */
  kernel?: boolean;
}

/** One device, and the means to run operations on it. */
export class Engine {
  readonly device: Device;
  readonly backend: Pointer;
  readonly limits: DeviceLimits;
  readonly hostMemory: HostMemory;
  readonly kernel: Kernel | undefined;
  private readonly threads: ThreadPool | undefined;
  private readonly recorder: Graph<Engine>;
  private readonly workaround: SoftwareVulkanWorkaround | undefined;
  private recording = false;
  private precision: Precision = "f32";

  constructor({ device, warn, kernel = true }: EngineOptions) {
    this.device = chooseDevice(device);
    if (this.device.software) this.workaround = new SoftwareVulkanWorkaround();
    this.backend = ggml.backend_dev_init(this.device.handle, null);
    if (!this.backend) throw new RunError(`${this.device.description} could not be started.`, 'Set "device: cpu".');
    this.limits = limitsOf(this.device);
    this.hostMemory = new HostMemory(this.device);
    this.recorder = new Graph<Engine>(this);
    this.workaround?.reserveScratch((values) => this.run(() => this.graph.empty([values])));
    if (!this.onHost) return;
    this.threads = new ThreadPool(this.device.handle, this.backend);
    const loaded = kernel ? loadKernel() : undefined;
    if (typeof loaded !== "string") this.kernel = loaded;
    else warn?.(`Using ggml's slower CPU kernel, because ${loaded}. Install gcc or clang for full speed.`);
  }

  /** Whether tensors lie in the process's own memory. */
  get onHost(): boolean {
    return this.device.kind === "cpu";
  }

  /** Whether a product may round F32 operands to F16. */
  get roundsToF16(): boolean {
    return this.device.kind === "vulkan" || this.device.kind === "metal";
  }

  /** How many devices like this one there are, or 0 on a CPU. */
  get gpus(): number {
    const { software, integrated } = this.device;
    const peers = this.onHost ? [] : peersOf(this.device);
    return peers.filter((other) => other.software === software && other.integrated === integrated).length;
  }

  get description(): string {
    if (!this.threads) return `${this.device.kind}: ${this.device.description}`;
    const kernel = this.kernel ? `${this.kernel.isa}${this.kernel.amx ? " and AMX" : ""}` : "ggml";
    return `cpu: ${this.device.description}, ${this.threads.size} thread${this.threads.size > 1 ? "s" : ""}, ${kernel} kernel`;
  }

  /** Whether tensors lie in a memory apart from the host's. */
  get hasOwnMemory(): boolean {
    return !(this.onHost || this.device.integrated || this.device.software);
  }

  /** Whether `linearQuantized` takes codes as they are stored. Otherwise it takes their values, in F16. */
  get multipliesQuantized(): boolean {
    return this.kernel !== undefined;
  }

  /** The kernel's BF16 operations, while they are asked for and if the processor has them. */
  get bf16(): Kernel["bf16"] {
    return this.precision === "bf16" ? this.kernel?.bf16 : undefined;
  }

  /** Whether ggml's own kernels may round activations, as they do for BF16 and quantized weights and in flash attention. */
  get mayRound(): boolean {
    return this.precision === "bf16";
  }

  /** Sets the precision of attention, and of products with weights that are not F32, during `work`. */
  async withPrecision<T>(precision: Precision, work: () => Promise<T>): Promise<T> {
    const before = this.precision;
    this.precision = precision;
    try {
      return await work();
    } finally {
      this.precision = before;
    }
  }

  get threadCount(): number {
    return this.threads?.size ?? 1;
  }

  /** Scratch bytes that a product with a matrix of this many weights needs. Without our kernel it may be widened, and scaled. */
  productOverhead(weights: number): number {
    return this.kernel ? 0 : (this.roundsToF16 ? 12 : 8) * weights;
  }

  /** The graph that operations append to. */
  get graph(): Graph<Engine> {
    if (!this.recording) throw new Error("operations must be called inside Engine.run");
    return this.recorder;
  }

  /** Runs the operations that `build` calls. Their tensors last only that long: `fetch` or `assign` what must stay. */
  run<T>(build: () => T): T {
    if (this.recording) throw new Error("Engine.run cannot be nested");
    this.recorder.begin();
    this.recording = true;
    try {
      const result = build();
      this.threads?.fitTo(this.recorder.work, this.recorder.nodes);
      this.recorder.execute();
      return result;
    } finally {
      this.recording = false;
    }
  }

  private free(release: () => void): void {
    if (this.workaround) this.workaround.postpone(release);
    else release();
  }

  /** Scratch memory grows to the largest run so far. This gives it back. */
  releaseScratch(): void {
    this.free(() => this.recorder.releaseScratch());
    releaseFreedMemory();
  }

  freeBuffer(buffer: Pointer): void {
    this.free(() => ggml.backend_buffer_free(buffer));
  }

  outOfMemory(): RunError {
    const remedy = this.hasOwnMemory
      ? "Stop what else uses it, or set MOE_COMPRESS_GPU_GIB lower."
      : 'Set a lower "memory".';
    return new RunError(`${this.device.description} ran out of memory.`, remedy);
  }

  close(): void {
    this.workaround?.close();
    this.recorder.close();
    this.hostMemory.close();
    ggml.backend_free(this.backend);
    this.threads?.close();
  }
}
