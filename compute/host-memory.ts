import koffi from "koffi";
import type { Device } from "./devices.js";
import { ggml, type Pointer } from "./ggml.js";

/** The host's side of copies to and from a device. With CUDA it is pinned, so that the driver need not copy it again. */
export class HostMemory {
  private readonly pinned = new Map<ArrayBufferLike, Pointer>();
  /** In the order of size. */
  private readonly spare: Uint8Array[] = [];

  constructor(private readonly device: Device) {}

  /** Lasts until `close`. Undefined where memory is not pinned. */
  pin(length: number): Uint8Array | undefined {
    // Metal shares the host's memory, and Vulkan pins memory for its first device alone.
    const type = this.device.kind === "cuda" && length > 0 && ggml.backend_dev_host_buffer_type(this.device.handle);
    const buffer = type && ggml.backend_buft_alloc_buffer(type, length);
    if (!buffer) return undefined;
    const bytes = new Uint8Array(koffi.view(ggml.backend_buffer_get_base(buffer), length));
    this.pinned.set(bytes.buffer, buffer);
    return bytes;
  }

  isPinned({ buffer }: ArrayBufferView): boolean {
    return this.pinned.has(buffer);
  }

  /** Lends memory that is used over and over, since the first touch of fresh memory costs more than a copy. */
  async lend<T>(length: number, work: (bytes: Uint8Array) => Promise<T>): Promise<T> {
    // If none is large enough, the largest gives way to a new one.
    let [bytes] = this.spare.splice(
      this.spare.findIndex((own) => own.length >= length),
      1,
    );
    if (!(bytes?.length >= length)) {
      if (bytes) this.unpin(bytes.buffer);
      bytes = this.pin(length) ?? Buffer.allocUnsafeSlow(length);
    }
    const result = await work(bytes.subarray(0, length));
    this.spare.push(bytes);
    this.spare.sort((a, b) => a.length - b.length);
    return result;
  }

  private unpin(memory: ArrayBufferLike): void {
    const buffer = this.pinned.get(memory);
    if (buffer) ggml.backend_buffer_free(buffer);
    this.pinned.delete(memory);
  }

  close(): void {
    this.spare.length = 0;
    for (const memory of this.pinned.keys()) this.unpin(memory);
  }
}
