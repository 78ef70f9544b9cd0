import { lowest, range, sum } from "../../common/arrays.js";

// The pool planner of ZipMoE (§3.4). Experts are ranked by use, and the pools take consecutive ranks.

export const POOLS = ["whole", "compressed", "mantissas", "exponents"] as const;
export type Pool = (typeof POOLS)[number];
export type Pools = Record<Pool, number>;

/** The grid over the pools' shares of the memory. */
const GRID_STEPS = 8;
const FIT_ROUNDS = 30;

/** For one expert: the bytes that it takes in each pool, and seconds as measured on this machine. */
export interface ExpertCosts {
  bytes: Pools;
  secondsPerByteRead: number;
  decodeSeconds: number;
}

/** e[j] = Σ over sets of j experts of the product of their weights. Divided by the total, that is P(j are chosen). */
function setSums(weights: readonly number[], most: number): Float64Array {
  const sums = new Float64Array(most + 1);
  sums[0] = 1;
  for (const weight of weights) for (let j = most; j > 0; j--) sums[j] += weight * sums[j - 1];
  return sums;
}

/** Each expert's chance to be among `topK`, when a set's chance is in proportion to the product of its weights. */
export function inclusionOf(weights: readonly number[], topK: number): number[] {
  const total = setSums(weights, topK)[topK];
  return weights.map((weight, i) => (weight * setSums(weights.toSpliced(i, 1), topK - 1)[topK - 1]) / total);
}

/** The weights that give these chances: w ← w · wanted / current. */
export function fitWeights(wanted: readonly number[], topK: number): number[] {
  let weights = [...wanted];
  for (let round = 0; round < FIT_ROUNDS; round++) {
    const current = inclusionOf(weights, topK);
    weights = weights.map((weight, i) => (weight * wanted[i]) / current[i]);
  }
  return weights;
}

/** The mean time that a token waits in one layer. Reading and decoding overlap, so the longer of them counts. */
export function expectedDelay(weights: readonly number[], topK: number, pools: Pools, costs: ExpertCosts): number {
  const rest = [...weights];
  const tiers = [...POOLS.map((pool) => rest.splice(0, pools[pool])), rest].map((own) => setSums(own, topK));
  const { compressed, mantissas, exponents } = costs.bytes;
  const bytesToRead = [0, 0, exponents, mantissas, compressed];
  const visit = (tier: number, left: number, bytes: number, decoded: number): number => {
    if (tier === tiers.length)
      return left ? 0 : Math.max(bytes * costs.secondsPerByteRead, decoded * costs.decodeSeconds);
    const hits = tier === tiers.length - 1 ? [left] : range(left + 1);
    return sum(
      hits.map(
        (n) =>
          tiers[tier][n] &&
          tiers[tier][n] * visit(tier + 1, left - n, bytes + n * bytesToRead[tier], decoded + (tier ? n : 0)),
      ),
    );
  };
  return visit(0, topK, 0, 0) / setSums(weights, topK)[topK];
}

/** Shares out the memory of `capacity` whole experts. A token's own experts always have room as whole ones. */
export function poolsFor(shares: Pools, capacity: number, topK: number, bytes: Pools, experts: number): Pools {
  const pools = { whole: Math.min(topK, capacity), compressed: 0, mantissas: 0, exponents: 0 };
  const spare = (capacity - pools.whole) * bytes.whole;
  for (const pool of POOLS) {
    const count = bytes[pool] && Math.floor((spare * shares[pool]) / sum(Object.values(shares)) / bytes[pool]);
    pools[pool] += Math.min(count, experts - sum(Object.values(pools)));
  }
  return pools;
}

/** `inclusion` is each rank's chance to be chosen by a token, in falling order. Ties go to more whole experts. */
export function planPools(inclusion: readonly number[], topK: number, capacity: number, costs: ExpertCosts): Pools {
  const weights = fitWeights(inclusion, topK);
  const grid = range(GRID_STEPS + 1).flatMap((compressed) =>
    range(GRID_STEPS + 1 - compressed).flatMap((mantissas) =>
      range(GRID_STEPS + 1 - compressed - mantissas).map((exponents) => {
        const shares = { whole: GRID_STEPS - compressed - mantissas - exponents, compressed, mantissas, exponents };
        return poolsFor(shares, capacity, topK, costs.bytes, inclusion.length);
      }),
    ),
  );
  return grid[lowest(grid.map((pools) => expectedDelay(weights, topK, pools, costs)))];
}

/**
 * From each layer's counts of its experts: the mean chance of each rank.
 * One more count for each keeps it off 0 and 1.
 */
export function inclusionByRank(counts: readonly Float64Array[], topK: number): number[] {
  const ranked = counts.map((layer) => layer.toSorted().reverse());
  const total = sum(ranked.map((layer) => sum(layer) + layer.length));
  return Array.from(ranked[0], (_, rank) => (topK * sum(ranked.map((layer) => layer[rank] + 1))) / total);
}
