import { bytesOf } from "../common/arrays.js";
import { discard } from "../common/discard.js";
import { transposeValues } from "../kernel/weights.js";
import { holdsValues, typeForRows } from "./dtypes.js";
import { ggmlCodec } from "./formats/codec.js";
import { readBytes, type StoredTensor, type TensorHeader } from "./stored-tensor.js";

/**
 * Tensors whose bytes are made together when one is read, such as a matrix's codes and its scales. List the largest
 * first. Reading them through in that order computes them once, even with other tensors in between: each is held until
 * its own last byte is read. Any other reader shares the result only until it is collected.
 * Unless it is `borrowed`, the first part is a new array, which is freed once it has been read through.
 */
export function computedTogether(
  headers: readonly TensorHeader[],
  compute: () => Promise<ArrayBufferView[]>,
  borrowed = false,
): StoredTensor[] {
  let recent: WeakRef<Promise<ArrayBufferView[]>> | undefined;
  let readers = 0;
  const parts = headers.map((): { held?: ArrayBufferView; reads: number } => ({ reads: 0 }));
  async function valuesOf(index: number, hold: boolean): Promise<ArrayBufferView> {
    const result = recent?.deref() ?? compute();
    recent = new WeakRef(result);
    const all = await result;
    // A part that was read ahead of this one will not be asked for again.
    for (let i = index; hold && i < parts.length; i++) if (parts[i].reads <= parts[index].reads) parts[i].held = all[i];
    return all[index];
  }
  return headers.map(({ dtype, shape }, index) => ({
    dtype,
    shape,
    computed: true,
    async read(into: Uint8Array, offset: number, context?: { partial?: boolean }): Promise<void> {
      readers++;
      const bytes = bytesOf(parts[index].held ?? (await valuesOf(index, !context?.partial)));
      readers--;
      if (bytes.length === 0 && into.length > 0) throw new Error("a computed tensor was freed before it was read");
      into.set(bytes.subarray(offset, offset + into.length));
      if (offset + into.length < bytes.length || context?.partial) return;
      parts[index] = { reads: parts[index].reads + 1 };
      if (borrowed || index > 0 || readers > 0 || bytes.length < bytes.buffer.byteLength) return;
      recent = undefined;
      discard(bytes);
    },
  }));
}

/** A tensor whose bytes are made when it is read. */
export function computed(header: TensorHeader, values: () => Promise<ArrayBufferView>): StoredTensor {
  return computedTogether([header], async () => [await values()], true)[0];
}

/** New values in the type of `like`. */
export function floatsLike(
  { dtype }: Pick<StoredTensor, "dtype">,
  shape: readonly number[],
  values: () => Promise<Float32Array>,
): StoredTensor {
  if (!holdsValues(dtype)) throw new Error(`${dtype} is not a floating-point type`);
  const columns = shape[shape.length - 1];
  const type = typeForRows(dtype, columns);
  return computed({ dtype: type, shape }, async () => ggmlCodec(type, columns).encode(await values())[0]);
}

/** The transpose of a matrix whose entries have 1, 2 or 4 bytes. Any other tensor is given back. */
export function transposeOf(tensor: StoredTensor): StoredTensor {
  if (tensor.shape.length !== 2) return tensor;
  const [rows, columns] = tensor.shape;
  return computed({ dtype: tensor.dtype, shape: [columns, rows] }, async () => {
    const { buffer, byteOffset, length } = await readBytes(tensor);
    const Entries = [Uint8Array, Uint16Array, Uint32Array][Math.log2(length / (rows * columns))];
    // The kernel moves entries of 4 bytes, whatever they hold.
    const wide = new Uint32Array(new Entries(buffer as ArrayBuffer, byteOffset, rows * columns));
    return new Entries(new Uint32Array(transposeValues(new Float32Array(wide.buffer), rows).buffer));
  });
}
