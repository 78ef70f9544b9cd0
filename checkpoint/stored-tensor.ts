import { product, sum } from "../common/arrays.js";
import { consume, discard } from "../common/discard.js";
import { MiB } from "../common/units.js";
import type { ReadContext } from "../io/files.js";
import { isBlockType } from "../kernel/block-types.js";
import { dequantizeBlocks } from "../kernel/blocks.js";
import { decodeFloats, gather } from "../kernel/weights.js";
import { DTYPE_BYTES, type Dtype, isFloat } from "./dtypes.js";

/** A tensor whose bytes are read only when asked for: from a file, or through a view of other stored tensors. */
export interface StoredTensor {
  readonly dtype: Dtype;
  readonly shape: readonly number[];
  /** Whether reading it computes new values, so that it is worth storing. Views of such a tensor say so too. */
  readonly computed?: boolean;
  /** Fills `into`, starting `offset` bytes into the tensor. */
  read(into: Uint8Array, offset: number, context?: ReadContext): Promise<void>;
}

export type TensorHeader = Pick<StoredTensor, "dtype" | "shape">;

const GATHER_BYTES = 4 * MiB;
const GAP_BYTES = 16 * 1024;

export function byteSize({ dtype, shape }: TensorHeader): number {
  return product(shape) * DTYPE_BYTES[dtype];
}

export async function readBytes(tensor: StoredTensor): Promise<Uint8Array<ArrayBuffer>> {
  const bytes = new Uint8Array(byteSize(tensor));
  await tensor.read(bytes, 0);
  return bytes;
}

export async function readFloats(tensor: StoredTensor): Promise<Float32Array> {
  const { dtype } = tensor;
  if (isBlockType(dtype)) return consume(await readBytes(tensor), (bytes) => dequantizeBlocks(dtype, bytes));
  if (!isFloat(dtype)) throw new Error(`${dtype} is not a floating-point type`);
  return consume(await readBytes(tensor), ({ buffer }) => decodeFloats(dtype, buffer));
}

/** The same bytes under another shape or type. */
export function reinterpret(source: StoredTensor, shape: readonly number[], dtype = source.dtype): StoredTensor {
  if (byteSize({ dtype, shape }) !== byteSize(source)) throw new Error(`[${source.shape}] is not [${shape}]`);
  return { dtype, shape, computed: source.computed, read: (...all) => source.read(...all) };
}

interface Run {
  from: number;
  to: number;
  length: number;
}

/** Joins consecutive indices into runs of bytes. */
function runsOf(indices: readonly number[], unit: number): Run[] {
  const runs: Run[] = [];
  indices.forEach((index, position) => {
    if (position > 0 && index === indices[position - 1] + 1) runs[runs.length - 1].length += unit;
    else runs.push({ from: index * unit, to: position * unit, length: unit });
  });
  return runs;
}

/** Reads the part of `runs` within a window. Small runs that lie close together are fetched in one read. */
async function readRuns(
  source: StoredTensor,
  runs: Run[],
  into: Uint8Array,
  offset: number,
  context?: ReadContext,
): Promise<void> {
  const wanted = runs.flatMap(({ from, to, length }) => {
    const [start, end] = [Math.max(to, offset), Math.min(to + length, offset + into.length)];
    return start < end ? [{ from: from + start - to, to: start - offset, length: end - start }] : [];
  });
  let span: Uint8Array | undefined;
  for (let first = 0, next = 1; first < wanted.length; first = next++) {
    const { from, to, length } = wanted[first];
    let end = from + length;
    for (; next < wanted.length; next++) {
      const run = wanted[next];
      if (run.from < end || run.from - end > GAP_BYTES || run.from + run.length - from > GATHER_BYTES) break;
      end = run.from + run.length;
    }
    if (next === first + 1) {
      await source.read(into.subarray(to, to + length), from, context);
      continue;
    }
    if (!span || span.length < end - from) span = new Uint8Array(end - from);
    await source.read(span.subarray(0, end - from), from, context);
    for (const run of wanted.slice(first, next))
      into.set(span.subarray(run.from - from, run.from - from + run.length), run.to);
  }
  if (span) discard(span);
}

/** Entries along one axis. They are listed only when read, since a dry run makes millions of views. */
export interface Selection {
  axis: number;
  count: number;
  indices(): readonly number[];
}

export function select(source: StoredTensor, { axis, count, indices }: Selection): StoredTensor {
  const { dtype, computed } = source;
  const [width, unit] = [source.shape[axis], byteSize({ dtype, shape: source.shape.slice(axis + 1) })];
  async function read(into: Uint8Array, offset: number, given?: ReadContext): Promise<void> {
    const [picks, context] = [indices(), computed ? { bytesRead: 0, partial: true } : given];
    if (axis === 0) return readRuns(source, runsOf(picks, unit), into, offset, context);
    // Reading whole rows and picking from them beats one read for each small run.
    const [sourceRow, viewRow] = [width * unit, count * unit];
    const [first, end] = [Math.floor(offset / viewRow), Math.ceil((offset + into.length) / viewRow)];
    const batch = Math.min(end - first, Math.ceil(GATHER_BYTES / sourceRow));
    const buffer = new Uint8Array(batch * sourceRow);
    for (let row = first; row < end; row += batch) {
      const [rows, shift] = [buffer.subarray(0, (end - row) * sourceRow), row * viewRow - offset];
      await source.read(rows, row * sourceRow, context);
      into.set(gather(rows, width, unit, picks).subarray(Math.max(0, -shift), into.length - shift), Math.max(0, shift));
    }
    discard(buffer);
  }
  return { dtype, shape: source.shape.with(axis, count), computed, read };
}

/** A view of the entries `indices` along `axis`. */
export function take(source: StoredTensor, axis: number, indices: readonly number[]): StoredTensor {
  return select(source, { axis, count: indices.length, indices: () => indices });
}

/** source[index], without the first axis. */
export function entryOf(source: StoredTensor, index: number): StoredTensor {
  return reinterpret(take(source, 0, [index]), source.shape.slice(1));
}

/** A view of tensors of one type, one after another along their first axis. */
export function concatenate(parts: readonly StoredTensor[]): StoredTensor {
  const [{ dtype, shape }] = parts;
  async function read(into: Uint8Array, offset: number, context?: ReadContext): Promise<void> {
    let start = 0;
    for (const part of parts) {
      const [from, to] = [Math.max(start, offset), Math.min(start + byteSize(part), offset + into.length)];
      if (from < to) await part.read(into.subarray(from - offset, to - offset), from - start, context);
      start += byteSize(part);
    }
  }
  const length = sum(parts.map((part) => part.shape[0]));
  return { dtype, shape: shape.with(0, length), computed: parts.some((part) => part.computed), read };
}

/** A view of tensors of one shape and type, along a new first axis. */
export function stack(entries: readonly StoredTensor[]): StoredTensor {
  return concatenate(entries.map((entry) => reinterpret(entry, [1, ...entry.shape])));
}
