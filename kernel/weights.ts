import { bytesOf, range } from "../common/arrays.js";
import { consume } from "../common/discard.js";
import { FALLBACK, FLOAT_TYPES } from "./fallback.js";
import { runJob } from "./jobs.js";
import { E4M3, type QuantType } from "./quant-types.js";

export type FloatType = (typeof FLOAT_TYPES)[number];
type Jobs = { [Name in keyof typeof FALLBACK]: Parameters<(typeof FALLBACK)[Name]>[0] };

function run<Name extends keyof Jobs, Job extends Jobs[Name]>(name: Name, items: number, job: Job): Job["to"] {
  return runJob(name, items, job, FALLBACK[name] as (job: Jobs[Name]) => void);
}

/** C would read past the array. */
function checked(indices: ArrayLike<number>, length: number): Int32Array {
  const list = new Int32Array(indices);
  for (let i = 0; i < list.length; i++)
    if (list[i] < 0 || list[i] >= length) throw new Error(`an index is not below ${length}`);
  return list;
}

/** For a job that writes all of it, since one thread would fill it with zeros first. */
function unset(bytes: number): ArrayBuffer {
  return Buffer.allocUnsafeSlow(bytes).buffer;
}

export function decodeFloats(type: FloatType, buffer: ArrayBuffer): Float32Array {
  if (type === "F32") return new Float32Array(buffer);
  const from = type === "E8M0" ? new Uint8Array(buffer) : new Uint16Array(buffer);
  return run("decode_floats", from.length, {
    from,
    to: new Float32Array(unset(4 * from.length)),
    type: FLOAT_TYPES.indexOf(type),
  });
}

/** Rounds to nearest, ties to even. E8M0 takes only powers of two. */
export function encodeFloats(type: FloatType, from: Float32Array): ArrayBufferView<ArrayBuffer> {
  if (type === "F32") return from as Float32Array<ArrayBuffer>;
  const to = type === "E8M0" ? new Uint8Array(from.length) : new Uint16Array(from.length);
  return run("encode_floats", from.length, { from, to, type: FLOAT_TYPES.indexOf(type) });
}

export function transposeValues(from: Float32Array, rows: number): Float32Array {
  const columns = from.length / rows;
  return run("transpose_matrix", columns, { from, to: new Float32Array(from.length), rows, columns });
}

/** The entries `indices` of each row of `width` entries, which have `unit` bytes each. */
export function gather(from: Uint8Array, width: number, unit: number, indices: ArrayLike<number>): Uint8Array {
  const count = indices.length;
  const to = new Uint8Array(Math.floor(from.length / (width * unit)) * count * unit);
  return run("gather", to.length / unit, { from, to, indices: checked(indices, width), count, width, unit });
}

export function pickRows(values: Float32Array, width: number, rows: ArrayLike<number>): Float32Array {
  return new Float32Array(gather(bytesOf(values), values.length / width, 4 * width, rows).buffer);
}

/** to += factor · from */
export function addScaled(to: Float32Array, factor: number, from: Float32Array): Float32Array {
  return run("add_scaled", Math.min(from.length, to.length), { from, to, factor: Float64Array.of(factor) });
}

/** Each column's sum of squares. */
export function columnSquares(from: Float32Array, columns: number): Float64Array {
  return run("column_squares", columns, { from, to: new Float64Array(columns), rows: from.length / columns, columns });
}

/** Each row's largest magnitude. */
export function rowPeaks(from: Float32Array, columns: number): Float32Array {
  return run("row_peaks", from.length / columns, { from, to: new Float32Array(from.length / columns), columns });
}

/** weight[r, c] = (value of its code − zero[r, g]) · scale[r, g], where g is the group of column c. */
export interface Quantized {
  /** [rows, bytes of a row] */
  codes: Uint8Array;
  /** Both [rows, groups]. From `quantize`, one row for each `blockRows`. */
  scales: Float32Array;
  zeros?: Float32Array;
}

