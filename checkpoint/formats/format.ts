import type { InputError } from "../../common/errors.js";
import type { Dtype } from "../dtypes.js";
import type { StoredMatrix } from "../matrix.js";
import type { Selection, StoredTensor } from "../stored-tensor.js";

/** What the config says of scales. */
export interface Scaling {
  /** The blocks of weights that share one. */
  blocks: readonly (readonly [rows: number, columns: number])[];
  powersOfTwo?: boolean;
  /** Of packed integers, whose tensors alone do not tell how many weights they hold. */
  packings?: readonly { bits: number; groupSize: number }[];
  /** GPTQ's first format stores each zero point less one. */
  zerosLessOne?: boolean;
  /** GPTQ's groups are not runs of neighbouring columns. */
  reordered?: boolean;
}

/** New weights for a matrix, which may have another shape. */
export interface NewMatrix {
  outputs: number;
  inputs: number;
  /** [outputs, inputs], in a new array that the caller may discard. */
  weights(): Promise<Float32Array>;
  /** Present if the weights are just some rows (axis 0) or columns of the old ones. */
  selection?: Selection;
  /** The matrix that runtimes join it with, if there is one: gate or up. It has `weights` if it changes too. */
  joined?: Partial<Pick<NewMatrix, "weights">>;
}

/** A suffix follows the name of the weight, as "_scale_inv" does. One with a dot follows the module's, as ".scale" does. */
export function tensorName(weight: string, suffix: string): string {
  return (suffix.startsWith(".") && weight.endsWith(".weight") ? weight.slice(0, -".weight".length) : weight) + suffix;
}

/** The tensors of one matrix, by suffix. */
export interface MatrixSource {
  outputs: number;
  inputs: number;
  scaling: Scaling;
  /** Floats are [inputs, outputs]. */
  transposed?: boolean;
  has(suffix: string): boolean;
  /** Checks the shape, if one is given. */
  claim(suffix: string, shape?: readonly number[]): StoredTensor;
  error(suffix: string, problem: string, remedy: string): InputError;
}

export type MatrixTensors = Pick<MatrixSource, "scaling" | "has" | "claim">;
export type BySuffix = Record<string, StoredTensor>;

/** A way to store a matrix. */
export interface WeightFormat {
  /** The suffix of its codes, and those of its other tensors. */
  codes: string;
  beside: readonly string[];
  /** Of one code. */
  bits(source: MatrixTensors): number;
  holds(source: MatrixTensors): boolean;
  open(source: MatrixSource): StoredMatrix;
  /** Tensors that hold `matrix` the way `like` is held. They are computed when read. */
  write(like: MatrixSource, matrix: NewMatrix): BySuffix;
  /** Views that hold some rows or columns exactly, if the format allows that. */
  select(source: MatrixSource, selection: Selection): BySuffix | undefined;
}

/** ModelOpt leaves the fused experts of Llama 4 and gpt-oss transposed, with one scale for all experts. */
export function refuseTransposed(source: MatrixSource, suffix: string, format: string): void {
  if (!source.transposed) return;
  const problem = `is fused and ${format}, which moe-compress cannot read for this family.`;
  throw source.error(suffix, problem, "Use the release of the model's own maker.");
}

export function hasTyped(source: MatrixTensors, suffix: string, dtype: Dtype): boolean {
  return source.has(suffix) && source.claim(suffix).dtype === dtype;
}

export function claimTyped(source: MatrixSource, suffix: string, dtype: Dtype, shape: readonly number[]): StoredTensor {
  const tensor = source.claim(suffix, shape);
  if (tensor.dtype === dtype) return tensor;
  throw source.error(
    suffix,
    `is ${tensor.dtype}, but this format has ${dtype} there.`,
    "Use another release of the model.",
  );
}
