import { runJob, runNativeJob } from "./jobs.js";
import type { TopKGating } from "./set-errors.js";

/** As in c/routing.h. */
const SCORINGS = ["softmax", "sigmoid", "sqrtsoftplus"] as const;

interface Router extends TopKGating {
  count: number;
  scoring: (typeof SCORINGS)[number];
  groups?: { count: number; chosen: number; best: number };
  /** A factor for each expert's gate. */
  scales?: Float32Array;
}

/** From logits [tokens, count], fills both [tokens, topK], best first. False without a compiler. */
export function routeNatively(
  { count, scoring, topK, bias, scales, scale, floor = -1, groups = { count: 1, chosen: 1, best: 1 } }: Router,
  from: Float32Array,
  { experts: to, gates }: { experts: Int32Array; gates: Float32Array },
): boolean {
  const tokens = from.length / count;
  // C would write past the arrays.
  if (topK > count || to.length !== tokens * topK || gates.length !== to.length)
    throw new Error(`${to.length} slots are not the top ${topK} of ${tokens} tokens' ${count} experts`);
  const arrays = { from, to, gates, bias: bias ?? null, scales: scales ?? null, gating: Float64Array.of(scale, floor) };
  const grouping = { groups: groups.count, chosen: groups.chosen, best: groups.best };
  return runNativeJob("route", tokens, { ...arrays, count, topK, scoring: SCORINGS.indexOf(scoring), ...grouping }, 4);
}

/** Sorts the slots [tokens, topK] of the experts from 0 to below `count`. Gives their rows and gates, and where each expert's end. */
export function sortByExpert(
  { experts, gates, topK }: { experts: Int32Array; gates: Float32Array; topK: number },
  count: number,
): { rows: Int32Array; gates: Float32Array; ends: Int32Array } {
  const slots = experts.length;
  const [rows, sorted, ends] = [new Int32Array(slots), new Float32Array(slots), new Int32Array(count)];
  runJob("sort_by_expert", 1, { from: experts, to: rows, gates, sorted, ends, slots, topK, count }, () => {
    for (const expert of experts) if (expert >= 0) ends[expert + 1]++;
    for (let expert = 1; expert < count; expert++) ends[expert] += ends[expert - 1];
    for (let slot = 0; slot < slots; slot++) {
      const at = ends[experts[slot]]++;
      rows[at] = slot / topK;
      sorted[at] = gates[slot];
    }
  });
  return { rows, gates: sorted, ends };
}
