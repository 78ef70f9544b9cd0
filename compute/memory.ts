import koffi from "koffi";
import { bytesOf, product, range } from "../common/arrays.js";
import { MiB } from "../common/units.js";
import type { Engine, Tensor } from "./engine.js";
import { ggml, newContext, type Pointer } from "./ggml.js";
import {
  byteLength,
  denseStrides,
  ELEMENT_TYPES,
  type ElementType,
  ggmlSizes,
  type Shape,
  sameShape,
} from "./tensor.js";

/** Bytes move between a file and a tensor in windows of this size. */
const WINDOW_BYTES = 32 * MiB;

interface Allocation {
  tensor: Tensor;
  context: Pointer;
  buffer: Pointer;
}

function release({ tensor, context, buffer }: Allocation): void {
  tensor.engine.freeBuffer(buffer);
  ggml.free(context);
}

/** Owns tensors that outlast a run, and frees them together. */
export class Scope {
  private readonly owned: Allocation[] = [];
  private readonly recycled: Allocation[] = [];

  constructor(readonly engine: Engine) {}

  /** The values are undefined until written. */
  allocate(shape: Shape, type: ElementType = "F32"): Tensor {
    const [next] = this.recycled;
    if (next?.tensor.type === type && sameShape(next.tensor.shape, shape)) {
      this.owned.push(next);
      this.recycled.shift();
      return next.tensor;
    }
    this.recycled.splice(0).forEach(release);
    const context = newContext(2 * ggml.tensor_overhead());
    const handle = ggml.new_tensor_4d(context, ELEMENT_TYPES[type].id, ...ggmlSizes(shape));
    const buffer = ggml.backend_alloc_ctx_tensors(context, this.engine.backend);
    const tensor = { engine: this.engine, handle, type, shape, strides: denseStrides(shape) };
    this.owned.push({ tensor, context, buffer });
    if (!buffer) throw this.engine.outOfMemory();
    return tensor;
  }

  zeros(shape: Shape): Tensor {
    const tensor = this.allocate(shape);
    clear(tensor);
    return tensor;
  }

  from(values: Float32Array, shape: Shape = [values.length]): Tensor {
    const tensor = this.allocate(shape);
    upload(tensor, values);
    return tensor;
  }

  /** Gives up the tensors, but keeps their memory for allocations of the same shapes in the same order. */
  recycle(): void {
    this.recycled.unshift(...this.owned.splice(0));
  }

  free(): void {
    this.owned.splice(0).forEach(release);
    this.recycled.splice(0).forEach(release);
  }
}

export async function withScope<T>(engine: Engine, work: (scope: Scope) => Promise<T>): Promise<T> {
  const scope = new Scope(engine);
  try {
    return await work(scope);
  } finally {
    scope.free();
  }
}

function checkBounds(tensor: Tensor, offset: number, length: number): void {
  if (offset + length > byteLength(tensor)) throw new Error(`byte ${offset + length} lies outside [${tensor.shape}]`);
}

export function upload(tensor: Tensor, values: ArrayBufferView, byteOffset = 0): void {
  checkBounds(tensor, byteOffset, values.byteLength);
  ggml.backend_tensor_set(tensor.handle, bytesOf(values), byteOffset, values.byteLength);
}

/** Sets a lasting tensor to zero. */
export function clear(tensor: Tensor): void {
  ggml.backend_tensor_memset(tensor.handle, 0, 0, byteLength(tensor));
}

/** Reads a lasting F32 tensor, or its first `length` values. */
export function download(tensor: Tensor, length = product(tensor.shape)): Float32Array {
  checkBounds(tensor, 0, 4 * length);
  const values = new Float32Array(length);
  ggml.backend_tensor_get(tensor.handle, bytesOf(values), 0, values.byteLength);
  return values;
}

/** Fills `bytes` from a lasting tensor, starting `offset` bytes into it. */
export function downloadInto(tensor: Tensor, bytes: Uint8Array, offset: number): void {
  checkBounds(tensor, offset, bytes.length);
  ggml.backend_tensor_get(tensor.handle, bytes, offset, bytes.length);
}

type Transfer = (bytes: Uint8Array, offset: number) => Promise<void>;

const hostWindows = new WeakMap<Tensor, Uint8Array[]>();

/** Kept, because V8 counts each new view as fresh memory, and would collect garbage over and over. */
function windowsOf(tensor: Tensor): Uint8Array[] {
  const bytes = byteLength(tensor);
  const windowAt = (offset: number): Uint8Array =>
    new Uint8Array(koffi.view(ggml.get_data(tensor.handle) + BigInt(offset), Math.min(WINDOW_BYTES, bytes - offset)));
  const windows = hostWindows.get(tensor) ?? range(Math.ceil(bytes / WINDOW_BYTES), 0, WINDOW_BYTES).map(windowAt);
  hostWindows.set(tensor, windows);
  return windows;
}

/** On the CPU a window is the tensor's own memory, so nothing is copied twice. */
async function eachWindow(tensor: Tensor, length: number, visit: Transfer): Promise<void> {
  checkBounds(tensor, 0, length);
  for (let offset = 0; offset < length; offset += WINDOW_BYTES) {
    const bytes = Math.min(WINDOW_BYTES, length - offset);
    if (tensor.engine.onHost) await visit(windowsOf(tensor)[offset / WINDOW_BYTES].subarray(0, bytes), offset);
    else await tensor.engine.hostMemory.lend(bytes, (window) => visit(window, offset));
  }
}

/** Sets a tensor's first `length` bytes to what `read` puts into each window. */
export function fill(tensor: Tensor, read: Transfer, length = byteLength(tensor)): Promise<void> {
  return eachWindow(tensor, length, async (bytes, offset) => {
    await read(bytes, offset);
    if (!tensor.engine.onHost) upload(tensor, bytes, offset);
  });
}

/** Shows `write` a tensor's first `length` bytes, a window at a time. */
export function drain(tensor: Tensor, write: Transfer, length = byteLength(tensor)): Promise<void> {
  return eachWindow(tensor, length, (bytes, offset) => {
    if (!tensor.engine.onHost) ggml.backend_tensor_get(tensor.handle, bytes, offset, bytes.length);
    return write(bytes, offset);
  });
}
