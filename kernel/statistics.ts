import { cosine } from "../common/arrays.js";
import { runJob } from "./jobs.js";

const SUM_COUNT = 6;

/** For each of an expert's tokens, with f its output: g, ‖f‖², ‖input‖², ⟨input, f⟩ and max |f|. */
type Measures = Record<"gates" | "squaredNorms" | "inputNorms" | "overlaps" | "peaks", Float32Array>;

/** [domains, SUM_COUNT]: count, Σ g, Σ ‖f‖, Σ g‖f‖, Σ g‖f‖(1 − cos) and the peak. Rows of a negative domain do not count. */
export function expertSums(rows: Int32Array, measures: Measures, domainOf: Int16Array, domains: number): Float64Array {
  const [{ gates, squaredNorms, inputNorms, overlaps, peaks }, to] = [measures, new Float64Array(SUM_COUNT * domains)];
  const job = { from: rows, to, domainOf, gates, squaredNorms, inputNorms, overlaps, peaks, count: rows.length };
  return runJob("expert_sums", 1, job, () => {
    for (let i = 0; i < rows.length; i++) {
      const at = SUM_COUNT * domainOf[rows[i]];
      if (at < 0) continue;
      const length = Math.sqrt(squaredNorms[i]);
      to[at]++;
      to[at + 1] += gates[i];
      to[at + 2] += length;
      to[at + 3] += gates[i] * length;
      to[at + 4] += gates[i] * length * (1 - cosine(overlaps[i], inputNorms[i], squaredNorms[i]));
      to[at + 5] = Math.max(to[at + 5], peaks[i]);
    }
  });
}

/** Adds each row of `from` [weights, to], or its magnitudes, times its weight. */
export function addWeightedRows(
  to: Float64Array,
  from: Float32Array,
  weights: Float64Array,
  magnitudes: boolean,
): void {
  const [rows, width] = [weights.length, to.length];
  if (from.length !== rows * width) throw new Error(`${from.length} values are not ${rows} rows of ${width}`);
  runJob("add_weighted_rows", 1, { from, to, weights, rows, width, magnitudes: Number(magnitudes) }, () => {
    for (let i = 0; i < from.length; i++)
      to[i % width] += weights[Math.floor(i / width)] * (magnitudes ? Math.abs(from[i]) : from[i]);
  });
}

/** Where two experts' sum lies among the `pairs`. Their count follows it. */
export function pairIndex(i: number, j: number): number {
  return i < j ? j * (j + 1) + 2 * i : i * (i + 1) + 2 * j;
}

interface RoutedTokens {
  /** Both [tokens, topK]. */
  experts: Int32Array;
  gates: Float32Array;
  /** ‖f‖² sorted by expert, and where each expert's begin. */
  squaredNorms: Float32Array;
  starts: Int32Array;
}

/** Adds gᵢ‖fᵢ‖·gⱼ‖fⱼ‖ and 1 for each two experts of a token, times the weight of its domain. */
export function addPairs(to: Float64Array, routed: RoutedTokens, domainOf: Int16Array, weights: Float64Array): void {
  const [{ experts, gates, squaredNorms }, next, tokens] = [routed, routed.starts.slice(), domainOf.length];
  const topK = experts.length / tokens;
  runJob("pair_sums", 1, { from: experts, to, gates, squaredNorms, next, domainOf, weights, tokens, topK }, () => {
    const sizes = gates.map((gate, slot) => gate * Math.sqrt(squaredNorms[next[experts[slot]]++]));
    for (let token = 0; token < tokens; token++) {
      const weight = weights[domainOf[token]] ?? 0;
      for (let a = token * topK; a < (token + 1) * topK; a++) {
        for (let b = token * topK; b <= a; b++) {
          const at = pairIndex(experts[a], experts[b]);
          to[at] += weight * sizes[a] * sizes[b];
          to[at + 1] += weight;
        }
      }
    }
  });
}
