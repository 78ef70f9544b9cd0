import { pieces, sum } from "../../common/arrays.js";
import type { Advance } from "../../common/progress.js";
import { addTo, assign, slice, type Tensor, withScope } from "../../compute/index.js";
import { hasExperts, type Layer } from "../layer.js";
import { expectFinite, squaredRowNorms } from "./finite.js";
import type { Block, HiddenStates } from "./hidden-states.js";
import { type Hooks, runRouted } from "./routed.js";

/** Holds the input of a layer's second half, [block tokens, hidden], during `work`. The states stay as they are. */
export function withFeedForwardInput<T>(
  { feedForward }: Layer,
  states: HiddenStates,
  block: Block,
  work: (input: Tensor) => Promise<T>,
): Promise<T> {
  const { engine } = states.workspace;
  return feedForward.weights.use(engine, () =>
    withScope(engine, (scope) => {
      const input = scope.allocate([block.tokens, states.hidden]);
      for (const [row, tokens] of pieces(block.tokens, states.plan.chunkTokens)) {
        engine.run(() => assign(slice(input, 0, row, tokens), feedForward.norm(slice(states.values, 0, row, tokens))));
      }
      return work(input);
    }),
  );
}

/** Adds the second half of a layer to the block that is on the device. */
export async function runFeedForward(
  layer: Layer,
  states: HiddenStates,
  block: Block,
  advance: Advance,
  hooks?: Hooks,
): Promise<void> {
  const { chunkTokens } = states.plan;
  const { mlp, weights } = layer.feedForward;
  await withFeedForwardInput(layer, states, block, async (input) => {
    if (hasExperts(layer)) await runRouted(layer, { input, target: states.values, chunkTokens, advance, ...hooks });
    if (!mlp) return;
    for (const [row, tokens] of pieces(block.tokens, chunkTokens)) {
      states.workspace.engine.run(() => {
        const x = slice(states.values, 0, row, tokens);
        addTo(x, mlp.forward(slice(input, 0, row, tokens)));
      });
      advance(2 * tokens * sum(weights.matrixSizes));
    }
  });
  expectFinite(squaredRowNorms(states.values, block.tokens), `the feed-forward network of layer ${layer.index}`);
}
