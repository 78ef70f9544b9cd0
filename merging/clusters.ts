import { ascending, best, cosine, range } from "../common/arrays.js";
import { averageLinkage } from "./linkage.js";
import type { Products } from "./signatures.js";

export const DISTANCES = ["cosine", "euclidean"] as const;

/** Each cluster starts with its leader, its most used member. */
export type Clusters = number[][];

interface Evidence {
  /** The routing groups. Each is clustered alone, into `perGroup` clusters. */
  groups: readonly number[][];
  perGroup: number;
  tokens: readonly number[];
  products: Products;
}

function distanceIn(
  { products, tokens: { length: count } }: Evidence,
  kind: (typeof DISTANCES)[number],
): (a: number, b: number) => number {
  return (a, b) => {
    const [ab, aa, bb] = [products[a * count + b], products[a * count + a], products[b * count + b]];
    return kind === "cosine" ? 1 - cosine(ab, aa, bb) : Math.sqrt(Math.max(0, aa + bb - 2 * ab));
  };
}

/** HC-SMoE (Chen et al., 2025): average linkage on the experts' mean outputs. */
export function hierarchicalClusters(evidence: Evidence, kind: (typeof DISTANCES)[number]): Clusters {
  const { groups, perGroup, tokens } = evidence;
  const clusters = groups.flatMap((members) => averageLinkage(members, distanceIn(evidence, kind), perGroup));
  return clusters.map((members) => best(tokens, members.length, members)).sort((a, b) => a[0] - b[0]);
}

/**
 * M-SMoE (Li et al., 2023): the most used experts lead, and each other one
 * joins the leader with the nearest logits.
 */
export function leaderClusters(evidence: Evidence): Clusters {
  const { groups, perGroup, tokens } = evidence;
  const distance = distanceIn(evidence, "cosine");
  return groups.flatMap((members) => {
    const leaders = ascending(best(tokens, perGroup, members));
    const leaderOf = (expert: number): number =>
      best(
        range(tokens.length).map((other) => -distance(expert, other)),
        1,
        leaders,
      )[0];
    const followers = members
      .filter((expert) => !leaders.includes(expert))
      .map((expert) => ({ expert, leader: leaderOf(expert) }));
    return leaders.map((leader) => [
      leader,
      ...followers.filter((follower) => follower.leader === leader).map(({ expert }) => expert),
    ]);
  });
}
