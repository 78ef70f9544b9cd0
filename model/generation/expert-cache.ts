import { matrixBytes } from "../../checkpoint/matrix.js";
import { pieces, sum } from "../../common/arrays.js";
import { allEnded } from "../../common/async.js";
import { type Engine, Scope } from "../../compute/index.js";
import type { MoeBlock } from "../moe/block.js";
import { type DeviceExpert, loadExpert } from "../moe/experts.js";
import type { Routing } from "../moe/routing.js";
import { CachePolicy, type CachePolicyName } from "./cache-policy.js";

/** Experts that are read side by side, and that run in one graph. */
const WAVE = 16;

/** Holds some of one layer's experts on the device, and reads the others from disk when they are needed. */
export class ExpertCache {
  misses = 0;
  bytesRead = 0;
  private readonly policy: CachePolicy;
  private readonly scopes: Scope[] = [];
  private readonly slots = new Map<number, { scope: Scope; expert: DeviceExpert }>();

  constructor(
    private readonly engine: Engine,
    private readonly moe: MoeBlock,
    policy: CachePolicyName,
    capacity: number,
  ) {
    this.policy = new CachePolicy(policy, moe.count, capacity);
  }

  /** Calls `visit` with all the experts of a routing, a few at a time. Those at hand go first, lest they be evicted. */
  async use({ experts, topK }: Routing, visit: (wave: [index: number, expert: DeviceExpert][]) => void): Promise<void> {
    const { policy, slots } = this;
    for (let start = 0; start < experts.length; start += topK) policy.count(experts.subarray(start, start + topK));
    const wanted = [...new Set(experts)].sort((a, b) => Number(slots.has(b)) - Number(slots.has(a)) || a - b);
    for (const [start, length] of pieces(wanted.length, Math.min(WAVE, policy.capacity))) {
      const wave = wanted.slice(start, start + length);
      const missing = policy.admit(wave);
      this.misses += missing.length;
      await allEnded(missing.map(({ expert, evicted }) => this.load(expert, evicted)));
      visit(
        wave.flatMap((index) =>
          [slots.get(index) ?? []].flat().map(({ expert }): [number, DeviceExpert] => [index, expert]),
        ),
      );
    }
  }

  /** Reads the experts that are expected to be used most. They do not count as misses. */
  async prefetch(shares: Float32Array): Promise<void> {
    await allEnded(this.policy.expect(shares).map(({ expert, evicted }) => this.load(expert, evicted)));
  }

  free(): void {
    for (const scope of this.scopes) scope.free();
  }

  private async load(index: number, evicted = -1): Promise<void> {
    const scope = this.slots.get(evicted)?.scope ?? new Scope(this.engine);
    if (!this.slots.delete(evicted)) this.scopes.push(scope);
    scope.recycle();
    this.bytesRead += sum(Object.values(this.moe.bank.expert(index)).map(matrixBytes));
    this.slots.set(index, { scope, expert: await loadExpert(scope, this.moe.bank.expert(index)) });
  }
}
