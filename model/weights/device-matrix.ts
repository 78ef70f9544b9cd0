import { matrixBytes, readMatrix, type StoredMatrix } from "../../checkpoint/matrix.js";
import { byteSize, reinterpret, type StoredTensor } from "../../checkpoint/stored-tensor.js";
import { allEnded } from "../../common/async.js";
import {
  add,
  type ElementType,
  type Engine,
  fill,
  holdsBlocks,
  linear,
  linearQuantized,
  matmul,
  matmulQuantized,
  type QuantizedMatrix,
  type Scope,
  slice,
  type Tensor,
  toF32,
  traced,
  upload,
} from "../../compute/index.js";
import { isBlockType } from "../../kernel/block-types.js";
import type { QuantType } from "../../kernel/quant-types.js";
import { widenCodes } from "../../kernel/weights.js";

/** A linear map on the device. */
export interface DeviceMatrix {
  /** [outputs, inputs] in its stored type, or [inputs, outputs] if transposed. */
  readonly weight: Tensor | QuantizedMatrix;
  readonly transposed?: boolean;
  readonly bias?: Tensor;
  /** Matrices that are applied one after another, and whose result is added. */
  readonly adapter?: readonly Tensor[];
  /** Called in a backward pass, with the input and the gradient of the output. */
  readonly probe?: (x: Tensor, gradient: Tensor) => void;
}

export function project(x: Tensor, { weight, transposed, bias, adapter, probe }: DeviceMatrix): Tensor {
  const frozen = "codes" in weight ? linearQuantized(x, weight) : (transposed ? matmul : linear)(x, weight);
  const y = adapter
    ? add(
        frozen,
        adapter.reduce((rows, matrix) => linear(rows, matrix), x),
      )
    : frozen;
  const output = bias ? add(y, toF32(bias)) : y;
  const pullBack = (gradient: Tensor): Tensor => {
    probe?.(x, gradient);
    return gradient;
  };
  return probe ? traced({ ...output }, [[output, pullBack]]) : output;
}

/** A view of some rows of a matrix that is not transposed. */
export function outputsOf({ weight }: DeviceMatrix, first: number, count: number): DeviceMatrix["weight"] {
  const rows = (x: Tensor): Tensor => slice(x, 0, first, count);
  if (!("codes" in weight)) return rows(weight);
  return { ...weight, codes: rows(weight.codes), ...("scales" in weight && { scales: rows(weight.scales) }) };
}

/** y · weight, without any adapter: from the outputs' side to the inputs'. */
export function projectBack(y: Tensor, { weight, transposed }: DeviceMatrix): Tensor {
  return "codes" in weight ? matmulQuantized(y, weight) : (transposed ? linear : matmul)(y, weight);
}

/** Otherwise the matrix is dequantized on its way to the device. */
function staysQuantized(engine: Engine, { quant, values, inputs }: StoredMatrix): boolean {
  const { multipliesQuantized, device } = engine;
  if (isBlockType(values.dtype)) return multipliesQuantized || holdsBlocks(device, values.dtype, inputs);
  if (!quant) return true;
  const { type, groups, groupSize, readGroups } = quant;
  if (readGroups) return false;
  if (multipliesQuantized) return groupSize % 2 === 0;
  return groups * groupSize === inputs && 8 * values.shape[1] === inputs * type.bits;
}

/** Including the host's copy of a matrix that is dequantized, or of codes that are widened. */
export function deviceBytes(engine: Engine, matrix: StoredMatrix): number {
  const widened = matrix.quant && !engine.multipliesQuantized ? 2 : 0;
  return matrixBytes(matrix) + (staysQuantized(engine, matrix) ? widened : 8) * matrix.outputs * matrix.inputs;
}

/** No device reads FP8 or packed 4-bit codes. It gets their values in F16, and scales them itself. */
async function loadWidened(scope: Scope, { outputs, inputs, values }: StoredMatrix, type: QuantType): Promise<Tensor> {
  const [tensor, growth] = [scope.allocate([outputs, inputs], "F16"), 16 / type.bits];
  await fill(tensor, ({ buffer, byteOffset, length }, offset) =>
    scope.engine.hostMemory.lend(length / growth, async (codes) => {
      await values.read(codes, offset / growth);
      widenCodes(codes, type, new Uint16Array(buffer, byteOffset, length / 2));
    }),
  );
  return tensor;
}

async function loadTensor(scope: Scope, stored: StoredTensor): Promise<Tensor> {
  const tensor = scope.allocate(stored.shape, stored.dtype as ElementType);
  await fill(tensor, (bytes, offset) => stored.read(bytes, offset));
  return tensor;
}

/** Allocates before it waits, so that a recycled scope sees its allocations in one order. */
async function loadComputed(scope: Scope, shape: number[], values: Promise<Float32Array>): Promise<Tensor> {
  const tensor = scope.allocate(shape);
  upload(tensor, await values);
  return tensor;
}

async function loadWeight(scope: Scope, matrix: StoredMatrix): Promise<Tensor | QuantizedMatrix> {
  const { outputs, inputs, values, quant } = matrix;
  if (!staysQuantized(scope.engine, matrix)) return loadComputed(scope, [outputs, inputs], readMatrix(matrix));
  const { multipliesQuantized } = scope.engine;
  if (isBlockType(values.dtype) && multipliesQuantized) {
    const bytes = reinterpret(values, [outputs, byteSize(values) / outputs], "U8");
    return { codes: await loadTensor(scope, bytes), type: values.dtype, inputs };
  }
  if (!quant) return loadTensor(scope, values);
  const [codes, scales, zeros] = await allEnded([
    multipliesQuantized ? loadTensor(scope, values) : loadWidened(scope, matrix, quant.type),
    loadComputed(scope, [outputs, quant.groups], quant.readScales()),
    quant.readZeros && loadComputed(scope, [outputs, quant.groups], quant.readZeros()),
  ]);
  return { codes, scales, zeros, type: quant.type, groupSize: quant.groupSize, inputs };
}

export async function loadMatrix(scope: Scope, matrix: StoredMatrix): Promise<DeviceMatrix> {
  const [weight, bias] = await allEnded([loadWeight(scope, matrix), matrix.bias && loadTensor(scope, matrix.bias)]);
  return { weight, bias, transposed: matrix.transposed };
}
