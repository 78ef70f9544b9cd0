import { maximum, range, sum } from "../../common/arrays.js";

export interface Domain {
  name: string;
  sequences: Int32Array[];
  /** Multiplies the domain's sums. It differs from 1 only where the sample itself cannot follow the weights. */
  weight: number;
}

export function sequencesOf(domains: readonly Domain[]): Int32Array[] {
  return domains.flatMap(({ sequences }) => sequences);
}

export function tokenCount(domains: readonly Domain[]): number {
  return sum(sequencesOf(domains).map(({ length }) => length));
}

/**
 * For methods that hold their tokens in memory and cannot weigh them: up to `tokens` of the sequences, with the domains
 * taking turns, and thinned out to follow their weights.
 */
export function blendOf(domains: readonly Domain[], tokens = Number.POSITIVE_INFINITY): Int32Array[] {
  const heaviest = maximum(domains.map(({ weight }) => weight));
  const turns = domains.flatMap(({ sequences, weight }) => {
    const count = Math.ceil((sequences.length * weight) / heaviest);
    return sequences.slice(0, count).map((sequence, i) => ({ sequence, turn: (i + 0.5) / count }));
  });
  let room = tokens;
  return turns
    .sort((a, b) => a.turn - b.turn)
    .flatMap(({ sequence }) => {
      if (sequence.length > room) return [];
      room -= sequence.length;
      return [sequence];
    });
}

/** Consecutive sequences with about as many tokens in each part, and at least one sequence. Each has every domain. */
export function splitDomains(domains: readonly Domain[], count: number): Domain[][] {
  const parts = range(count).map(() => domains.map((domain): Domain => ({ ...domain, sequences: [] })));
  const total = tokenCount(domains);
  let [part, done, left] = [-1, 0, sequencesOf(domains).length];
  for (const [index, { sequences }] of domains.entries()) {
    for (const ids of sequences) {
      if (done >= (total * (part + 1)) / count || left < count - part) part = Math.min(part + 1, count - 1);
      parts[part][index].sequences.push(ids);
      done += ids.length;
      left--;
    }
  }
  return parts;
}
