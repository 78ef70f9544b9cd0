import { maximum, sum } from "../common/arrays.js";
import { pairIndex } from "../kernel/statistics.js";

/** For each expert, sums over the tokens routed to it, where g is the gate and f the output. */
export interface ExpertSums {
  count: Float64Array;
  /** Σ g */
  gate: Float64Array;
  /** Σ ‖f‖ */
  norm: Float64Array;
  /** Σ g·‖f‖ */
  gatedNorm: Float64Array;
  /** Σ g·‖f‖·(1 − cos(input, f)) */
  easyEp: Float64Array;
  /** Not a sum: the largest magnitude of any output value. */
  peak: Float64Array;
}

export const SUM_NAMES = ["count", "gate", "norm", "gatedNorm", "easyEp", "peak"] as const;

/** With aₖ a neuron's activation: aₖ·⟨down[:, k], f⟩ / ‖f‖, or |aₖ|. */
export type NeuronMeasure = "projection" | "magnitude";

export interface LayerStatistics {
  layer: number;
  /** In the order of the domains. */
  domains: ExpertSums[];
  /** [experts, width]: a measure's sum over each expert's tokens, with the domains mixed by their weights. */
  neurons?: Float32Array;
  /**
   * For two experts, or one with itself, over the tokens that chose both: Σ gᵢ‖fᵢ‖·gⱼ‖fⱼ‖ at their `pairIndex`, and the
   * count after it. Mixed like `neurons`. Absent from what earlier versions saved.
   */
  pairs?: Float32Array;
}

export function pairsLength(experts: number): number {
  return pairIndex(experts, 0);
}

export function sumsFrom(values: (name: keyof ExpertSums, position: number) => Float64Array): ExpertSums {
  const [count, gate, norm, gatedNorm, easyEp, peak] = SUM_NAMES.map(values);
  return { count, gate, norm, gatedNorm, easyEp, peak };
}

export function mixSums(domains: readonly ExpertSums[], weights: readonly number[] = domains.map(() => 1)): ExpertSums {
  return sumsFrom((name) =>
    domains[0][name].map((_, expert) => {
      const values = domains.map((sums) => sums[name][expert]);
      return name === "peak" ? maximum(values) : sum(values.map((value, domain) => weights[domain] * value));
    }),
  );
}

/** The statistics of two samples together. */
export function addStatistics(total: LayerStatistics[], part: LayerStatistics[]): LayerStatistics[] {
  return total.map(({ layer, domains, neurons, pairs }, i) => ({
    layer,
    domains: domains.map((sums, domain) => mixSums([sums, part[i].domains[domain]])),
    neurons: neurons?.map((value, at) => value + (part[i].neurons?.[at] ?? 0)),
    pairs: pairs && part[i].pairs?.map((value, at) => value + pairs[at]),
  }));
}
