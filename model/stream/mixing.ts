import { setImmediate as nextTurn } from "node:timers/promises";
import { pieces, sum } from "../../common/arrays.js";
import type { Advance } from "../../common/progress.js";
import { addTo, slice, withScope } from "../../compute/index.js";
import type { Layer } from "../layer.js";
import type { Segment } from "../parts/mixer.js";
import { layerFlops } from "./budget.js";
import { expectFinite, fetchSquaredNorms } from "./finite.js";
import type { Block, HiddenStates } from "./hidden-states.js";

/** Each sequence adds operations of its own to the graph. */
const MAX_SEQUENCES_PER_RUN = 64;

/** Groups of lengths: short sequences share a run, and a long one stands alone. */
export function batchesOf({ sequences }: Block, limit: number): number[][] {
  const batches: number[][] = [];
  let room = 0;
  for (const { length } of sequences) {
    if (length > room || batches[batches.length - 1].length === MAX_SEQUENCES_PER_RUN) {
      batches.push([]);
      room = limit;
    }
    batches[batches.length - 1].push(length);
    room -= length;
  }
  return batches;
}

/** Adds the first half of a layer to the block that is on the device. */
export async function runMixing(layer: Layer, states: HiddenStates, block: Block, advance: Advance): Promise<void> {
  const { engine } = states.workspace;
  const { weights, norm, mixer } = layer.mixing;
  const { chunkTokens } = states.plan;
  const flops = layerFlops(layer, states.load.longest).mixing;
  let row = 0;
  const run = async (segments: Segment[]): Promise<void> => {
    const tokens = sum(segments.map(({ length }) => length));
    const norms = engine.run(() => {
      const x = slice(states.values, 0, row, tokens);
      addTo(x, mixer.forward(norm(x), segments));
      return fetchSquaredNorms(x);
    });
    expectFinite(norms, `the attention of layer ${layer.index}`);
    row += tokens;
    advance(tokens * flops);
    await nextTurn();
  };

  await weights.use(engine, () =>
    withScope(engine, async (scope) => {
      for (const lengths of batchesOf(block, chunkTokens)) {
        const [total] = lengths;
        if (total <= chunkTokens) {
          await run(lengths.map((length) => ({ start: 0, length, total: length })));
          continue;
        }
        scope.recycle();
        const state = mixer.stateShapes(total).map((shape) => scope.zeros(shape));
        for (const [start, length] of pieces(total, chunkTokens)) await run([{ start, length, total, state }]);
      }
    }),
  );
}
