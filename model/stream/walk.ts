import type { Advance } from "../../common/progress.js";
import { formatCount } from "../../common/units.js";
import type { Tensor } from "../../compute/index.js";
import { hasExperts, type MoeLayer } from "../layer.js";
import type { Model } from "../model.js";
import type { MoeBlock } from "../moe/block.js";
import type { Load, PassPlan } from "./budget.js";
import { loadOf } from "./budget.js";
import { runFeedForward, withFeedForwardInput } from "./feed-forward.js";
import type { Block, HiddenStates } from "./hidden-states.js";
import { runMixing } from "./mixing.js";
import type { Pass } from "./pass.js";
import type { Carry } from "./resumable.js";
import { layerPassFlops, layersToLastExperts, throughLayers } from "./resumable.js";
import type { Workspace } from "./workspace.js";

/** A stop between the two halves of an MoE layer. */
export interface Stop {
  layer: MoeLayer;
  states: HiddenStates;
  /** Counts floating-point operations. */
  advance: Advance;
  /** Gives `work` the experts' input for each block in turn. */
  eachInput(work: (input: Tensor, block: Block) => Promise<void>): Promise<void>;
}

/** For a method that takes only as many tokens as one block holds. */
export function warnIfFewerTokens(
  method: string,
  { blockTokens }: PassPlan,
  { tokens }: Load,
  { reporter }: Workspace,
): void {
  if (blockTokens >= tokens) return;
  reporter.warn(
    `"${method}" uses ${formatCount(blockTokens)} of the ${formatCount(tokens)} calibration tokens. More "memory" lets it use more.`,
  );
}

/**
 * Stops at each MoE layer, and gives what was decided there, which must fit a record.
 * With `blockAfter`, the later layers see what the new experts make of the data.
 */
export function walkLayers<T>(
  model: Model,
  walk: Pass & { phase: string; flopsPerStop: number },
  decide: (stop: Stop) => Promise<T>,
  blockAfter?: (moe: MoeBlock, decision: T) => MoeBlock,
): Promise<T[]> {
  const layers = layersToLastExperts(model);
  const carry: Carry<T> = async (layer, states, advance, settle) => {
    const eachBlock = async (access: "read" | "write", work: (block: Block) => Promise<void>): Promise<void> => {
      for (const block of states.blocks) {
        await states.visit(block, access);
        await work(block);
      }
    };
    await eachBlock("write", (block) => runMixing(layer, states, block, advance));
    let { moe } = layer;
    if (hasExperts(layer)) {
      // A stop counts for its estimate exactly, whatever it takes.
      let left = walk.flopsPerStop;
      const within: Advance = (flops) => {
        advance(Math.min(left, flops));
        left -= Math.min(left, flops);
      };
      const eachInput: Stop["eachInput"] = (work) =>
        eachBlock("read", (block) => withFeedForwardInput(layer, states, block, (input) => work(input, block)));
      const decision = await settle(() => decide({ layer, states, advance: within, eachInput }));
      moe = blockAfter?.(layer.moe, decision) ?? moe;
      within(left);
      walk.workspace.engine.releaseScratch();
    }
    if (layer !== layers.at(-1))
      await eachBlock("write", (block) => runFeedForward({ ...layer, moe }, states, block, advance));
  };
  const flops = layerPassFlops(layers, loadOf(walk.sequences), walk.flopsPerStop);
  return walk.workspace.reporter.phase(walk.phase, flops, (advance) =>
    throughLayers(model, { ...walk, advance }, carry),
  );
}

/** For a method that takes only as many tokens as one block holds: what `work` makes of that block's input. */
export async function withOnlyInput<T>({ layer, states }: Stop, work: (input: Tensor) => Promise<T>): Promise<T> {
  if (states.blocks.length !== 1) throw new Error("the states do not lie in one block");
  await states.visit(states.blocks[0], "read");
  return withFeedForwardInput(layer, states, states.blocks[0], work);
}
