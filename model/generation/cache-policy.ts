import { best } from "../../common/arrays.js";
import type { Model } from "../model.js";

export const CACHE_POLICIES = ["lfu", "lru", "gamma"] as const;
export type CachePolicyName = (typeof CACHE_POLICIES)[number];

/** How much of its worth an expert keeps from one token to the next. */
const DECAY = { lfu: 1, gamma: 0.9 };

/** Decides which of one layer's experts a cache holds. */
export class CachePolicy {
  readonly held = new Set<number>();
  /** A count, a decayed count, or the time of the last use. The lowest goes first, then the lowest index. */
  readonly worth: Float64Array;
  private time = 0;

  constructor(
    private readonly name: CachePolicyName,
    experts: number,
    public capacity: number,
  ) {
    this.worth = new Float64Array(experts);
  }

  /** Takes in the experts of highest expected use. Those shares are below 1, so from then on they only break ties. */
  expect(shares: Float32Array): { expert: number; evicted?: number }[] {
    for (let e = 0; e < shares.length; e++) this.worth[e] += shares[e];
    return this.admit(best(shares, this.capacity));
  }

  /** Gives the experts that no longer fit. */
  resize(capacity: number): number[] {
    this.capacity = capacity;
    const evicted = best(this.worth, this.held.size, [...this.held]).slice(capacity);
    for (const expert of evicted) this.held.delete(expert);
    return evicted;
  }

  /** Counts one token's experts. */
  count(experts: Iterable<number>): void {
    const { name, worth } = this;
    this.time++;
    if (name !== "lru" && DECAY[name] < 1) for (let e = 0; e < worth.length; e++) worth[e] *= DECAY[name];
    for (const expert of experts) worth[expert] = name === "lru" ? this.time : worth[expert] + 1;
  }

  /** Takes in up to `capacity` experts, which never evict each other. Gives each miss, and the expert that made way. */
  admit(experts: readonly number[]): { expert: number; evicted?: number }[] {
    const { held, worth } = this;
    return experts
      .filter((expert) => !held.has(expert))
      .map((expert) => {
        let evicted: number | undefined;
        for (const other of held.size < this.capacity ? [] : held) {
          if (experts.includes(other)) continue;
          if (
            evicted === undefined ||
            worth[other] < worth[evicted] ||
            (worth[other] === worth[evicted] && other < evicted)
          )
            evicted = other;
        }
        if (evicted !== undefined) held.delete(evicted);
        held.add(expert);
        return { expert, evicted };
      });
  }
}

export interface CacheSettings {
  capacity: number;
  policy: CachePolicyName;
}

/** A quarter of the experts, and at least those of one token. */
export function usualCapacity({ experts, description }: Model): number {
  return Math.max(description.moe.rule.topK, Math.round(experts / 4));
}

/** The misses of one row in one layer. `chosen` is [tokens, topK]. The cache starts empty, or filled as `expected`. */
export function countMisses(
  chosen: Int32Array,
  topK: number,
  experts: number,
  { capacity, policy }: CacheSettings,
  expected?: Float32Array,
): number {
  const cache = new CachePolicy(policy, experts, capacity);
  if (expected) cache.expect(expected);
  let misses = 0;
  for (let start = 0; start < chosen.length; start += topK) {
    const own = [...chosen.subarray(start, start + topK)];
    cache.count(own);
    misses += cache.admit(own).length;
  }
  return misses;
}
