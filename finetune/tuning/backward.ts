import { setImmediate as nextTurn } from "node:timers/promises";
import { pieces, sum } from "../../common/arrays.js";
import type { Tensor } from "../../compute/index.js";
import { add, addTo, assign, differentiate, slice, withScope } from "../../compute/index.js";
import type { Layer, MoeLayer } from "../../model/layer.js";
import { hasExperts } from "../../model/layer.js";
import type { Model } from "../../model/model.js";
import { withFeedForwardInput } from "../../model/stream/feed-forward.js";
import type { HiddenStates } from "../../model/stream/hidden-states.js";
import { batchesOf } from "../../model/stream/mixing.js";
import type { Transform } from "../../model/weights.js";
import type { Adapters } from "./adapters.js";
import type { ExpertsBackward } from "./experts-backward.js";
import { expertsBackward } from "./experts-backward.js";
import { cancellable, type Trail } from "./forward.js";

/** Short sequences share a run of the mixer's backward pass, up to this many tokens. A longer one runs alone. */
export const MIXING_TOKENS = 512;

export interface BackwardPass {
  states: HiddenStates;
  trail: Trail;
  adapters: Adapters;
  /** [tokens, hidden]. It starts as the gradient of what the head reads, and is carried down in place. */
  gradient: Tensor;
  onLogits(layer: MoeLayer, ...rest: Parameters<ExpertsBackward["onLogits"]>): void;
}

/** Inside a run. */
function pullBack(transform: Transform, x: Tensor, upstream: Tensor): Tensor {
  return differentiate([x], () => transform(x), upstream)[0];
}

/** One run for each chunk, with that chunk's rows of each tensor. */
function eachChunk(
  { plan, blocks, workspace }: HiddenStates,
  tensors: Tensor[],
  build: (rows: Tensor[]) => void,
): void {
  for (const [row, tokens] of pieces(blocks[0].tokens, plan.chunkTokens)) {
    workspace.engine.run(() => build(tensors.map((tensor) => slice(tensor, 0, row, tokens))));
    workspace.reporter.throwIfCancelled();
  }
}

/** Below the first layer with experts nothing is trained, so there the gradient does not go `further`. */
function feedForwardBackward(layer: Layer, pass: BackwardPass, further: boolean): Promise<void> {
  const { states, adapters, gradient: upstream } = pass;
  const { norm, mlp } = layer.feedForward;
  return withFeedForwardInput(layer, states, states.blocks[0], (input) =>
    withScope(input.engine, async (scope) => {
      const ofInput = further ? scope.zeros(input.shape) : undefined;
      if (hasExperts(layer)) {
        const shared = {
          input,
          upstream,
          ofInput,
          chunkTokens: states.plan.chunkTokens,
          advance: cancellable(states.workspace),
        };
        await adapters.withGradient(layer, (values, layout, gradient) =>
          expertsBackward(layer, {
            ...shared,
            values,
            layout,
            gradient,
            onLogits: (...all) => pass.onLogits(layer, ...all),
          }),
        );
      }
      if (!ofInput) return;
      eachChunk(states, [states.values, input, upstream, ofInput], ([x, normed, pull, ofRouted]) => {
        const ofNormed = mlp ? add(pullBack(mlp.forward, normed, pull), ofRouted) : ofRouted;
        addTo(pull, pullBack(norm, x, ofNormed));
      });
    }),
  );
}

function mixingBackward(
  { mixing: { weights, norm, mixer } }: Layer,
  { states, gradient }: BackwardPass,
): Promise<void> {
  const { engine, reporter } = states.workspace;
  return weights.use(engine, async () => {
    let row = 0;
    for (const lengths of batchesOf(states.blocks[0], MIXING_TOKENS)) {
      const segments = lengths.map((length) => ({ start: 0, length, total: length }));
      engine.run(() => {
        const [x, pull] = [states.values, gradient].map((tensor) => slice(tensor, 0, row, sum(lengths)));
        assign(
          pull,
          add(
            pullBack((rows) => mixer.forward(norm(rows), segments), x, pull),
            pull,
          ),
        );
      });
      row += sum(lengths);
      await nextTurn();
      reporter.throwIfCancelled();
    }
  });
}

/** Adds to the adapters' gradients. Each half of a layer is computed again from the trail, and differentiated. */
export async function runBackward({ layers, moeLayers, head }: Model, pass: BackwardPass): Promise<void> {
  const { states, trail, gradient } = pass;
  await trail.recall(2 * layers.length, states);
  await head.weights.use(gradient.engine, async () =>
    eachChunk(states, [states.values, gradient], ([x, pull]) => assign(pull, pullBack(head.norm, x, pull))),
  );
  for (const layer of layers.slice(moeLayers[0].index).toReversed()) {
    const further = layer !== moeLayers[0];
    await trail.recall(2 * layer.index + 1, states);
    await feedForwardBackward(layer, pass, further);
    if (!further) break;
    await trail.recall(2 * layer.index, states);
    await mixingBackward(layer, pass);
  }
}
