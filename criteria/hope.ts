import { best, range, sum } from "../common/arrays.js";
import { InputError } from "../common/errors.js";
import { pairIndex } from "../kernel/statistics.js";
import type { Criterion } from "./criterion.js";

/** An exchange must gain this share of an expert's cost, so that rounding cannot make it go round in circles. */
const LEAST_GAIN = 1e-9;

/**
 * Removes the set with the least Σ Fᵢⱼ over its pairs, where Fᵢⱼ is the mean of gᵢ‖fᵢ‖·gⱼ‖fⱼ‖ over the tokens that chose
 * both. Tseng et al., 2026. An expert's saliency is what it adds to that sum, beside the other removed ones. Where no
 * exchange of two experts lowers the sum, that ranks the kept above the removed.
 */
export const hope: Criterion = ({ total, pairs, removal: { groups, perGroup } }) => {
  if (!pairs)
    throw new InputError(
      '"hope" cannot use statistics that an earlier version collected.',
      "Run every shard with this version of moe-compress.",
    );
  const experts = range(total.count.length);
  const f = experts.map((i) =>
    Float64Array.from(experts, (j) => pairs[pairIndex(i, j)] / (pairs[pairIndex(i, j) + 1] || 1)),
  );
  const costs = Float64Array.from(experts, (i) => f[i][i]);
  const addPairsOf = (expert: number, sign: number): void => {
    for (const other of experts) if (other !== expert) costs[other] += 2 * sign * f[expert][other];
  };

  const rowSums = f.map(sum);
  const ranked = groups.map((members) => best(rowSums, members.length, members));
  for (const expert of ranked.flatMap((members) => members.slice(perGroup))) addPairsOf(expert, 1);
  for (;;) {
    let exchange = { gain: 0, members: experts, kept: 0, removed: 0 };
    for (const members of ranked) {
      for (let removed = perGroup; removed < members.length; removed++) {
        const back = members[removed];
        for (let kept = 0; kept < perGroup; kept++) {
          const gain = (1 - LEAST_GAIN) * costs[back] - costs[members[kept]] + 2 * f[back][members[kept]];
          if (gain > exchange.gain) exchange = { gain, members, kept, removed };
        }
      }
    }
    const { gain, members, kept, removed } = exchange;
    if (gain === 0) return costs;
    addPairsOf(members[kept], 1);
    addPairsOf(members[removed], -1);
    [members[kept], members[removed]] = [members[removed], members[kept]];
  }
};
