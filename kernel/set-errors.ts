import koffi from "koffi";
import { sum } from "../common/arrays.js";
import { runNativeJob } from "./jobs.js";

/** Each band has sums of its own, so that the result does not depend on the number of threads. */
const BAND_TOKENS = 64;

/** A router that takes the top-k of score + bias, and whose gates are scale · score, divided by their sum if `floor` is set. */
export interface TopKGating {
  topK: number;
  bias?: Float32Array;
  scale: number;
  /** The least divisor. */
  floor?: number;
}

interface Tokens {
  /** Both [tokens, experts]. The second is ⟨fₑ, y⟩, with y the original output. */
  scores: Float64Array;
  overlaps: Float64Array;
  /** For each token, the lower triangle of ⟨fᵢ, fⱼ⟩. */
  triangles: readonly Float32Array[];
}

/** Gives a function from sets of experts to each one's Σ ‖Σ g·f‖² − 2⟨Σ g·f, y⟩, or to undefined without a compiler. */
export function nativeSetErrors(
  { topK, bias, scale, floor = -1 }: TopKGating,
  { scores, overlaps, triangles }: Tokens,
): (sets: readonly (readonly number[])[]) => Float64Array | undefined {
  const addresses = BigUint64Array.from(triangles, (products) => koffi.address(products));
  return (sets) => {
    const shared = sets[0].filter((expert) => sets.every((set) => set.includes(expert)));
    const parts = [shared, ...sets.map((set) => set.filter((expert) => !shared.includes(expert)))];
    const bands = Math.ceil(triangles.length / BAND_TOKENS);
    const job = {
      from: scores,
      to: new Float64Array(bands * sets.length),
      overlaps,
      triangles: addresses,
      bias: bias ?? null,
      gating: Float64Array.of(scale, floor),
      members: Int32Array.from(parts.flat()),
      ends: Int32Array.from(parts, (_, last) => sum(parts.slice(0, last + 1).map(({ length }) => length))),
      tokens: triangles.length,
      band: BAND_TOKENS,
      experts: scores.length / triangles.length,
      topK,
      sets: sets.length,
    };
    if (!runNativeJob("set_errors", bands, job, sets.length)) return undefined;
    const errors = new Float64Array(sets.length);
    for (let at = 0; at < job.to.length; at++) errors[at % sets.length] += job.to[at];
    return errors;
  };
}
