import { range } from "../../common/arrays.js";
import type { Advance } from "../../common/progress.js";
import type { MoeLayer } from "../../model/layer.js";
import { hasExperts } from "../../model/layer.js";
import type { Model } from "../../model/model.js";
import type { Routing } from "../../model/moe/routing.js";
import type { PassPlan } from "../../model/stream/budget.js";
import { runFeedForward } from "../../model/stream/feed-forward.js";
import type { HiddenStates } from "../../model/stream/hidden-states.js";
import { copyInto } from "../../model/stream/layer-error.js";
import { runMixing } from "../../model/stream/mixing.js";
import type { Pass } from "../../model/stream/pass.js";
import { applyFinalNorm, withStates } from "../../model/stream/pass.js";
import type { Hooks } from "../../model/stream/routed.js";
import type { Item, Shelf } from "../../model/stream/shelf.js";
import type { Workspace } from "../../model/stream/workspace.js";
import type { Adapters } from "./adapters.js";
import { viewsOf, withAdapters, withRouterChange } from "./layout.js";

/** The states before each half of each layer, and before the final norm, from which the backward pass starts again. */
export class Trail {
  private readonly items: Item[];

  constructor(
    private readonly shelf: Shelf,
    { layers, hidden }: Model,
    { blockTokens }: PassPlan,
  ) {
    this.items = range(2 * layers.length + 1).map(() => shelf.add(blockTokens, hidden));
  }

  async keep(half: number, states: HiddenStates): Promise<void> {
    const item = this.items[half];
    await this.shelf.use([item], [item], ([copy]) => copyInto(copy, states.values));
  }

  async recall(half: number, states: HiddenStates): Promise<void> {
    await this.shelf.use([this.items[half]], [], ([copy]) => copyInto(states.values, copy));
  }
}

export interface ForwardPass extends Pass {
  adapters?: Adapters;
  trail?: Trail;
  /** Gets each MoE layer's logits, [tokens, experts], and its routing. */
  onRouter?(layer: MoeLayer, logits: Float32Array, routing: Routing): void;
}

/** Lets a long stretch of work be cancelled, where progress is counted in whole batches. */
export function cancellable({ reporter }: Workspace): Advance {
  return () => reporter.throwIfCancelled();
}

async function runExperts(layer: MoeLayer, states: HiddenStates, { adapters, onRouter }: ForwardPass): Promise<void> {
  const [[block], advance] = [states.blocks, cancellable(states.workspace)];
  const logits = new Float32Array(onRouter ? block.tokens * layer.moe.count : 0);
  const hooks: Hooks = {
    onLogits: onRouter && ((chunk, row): void => logits.set(chunk, row * layer.moe.count)),
    onRouting: (routing) => onRouter?.(layer, logits, routing),
  };
  if (!adapters) return runFeedForward(layer, states, block, advance, hooks);
  return adapters.withValues(layer, (values, layout) =>
    runFeedForward(withRouterChange(layer, values, layout), states, block, advance, {
      ...hooks,
      adapt: (index, expert) => withAdapters(expert, viewsOf(values, layout.experts[index])),
    }),
  );
}

/** Holds the last states of sequences that fit one block, after the final norm, during `work`. */
export function withForward<T>(
  model: Model,
  pass: ForwardPass,
  work: (states: HiddenStates) => Promise<T>,
): Promise<T> {
  const { trail, workspace } = pass;
  return withStates(model, { ...pass, repeated: true }, async (states) => {
    const [[block], advance] = [states.blocks, cancellable(workspace)];
    for (const layer of model.layers) {
      await trail?.keep(2 * layer.index, states);
      await runMixing(layer, states, block, advance);
      await trail?.keep(2 * layer.index + 1, states);
      await (hasExperts(layer) ? runExperts(layer, states, pass) : runFeedForward(layer, states, block, advance));
    }
    await trail?.keep(2 * model.layers.length, states);
    await applyFinalNorm(model, states);
    return work(states);
  });
}
