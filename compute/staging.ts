import { bytesOf } from "../common/arrays.js";
import { MiB } from "../common/units.js";
import { ggml, type Pointer } from "./ggml.js";
import type { HostMemory } from "./host-memory.js";

export const STAGING_BYTES = 32 * MiB;
const ALIGNMENT = 256;

export type Copy = [tensor: Pointer, values: ArrayBufferView];

/** Waits for the device after each copy. Gives ggml's status. */
export function computeAndCopy(backend: Pointer, graph: Pointer, inputs: Copy[], outputs: Copy[]): number {
  for (const [tensor, values] of inputs) ggml.backend_tensor_set(tensor, bytesOf(values), 0, values.byteLength);
  const status = ggml.backend_graph_compute(backend, graph);
  if (status !== 0) return status;
  for (const [tensor, values] of outputs) ggml.backend_tensor_get(tensor, bytesOf(values), 0, values.byteLength);
  return status;
}

/** Pinned host memory, through which a run's inputs and outputs join the device's queue. The host then waits only once. */
export class Staging {
  private constructor(
    private readonly memory: HostMemory,
    private readonly bytes: Uint8Array,
  ) {}

  static in(memory: HostMemory): Staging | undefined {
    const bytes = memory.pin(STAGING_BYTES);
    return bytes && new Staging(memory, bytes);
  }

  /** As `computeAndCopy`. What does not fit is copied as there. */
  compute(backend: Pointer, graph: Pointer, inputs: Copy[], outputs: Copy[]): number {
    let used = 0;
    const placeOf = (bytes: Uint8Array): Uint8Array | undefined => {
      if (this.memory.isPinned(bytes)) return bytes;
      const start = used;
      if (start + bytes.length > STAGING_BYTES) return undefined;
      used += ALIGNMENT * Math.ceil(bytes.length / ALIGNMENT);
      return this.bytes.subarray(start, start + bytes.length);
    };
    for (const [tensor, values] of inputs) {
      const bytes = bytesOf(values);
      const place = placeOf(bytes);
      if (place !== bytes) place?.set(bytes);
      if (place) ggml.backend_tensor_set_async(backend, tensor, place, 0, bytes.length);
      else ggml.backend_tensor_set(tensor, bytes, 0, bytes.length);
    }
    const status = ggml.backend_graph_compute_async(backend, graph);
    const arrivals = (status === 0 ? outputs : []).map(([tensor, values]) => {
      const bytes = bytesOf(values);
      const place = placeOf(bytes);
      if (place) ggml.backend_tensor_get_async(backend, tensor, place, 0, bytes.length);
      return { tensor, bytes, place };
    });
    ggml.backend_synchronize(backend);
    for (const { tensor, bytes, place } of arrivals) {
      if (!place) ggml.backend_tensor_get(tensor, bytes, 0, bytes.length);
      else if (place !== bytes) bytes.set(place);
    }
    return status;
  }
}
