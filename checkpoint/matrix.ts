import { bytesOf } from "../common/arrays.js";
import { allEnded } from "../common/async.js";
import { consume } from "../common/discard.js";
import type { QuantType } from "../kernel/quant-types.js";
import { dequantize, gather, pickRows, transposeValues } from "../kernel/weights.js";
import { isFloat } from "./dtypes.js";
import { byteSize, readBytes, readFloats, type StoredTensor, take } from "./stored-tensor.js";

/** weight[r, c] = (value of its code − zero[r, g]) · scale[r, g], where g is the group of column c. */
export interface QuantParams {
  type: QuantType;
  /** Consecutive columns that share a scale, unless `readGroups` says otherwise. */
  groupSize: number;
  groups: number;
  /** The format can store only a multiple of this many inputs. */
  alignment: number;
  /** Both [outputs, groups], whatever their stored type and block height. */
  readScales(): Promise<Float32Array>;
  readZeros?(): Promise<Float32Array>;
  /** The group of each column, where they are not in order. */
  readGroups?(): Promise<Int32Array | undefined>;
}

/** The weights of a linear map from `inputs` to `outputs` values. */
export interface StoredMatrix {
  /** Its name in the checkpoint, without ".weight". Fused experts have none. */
  readonly module?: string;
  readonly outputs: number;
  readonly inputs: number;
  /** Floats [outputs, inputs], or [inputs, outputs] if transposed. With `quant`, bytes [outputs, bytes of a row]. */
  readonly values: StoredTensor;
  readonly transposed?: boolean;
  readonly quant?: QuantParams;
  readonly bias?: StoredTensor;
}

export function matrixBytes({ outputs, values, quant, bias }: StoredMatrix): number {
  const scales = outputs * (quant?.groups ?? 0) * (quant?.readZeros ? 2 : 1);
  return byteSize(values) + 4 * scales + (bias ? byteSize(bias) : 0);
}

/** A view with only some of the outputs. */
export function takeOutputs(matrix: StoredMatrix, rows: readonly number[]): StoredMatrix {
  const { values, transposed, quant, bias } = matrix;
  const picked = (read: () => Promise<Float32Array>) => async (): Promise<Float32Array> =>
    pickRows(await read(), quant?.groups ?? 0, rows);
  return {
    ...matrix,
    outputs: rows.length,
    values: take(values, transposed ? 1 : 0, rows),
    quant: quant && {
      ...quant,
      readScales: picked(quant.readScales),
      readZeros: quant.readZeros && picked(quant.readZeros),
    },
    bias: bias && take(bias, 0, rows),
  };
}

/** The weights as F32 [outputs, inputs], or only some `columns` of that. */
export async function readMatrix(matrix: StoredMatrix, columns?: readonly number[]): Promise<Float32Array> {
  const { outputs, inputs, values, transposed, quant } = matrix;
  if (!quant && columns && !isFloat(values.dtype))
    return new Float32Array(gather(bytesOf(await readFloats(values)), inputs, 4, columns).buffer);
  if (!quant) {
    const floats = await readFloats(columns ? take(values, transposed ? 0 : 1, columns) : values);
    return transposed ? transposeValues(floats, floats.length / outputs) : floats;
  }
  const { type, groupSize, readScales, readZeros, readGroups } = quant;
  const [codes, scales, zeros, groups] = await allEnded([
    readBytes(values),
    readScales(),
    readZeros?.(),
    readGroups?.(),
  ]);
  const groupOf = groups ?? new Int32Array(inputs).map((_, column) => column / groupSize);
  return consume(codes, () => dequantize({ codes, scales, zeros }, type, outputs, groupOf, columns));
}
