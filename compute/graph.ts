import { product } from "../common/arrays.js";
import { RunError } from "../common/errors.js";
import type { Device } from "./devices.js";
import { ggml, newContext, type Pointer } from "./ggml.js";
import type { HostMemory } from "./host-memory.js";
import { type Copy, computeAndCopy, Staging } from "./staging.js";
import { denseStrides, ELEMENT_TYPES, type ElementType, ggmlSizes, type Shape, type TensorOn } from "./tensor.js";

const MAX_NODES = 65_536;

/**
 * An input of an operation, and the way from the result's gradient to its own. Without that, tracing it fails.
 * If the gradient covers only a part of the input, `window` gives that part of a tensor of the input's shape.
 */
export type Derivative<T> = [input: T, pullBack?: (gradient: T) => T, window?: (whole: T) => T];

/** The operations that depend on the watched tensors, in order. */
export interface Tape<T> {
  depends: Set<T>;
  steps: { result: T; derivatives: Derivative<T>[] }[];
}

/** What a graph needs of the engine that runs it. */
interface GraphOwner {
  readonly device: Device;
  readonly backend: Pointer;
  readonly onHost: boolean;
  readonly hostMemory: HostMemory;
  outOfMemory(): Error;
}

/** Records operations, then runs them in the order recorded. Its scratch memory is reused from run to run. */
export class Graph<Owner extends GraphOwner> {
  readonly context = newContext(2 * MAX_NODES * ggml.tensor_overhead() + ggml.graph_overhead_custom(MAX_NODES, false));
  /** Roughly the floating-point operations recorded. */
  work = 0;
  nodes = 0;
  /** Present while gradients are being traced. */
  tape: Tape<TensorOn<Owner>> | undefined;
  private handle: Pointer = 0n;
  private allocator: Pointer | undefined;
  private inputs: Copy[] = [];
  private outputs: Copy[] = [];
  private shared = new Map<string, TensorOn<Owner>>();
  private readonly staging: Staging | undefined;

  constructor(private readonly engine: Owner) {
    this.staging = Staging.in(engine.hostMemory);
  }

  begin(): void {
    ggml.reset(this.context);
    this.handle = ggml.new_graph_custom(this.context, MAX_NODES, false);
    this.work = this.nodes = 0;
    this.inputs = [];
    this.outputs = [];
    this.shared.clear();
    this.tape = undefined;
  }

  /** Appends the ggml operation `handle`. */
  record(
    handle: Pointer,
    shape: Shape,
    type: ElementType = "F32",
    view?: { strides: Shape; base: TensorOn<Owner> },
  ): TensorOn<Owner> {
    if (++this.nodes >= MAX_NODES) throw new Error(`a graph cannot hold more than ${MAX_NODES} operations`);
    if (!this.engine.onHost && !ggml.backend_supports_op(this.engine.backend, handle)) {
      const operation = `${ggml.op_desc(handle)} on [${shape}]`;
      throw new RunError(`${this.engine.device.description} cannot compute ${operation}.`, 'Set "device: cpu".');
    }
    ggml.build_forward_expand(this.handle, handle);
    if (!view) this.work += 16 * product(shape);
    return {
      engine: this.engine,
      handle,
      type,
      shape,
      strides: view?.strides ?? denseStrides(shape),
      base: view?.base,
    };
  }

  empty(shape: Shape, type: ElementType = "F32"): TensorOn<Owner> {
    return this.record(ggml.new_tensor_4d(this.context, ELEMENT_TYPES[type].id, ...ggmlSizes(shape)), shape, type);
  }

  input(values: Float32Array | Int32Array, shape: Shape = [values.length]): TensorOn<Owner> {
    if (values.length !== product(shape)) throw new Error(`${values.length} values cannot fill [${shape}]`);
    const tensor = this.empty(shape, values instanceof Int32Array ? "I32" : "F32");
    ggml.set_input(tensor.handle);
    this.inputs.push([tensor.handle, values]);
    return tensor;
  }

  /** Makes a tensor once for each `key` and run, such as a mask that many sequences have in common. */
  once(key: string, make: () => TensorOn<Owner>): TensorOn<Owner> {
    const tensor = this.shared.get(key) ?? make();
    this.shared.set(key, tensor);
    return tensor;
  }

  /** Fills `values` from a dense tensor when the run ends. */
  output(tensor: TensorOn<Owner>, values: ArrayBufferView): void {
    ggml.set_output((tensor.base ?? tensor).handle);
    this.outputs.push([tensor.handle, values]);
  }

  execute(): void {
    this.allocator ??= ggml.gallocr_new(ggml.backend_get_default_buffer_type(this.engine.backend));
    // Without a new reservation, ggml would reuse the plan of any earlier graph with as many nodes.
    if (!ggml.gallocr_reserve(this.allocator, this.handle) || !ggml.gallocr_alloc_graph(this.allocator, this.handle)) {
      throw this.engine.outOfMemory();
    }
    const run = [this.engine.backend, this.handle, this.inputs, this.outputs] as const;
    const status = this.staging ? this.staging.compute(...run) : computeAndCopy(...run);
    if (status !== 0) throw new RunError(`The ${this.engine.device.kind} device failed with status ${status}.`);
  }

  releaseScratch(): void {
    if (this.allocator) ggml.gallocr_free(this.allocator);
    this.allocator = undefined;
  }

  close(): void {
    this.releaseScratch();
    ggml.free(this.context);
  }
}
