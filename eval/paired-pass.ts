import { type Domain, sequencesOf } from "../calibration/data/domain.js";
import type { Advance } from "../common/progress.js";
import type { Model } from "../model/model.js";
import { loadOf, type PassPlan, passFlops } from "../model/stream/budget.js";
import type { Finished } from "../model/stream/head-tiles.js";
import type { Block } from "../model/stream/hidden-states.js";
import { runToEnd, withStates } from "../model/stream/pass.js";
import type { Hooks } from "../model/stream/routed.js";
import type { Workspace } from "../model/stream/workspace.js";

export interface PairedPass {
  models: readonly [original: Model, compressed: Model];
  domains: readonly Domain[];
  workspace: Workspace;
  plan: PassPlan;
  phase: string;
  /** What `compare` takes in all. */
  extraFlops?: number;
  /** For each model. */
  hooks?: readonly ((block: Block) => Hooks)[];
}

/** Runs two models on the same sequences. `compare` gives a value for each of a block's; they come back by domain. */
export function comparePair<T>(
  { models: [original, compressed], domains, workspace, plan, phase, extraFlops = 0, hooks }: PairedPass,
  compare: (pair: readonly [Finished, Finished], block: Block, advance: Advance) => Promise<T[]>,
): Promise<T[][]> {
  const pass = { workspace, plan, sequences: sequencesOf(domains) };
  const flops = passFlops([...original.layers, ...compressed.layers], loadOf(pass.sequences)) + extraFlops;
  return workspace.reporter.phase(phase, flops, (advance) =>
    withStates(original, pass, (before) =>
      withStates(compressed, pass, async (after) => {
        await runToEnd(original, before, advance, hooks?.[0]);
        await runToEnd(compressed, after, advance, hooks?.[1]);
        const byBlock: T[][] = [];
        for (const [index, block] of before.blocks.entries()) {
          await before.visit(block, "read");
          await after.visit(after.blocks[index], "read");
          byBlock.push(
            await compare(
              [
                { model: original, states: before },
                { model: compressed, states: after },
              ],
              block,
              advance,
            ),
          );
        }
        const values = byBlock.flat();
        return domains.map(({ sequences }) => values.splice(0, sequences.length));
      }),
    ),
  );
}
