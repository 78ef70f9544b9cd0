import { consume } from "../../common/discard.js";
import type { QuantType } from "../../kernel/quant-types.js";
import { decodeFloats, encodeFloats, type FloatType, pickRows, quantize } from "../../kernel/weights.js";
import { computed, computedTogether } from "../computed.js";
import { isFloat } from "../dtypes.js";
import type { QuantParams } from "../matrix.js";
import { byteSize, readBytes, type StoredTensor, type TensorHeader } from "../stored-tensor.js";
import type { MatrixSource, NewMatrix } from "./format.js";

interface ScaleGrid extends Pick<QuantParams, "groupSize" | "groups" | "readScales"> {
  blockRows: number;
  scaleType: FloatType;
  /** Whether the config gives the block's size. If not, a block that spans a whole side is meant to. */
  stated: boolean;
}

/** ModelOpt keeps an axis of 1 for each side of a block. */
function isSpread(shape: readonly number[]): boolean {
  return shape.length === 4 && shape[1] === 1 && shape[3] === 1;
}

/** One scale for each block, group, row or matrix. The last block of a row or column may be short. */
export function scaleGrid(source: MatrixSource, suffix: string): ScaleGrid {
  const [{ outputs, inputs }, tensor] = [source, source.claim(suffix)];
  const { dtype, shape } = tensor;
  const [rows = 1, groups = 1, extra] = isSpread(shape) ? [shape[0], shape[2]] : shape;
  const stated = source.scaling.blocks.find(
    ([height, width]) => Math.ceil(outputs / height) === rows && Math.ceil(inputs / width) === groups,
  );
  const [blockRows, groupSize] = stated ?? [outputs / rows, inputs / groups];
  const scaleType = isFloat(dtype) ? dtype : (dtype === "U8" || dtype === "F8_E8M0") && "E8M0";
  if (extra !== undefined || !scaleType || !Number.isInteger(blockRows) || !Number.isInteger(groupSize)) {
    const found = `${dtype} [${tensor.shape}]`;
    throw source.error(
      suffix,
      `is ${found}, which cannot scale [${outputs},${inputs}].`,
      'Check "quantization_config".',
    );
  }
  const readScales = async (): Promise<Float32Array> => {
    const scales = decodeFloats(scaleType, (await readBytes(tensor)).buffer);
    if (blockRows === 1) return scales;
    const blockOfRow = new Int32Array(outputs);
    for (let block = 1; block < rows; block++) blockOfRow.fill(block, block * blockRows, (block + 1) * blockRows);
    return pickRows(scales, groups, blockOfRow);
  };
  return { blockRows, groupSize, groups, scaleType, stated: stated !== undefined, readScales };
}

/** The group of each column. */
export async function readGroups(
  source: MatrixSource,
  suffix: string,
  groups: number,
): Promise<Int32Array | undefined> {
  const stored = new Int32Array((await readBytes(source.claim(suffix))).buffer);
  // A list of -1 is a placeholder for the plain order.
  if (stored.includes(-1)) return undefined;
  if (stored.every((group) => group >= 0 && group < groups)) return stored;
  throw source.error(suffix, `names a group outside the ${groups} that have scales.`, "Download the model again.");
}

export function groupsInOrder(inputs: number, groupSize: number): StoredTensor {
  return computed({ dtype: "I32", shape: [inputs] }, async () =>
    new Int32Array(inputs).map((_, column) => column / groupSize),
  );
}

/** How a format lays out its codes, and its zero points if it has any. */
interface Layout {
  type: QuantType;
  codes: TensorHeader;
  zeros?: { header(groups: number): TensorHeader; pack(zeros: Float32Array, groups: number): ArrayBufferView };
}

/** Quantizes `matrix` with blocks and scales like those at `suffix`. Gives its codes, scales and zero points. */
export function requantize(
  like: MatrixSource,
  suffix: string,
  { outputs, inputs, weights }: NewMatrix,
  { type, codes, zeros }: Layout,
): { tensors: StoredTensor[]; groupSize: number } {
  const [{ scaleType, ...grid }, { dtype, shape }] = [scaleGrid(like, suffix), like.claim(suffix)];
  const blockRows = !grid.stated && grid.blockRows === like.outputs ? outputs : grid.blockRows;
  const groupSize = !grid.stated && grid.groups === 1 ? inputs : grid.groupSize;
  const [{ powersOfTwo }, groups] = [like.scaling, Math.ceil(inputs / groupSize)];
  const rows = Math.ceil(outputs / blockRows);
  const scales = { dtype, shape: isSpread(shape) ? [rows, 1, groups, 1] : [rows, groups].slice(0, shape.length) };
  const tensors = computedTogether([codes, scales, ...(zeros ? [zeros.header(groups)] : [])], async () => {
    const scheme = { type, blockRows, groupSize, scaleType, powersOfTwo, asymmetric: zeros !== undefined };
    const made = consume(await weights(), (values) => quantize(values, inputs, scheme, byteSize(codes) / outputs));
    return [
      made.codes,
      encodeFloats(scaleType, made.scales),
      ...(zeros && made.zeros ? [zeros.pack(made.zeros, groups)] : []),
    ];
  });
  return { tensors, groupSize };
}
