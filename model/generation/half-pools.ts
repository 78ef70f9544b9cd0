import { byteSize } from "../../checkpoint/stored-tensor.js";
import { maximum, range, sum } from "../../common/arrays.js";
import type { Halves, ReadTap } from "../../common/files.js";
import type { Expert } from "../moe/bank.js";
import { mapMatrices } from "../moe/bank.js";
import type { ExpertCosts, Pool, Pools } from "./pool-plan.js";

type HalfPool = Exclude<Pool, "whole">;

const KEEPS: Record<HalfPool, ReadTap["keeps"]> = {
  compressed: { mantissas: true, exponents: true },
  mantissas: { mantissas: true },
  exponents: { exponents: true },
};
const HALF_POOLS = Object.keys(KEEPS) as HalfPool[];

/** The expert, with every read of its weights going through `tap`. */
export function tapped(expert: Expert, tap: ReadTap): Expert {
  return mapMatrices((name) => {
    const { values } = expert[name];
    return { ...expert[name], values: { ...values, read: (into, offset) => values.read(into, offset, tap) } };
  });
}

/** Holds one layer's experts in the host's memory as they are packed, or one half of that. */
export class HalfPools {
  private sizes: Record<HalfPool, number> = { compressed: 0, mantissas: 0, exponents: 0 };
  private readonly members = new Map<number, { pool: HalfPool; held: ReadTap["held"] }>();

  constructor(private readonly worthOf: (expert: number) => number) {}

  /** The least valued first. */
  private membersOf(pool: HalfPool): number[] {
    const own = [...this.members].flatMap(([expert, member]) => (member.pool === pool ? [expert] : []));
    return own.sort((a, b) => this.worthOf(a) - this.worthOf(b) || a - b);
  }

  resize(sizes: Pools): void {
    this.sizes = sizes;
    for (const pool of HALF_POOLS)
      for (const expert of this.membersOf(pool).reverse().slice(sizes[pool])) this.members.delete(expert);
  }

  /**
   * For an expert that is about to be read: what is held of it, and what to keep, in the first pool that it deserves.
   * The `settled` experts stay whole anyway, so their copies are the first to go.
   */
  tapFor(expert: number, settled: readonly number[]): ReadTap {
    const held = this.members.get(expert)?.held ?? new Map();
    this.members.delete(expert);
    for (const pool of settled.includes(expert) ? [] : HALF_POOLS) {
      const others = this.membersOf(pool);
      if (others.length >= this.sizes[pool]) {
        const weaker = others.find((other) => this.worthOf(other) <= this.worthOf(expert));
        if (!this.members.delete(others.find((other) => settled.includes(other)) ?? weaker ?? -1)) continue;
      }
      this.members.set(expert, { pool, held });
      return { bytesRead: 0, held, keeps: KEEPS[pool] };
    }
    return { bytesRead: 0, held };
  }
}

/** Reads a few packed experts, and then decodes them again from memory. The difference is the time of the reading. */
export async function measureExpertCosts(experts: readonly Expert[]): Promise<ExpertCosts> {
  const tap = { bytesRead: 0, held: new Map<string, Halves>(), keeps: KEEPS.compressed };
  const matrices = experts.flatMap((expert) => Object.values(tapped(expert, tap)).map(({ values }) => values));
  const room = new Uint8Array(maximum(matrices.map(byteSize))).fill(0);
  const seconds: number[] = [];
  for (const _ of range(3)) {
    const start = performance.now();
    for (const values of matrices) await values.read(room.subarray(0, byteSize(values)), 0);
    seconds.push((performance.now() - start) / 1000);
  }
  const mean = (half: keyof Halves): number =>
    sum([...tap.held.values()].map((halves) => halves[half]?.length ?? 0)) / experts.length;
  const [mantissas, exponents, decoding] = [mean("mantissas"), mean("exponents"), Math.min(...seconds)];
  return {
    bytes: {
      whole: sum(matrices.map(byteSize)) / experts.length,
      compressed: mantissas + exponents,
      mantissas,
      exponents,
    },
    secondsPerByteRead: (seconds[0] - decoding) / tap.bytesRead,
    decodeSeconds: decoding / experts.length,
  };
}
