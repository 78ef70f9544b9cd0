// What AWQ and GPTQ share: integers with zero points, under the same names, with the outputs along the last axis.
import { consume } from "../../common/discard.js";
import type { ReadContext } from "../../io/files.js";
import { type IntegerBits, OFFSET_INTEGERS } from "../../kernel/quant-types.js";
import { encodeFloats, type Quantized, quantize, transposeValues } from "../../kernel/weights.js";
import { computed, computedTogether } from "../computed.js";
import { type FloatDtype, isFloat } from "../dtypes.js";
import { type QuantParams, type StoredMatrix, takeOutputs } from "../matrix.js";
import { byteSize, readBytes, readFloats, type StoredTensor } from "../stored-tensor.js";
import { type BySuffix, claimTyped, type MatrixSource, type MatrixTensors, type WeightFormat } from "./format.js";
import { groupsInOrder, readGroups } from "./scales.js";

/** How one package lays out ".qweight" and ".qzeros". Our own codes are [outputs, bytes of a row]. */
export interface Packing {
  bits: IntegerBits;
  shape(outputs: number, inputs: number): number[];
  unpack(stored: Uint8Array, outputs: number): Uint8Array;
  pack(codes: Uint8Array, outputs: number): Uint8Array;
  /** Both sides are [groups, outputs]. */
  unpackZeros(stored: Uint8Array): Float32Array;
  packZeros(zeros: Float32Array): Uint8Array;
  /** The least code that a zero point can have. */
  leastZero?: number;
}

type Opened = StoredMatrix & { quant: QuantParams & Required<Pick<QuantParams, "readZeros">> };

/** The codes in our layout. A read of them all passes its context on, and reads in parts share one conversion. */
function unpacked(stored: StoredTensor, shape: number[], { unpack }: Packing): StoredTensor {
  const whole = async (context?: ReadContext): Promise<Uint8Array> => {
    const bytes = new Uint8Array(byteSize(stored));
    await stored.read(bytes, 0, context);
    return unpack(bytes, shape[0]);
  };
  const inParts = computed({ dtype: "U8", shape }, whole);
  const read: StoredTensor["read"] = async (into, offset, context) =>
    into.length === byteSize(inParts) ? into.set(await whole(context)) : inParts.read(into, offset, context);
  return { ...inParts, computed: stored.computed, read };
}

function open(source: MatrixSource, packing: Packing): Opened {
  const [{ outputs, inputs, scaling, has }, { bits }] = [source, packing];
  const [groups] = source.claim(".scales").shape;
  const scales = source.claim(".scales", [groups, outputs]);
  const stated = scaling.blocks.find(([rows, width]) => rows === 1 && Math.ceil(inputs / width) === groups);
  const [groupSize, type] = [stated?.[1] ?? inputs / groups, OFFSET_INTEGERS[bits]];
  if (!isFloat(scales.dtype) || !Number.isInteger(groupSize)) {
    const problem = `is ${scales.dtype} [${scales.shape}], which cannot scale ${inputs} inputs.`;
    throw source.error(".scales", problem, 'Check "quantization_config".');
  }
  const stored = claimTyped(source, ".qweight", "I32", packing.shape(outputs, inputs));
  const zeros = claimTyped(source, ".qzeros", "I32", [groups, (outputs * bits) / 32]);
  if (has(".g_idx")) claimTyped(source, ".g_idx", "I32", [inputs]);
  // AutoGPTQ gives every module a bias, of zeros where the model has none.
  if (has(".bias")) source.claim(".bias", [outputs]);
  const reordered = has(".g_idx") && scaling.reordered && groups > 1;
  async function readScales(): Promise<Float32Array> {
    const order = has(".g_idx") && !reordered ? await readGroups(source, ".g_idx", groups) : undefined;
    if (order?.some((group, column) => group !== Math.floor(column / groupSize)))
      throw source.error(".g_idx", 'is out of order, but "desc_act" is not set.', 'Check "quantization_config".');
    return transposeValues(await readFloats(scales), groups);
  }
  const quant = {
    ...{ type, groupSize, groups, readScales },
    alignment: groups > 1 && groupSize % (32 / bits) === 0 ? groupSize : 32 / bits,
    readZeros: async () => transposeValues(packing.unpackZeros(await readBytes(zeros)), groups),
    readGroups: reordered ? () => readGroups(source, ".g_idx", groups) : undefined,
  };
  return { outputs, inputs, values: unpacked(stored, [outputs, (inputs * type.bits) / 8], packing), quant };
}

function store(
  like: MatrixSource,
  packing: Packing,
  [outputs, inputs, groups]: number[],
  make: () => Promise<Quantized>,
): BySuffix {
  const dtype = like.claim(".scales").dtype as FloatDtype;
  const headers = [
    { dtype: "I32", shape: packing.shape(outputs, inputs) },
    { dtype, shape: [groups, outputs] },
    { dtype: "I32", shape: [groups, (outputs * packing.bits) / 32] },
  ] as const;
  const [qweight, scales, qzeros] = computedTogether(headers, async () => {
    const { codes, scales, zeros = new Float32Array(scales.length) } = await make();
    return [
      packing.pack(codes, outputs),
      encodeFloats(dtype, transposeValues(scales, outputs)),
      packing.packZeros(transposeValues(zeros, outputs)),
    ];
  });
  const tensors = { ".qweight": qweight, ".scales": scales, ".qzeros": qzeros };
  if (!like.has(".bias") || outputs === like.outputs) return tensors;
  // Where the bias is the model's own, the caller replaces this one.
  const bias = { dtype: like.claim(".bias").dtype, shape: [outputs] };
  return { ...tensors, ".bias": computed(bias, async () => new Uint8Array(byteSize(bias))) };
}

export function qweightFormat(
  holds: (source: MatrixTensors) => boolean,
  packingOf: (source: MatrixTensors) => Packing,
): WeightFormat {
  return {
    codes: ".qweight",
    beside: [".scales", ".qzeros", ".g_idx"],
    bits: (source) => packingOf(source).bits,
    holds: (source) => [".qweight", ".scales", ".qzeros"].every(source.has) && holds(source),
    open: (source) => open(source, packingOf(source)),
    write(like, { outputs, inputs, weights }) {
      const packing = packingOf(like);
      const { type, readZeros, ...old } = open(like, packing).quant;
      const groupSize =
        old.groups === 1 && !like.scaling.blocks.flat().includes(old.groupSize) ? inputs : old.groupSize;
      const tensors = store(like, packing, [outputs, inputs, Math.ceil(inputs / groupSize)], async () => {
        // vLLM reads no zero points of a symmetric matrix, so it must stay one.
        const asymmetric = (await readZeros()).some((zero) => zero !== 0);
        const scaleType = like.claim(".scales").dtype as FloatDtype;
        const scheme = { type, blockRows: 1, groupSize, scaleType, asymmetric, leastZero: packing.leastZero };
        return consume(await weights(), (values) => quantize(values, inputs, scheme, (inputs * type.bits) / 8));
      });
      return like.has(".g_idx") ? { ...tensors, ".g_idx": groupsInOrder(inputs, groupSize) } : tensors;
    },
    select(source, kept) {
      if (kept.axis) return undefined;
      const packing = packingOf(source);
      const matrix = open(source, packing);
      return store(source, packing, [kept.count, source.inputs, matrix.quant.groups], async () => {
        const { values, quant } = takeOutputs(matrix, kept.indices()) as Opened;
        return { codes: await readBytes(values), scales: await quant.readScales(), zeros: await quant.readZeros() };
      });
    },
  };
}