/** F32 [rows, columns]. `groupOf` has an entry for each column that is stored. */
export function dequantize(
  { codes: from, scales, zeros }: Quantized,
  type: QuantType,
  rows: number,
  groupOf: ArrayLike<number>,
  picked: readonly number[] = range(groupOf.length),
): Float32Array {
  const { values: table, bits } = type;
  const [count, groups, rowBytes] = [picked.length, scales.length / rows, from.length / rows];
  const columns = checked(picked, (8 * rowBytes) / bits);
  const data = { from, to: new Float32Array(unset(4 * rows * count)), table, scales, zeros: zeros ?? null, columns };
  const own = columns.map((column) => groupOf[column]);
  const size = own.lastIndexOf(0) + 1;
  const inOrder =
    type === E4M3 && !zeros && own.every((group, k) => columns[k] === k && group === Math.floor(k / size));
  return run("dequantize", rows, {
    ...data,
    groupOf: checked(own, groups),
    count,
    groups,
    rowBytes,
    bits,
    e4m3Group: inOrder ? size : 0,
  });
}

const tables = new WeakMap<QuantType, Uint16Array>();

/** The F16 value of each byte's code, or of its two. */
function valuesByByte(type: QuantType): Uint16Array {
  const { values, bits } = type;
  const valueAt = (_: number, at: number): number => values[bits === 8 ? at : (at >> (at & 1 ? 5 : 1)) & 15];
  const table = tables.get(type) ?? (encodeFloats("F16", new Float32Array(2048 / bits).map(valueAt)) as Uint16Array);
  tables.set(type, table);
  return table;
}

/** Fills `to` with what the codes stand for, before scaling. F16 holds every such value exactly. */
export function widenCodes(from: Uint8Array, type: QuantType, to: Uint16Array): void {
  const count = 8 / type.bits;
  if (to.length !== count * from.length) throw new Error(`${from.length} bytes of codes are not ${to.length} values`);
  run("look_up_codes", from.length, { from, to, table: valuesByByte(type), count, isE4m3: Number(type === E4M3) });
}

export interface QuantScheme {
  type: QuantType;
  /** The block that shares a scale. The last of a row or column may be short. */
  blockRows: number;
  groupSize: number;
  scaleType: FloatType;
  powersOfTwo?: boolean;
  /** Integers with a zero point. */
  asymmetric?: boolean;
  /** The least code that a zero point may have. */
  leastZero?: number;
}

/** Rounds weights [rows, columns] to the nearest codes. Rows of 4-bit codes are filled up to `rowBytes`. */
export function quantize(from: Float32Array, columns: number, scheme: QuantScheme, rowBytes: number): Quantized {
  const { type, blockRows, groupSize, scaleType, asymmetric } = scheme;
  // With a zero point, a block's range is scaled to all the steps from the least code to the greatest, or to one less.
  const steps = type.grid[2] - type.grid[3];
  const [rows, targets] = [from.length / columns, Float32Array.from(asymmetric ? [steps, steps - 1] : type.targets)];
  const scales = new Float32Array(Math.ceil(rows / blockRows) * Math.ceil(columns / groupSize));
  const zeros = asymmetric ? new Float32Array(scales.length) : undefined;
  const codes = run("quantize", Math.ceil(rows / blockRows), {
    ...{ from, to: new Uint8Array(unset(from.length)), scales, zeros: zeros ?? null, grid: type.grid, targets },
    ...{ targetCount: targets.length, rows, columns, blockRows, groupSize, scaleType: FLOAT_TYPES.indexOf(scaleType) },
    powerOfTwo: Number(scaleType === "E8M0" || scheme.powersOfTwo === true),
    leastZero: scheme.leastZero ?? 0,
    table: type.values,
  });
  const stored = type.bits === 8 ? codes : consume(codes, () => packNibbles(codes, columns, rowBytes));
  return { codes: stored, scales, zeros };
}

/** Two codes to a byte, the first in the low half. */
export function packNibbles(from: Uint8Array, columns: number, rowBytes = columns / 2): Uint8Array {
  const rows = from.length / columns;
  return run("pack_nibbles", rows, { from, to: new Uint8Array(rows * rowBytes), columns, rowBytes });
}
