import { range } from "../../common/arrays.js";
import { discard } from "../../common/discard.js";
import { fastestRun } from "../../common/trial.js";
import { isBlockType } from "../../kernel/block-types.js";
import { dequantize, quantize } from "../../kernel/weights.js";
import type { StoredMatrix } from "../matrix.js";
import { type Codec, ggmlCodec } from "./codec.js";

export const TRIAL_COLUMNS = 1024;
const [ROWS, SEARCHED_ROWS] = [512, 64];
const REWRITE_MS = 100;

/** Weights a second, as the best of a short trial. */
function measureRate(rows: number, work: (weights: Float32Array) => unknown, ms = 0): number {
  const weights = new Float32Array(rows * TRIAL_COLUMNS).map((_, i) => ((i * 7919) % 1009) - 504);
  return weights.length / fastestRun(() => work(weights), ms);
}

/** For a codec of rows of `TRIAL_COLUMNS`, which may also feed its errors forward. */
export function measureCodecRate({ encode, run }: Codec, feeds = false): number {
  const factor = new Float32Array(feeds && run ? TRIAL_COLUMNS ** 2 : 0);
  for (let at = 0; at < factor.length; at += TRIAL_COLUMNS + 1) factor[at] = 1;
  const spans = factor.length ? [{ order: Int32Array.from(range(TRIAL_COLUMNS)), factor }] : undefined;
  return measureRate(run ? SEARCHED_ROWS : ROWS, (weights) => encode(weights, undefined, spans));
}

/**
 * How fast this machine decodes and encodes again in the format of `like`. Each run frees its weights, as a job does.
 * Otherwise the trial would time first touches of memory.
 */
export function measureRewriteRate({ quant, values: { dtype } }: StoredMatrix): number {
  const { encode, decode, run } = ggmlCodec(isBlockType(dtype) ? dtype : "BF16", TRIAL_COLUMNS);
  const recode = (weights: Float32Array): void => {
    const parts = encode(weights);
    for (const array of [decode(parts), ...parts]) discard(array);
  };
  if (!quant) return measureRate(run ? SEARCHED_ROWS : ROWS, recode, REWRITE_MS);
  const { type, groupSize, readZeros } = quant;
  const scheme = { type, groupSize, blockRows: 1, scaleType: "F32", asymmetric: readZeros !== undefined } as const;
  const groupOf = new Int32Array(TRIAL_COLUMNS).map((_, column) => column / groupSize);
  const rewrite = (weights: Float32Array): void => {
    const quantized = quantize(weights, TRIAL_COLUMNS, scheme, (TRIAL_COLUMNS * type.bits) / 8);
    discard(dequantize(quantized, type, ROWS, groupOf));
    discard(quantized.codes);
  };
  return measureRate(ROWS, rewrite, REWRITE_MS);
}
