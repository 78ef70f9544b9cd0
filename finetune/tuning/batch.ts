import { plainIds } from "../../calibration/tokenizer/marks.js";
import { sum } from "../../common/arrays.js";
import { withScope } from "../../compute/index.js";
import type { Model } from "../../model/model.js";
import type { PassPlan } from "../../model/stream/budget.js";
import type { Workspace } from "../../model/stream/workspace.js";
import type { Adapters } from "./adapters.js";
import { runBackward } from "./backward.js";
import { type Trail, withForward } from "./forward.js";
import type { Targets } from "./head.js";
import { headBackward, likeliestTokens, nextTokens, scoreTargets } from "./head.js";
import type { Locality } from "./options.js";
import { addRouterLosses } from "./router-losses.js";

/** What training works with. */
export interface Training {
  model: Model;
  /** Absent without distillation. */
  teacher?: { model: Model; topK: number };
  workspace: Workspace;
  plan: PassPlan;
}

/** What the untrained models say of some sequences. It is computed once, however often they are used. */
export interface Reference {
  teacher?: Targets;
  /** For each MoE layer: [tokens, experts]. */
  baseLogits?: Float32Array[];
}

export async function teacherTargets(
  { teacher, workspace, plan }: Training,
  sequences: readonly Int32Array[],
): Promise<Targets | undefined> {
  if (!teacher) return undefined;
  const { model, topK } = teacher;
  return withForward(model, { workspace, plan, sequences }, (states) => likeliestTokens({ model, states }, topK));
}

export async function referenceFor(
  training: Training,
  marked: readonly Int32Array[],
  withRouters: boolean,
): Promise<Reference> {
  const [{ model, workspace, plan }, sequences] = [training, marked.map(plainIds)];
  const teacher = await teacherTargets(training, sequences);
  if (!withRouters) return { teacher };
  const baseLogits: Float32Array[] = [];
  await withForward(
    model,
    { workspace, plan, sequences, onRouter: (_, logits) => baseLogits.push(logits) },
    async () => {},
  );
  return { teacher, baseLogits };
}

/** For each position, 1 if the token after it is taught. */
export function taughtPositions(marked: readonly Int32Array[]): Float32Array {
  return Float32Array.from(marked.flatMap((ids) => Array.from(ids, (_, at) => Number(ids[at + 1] >= 0))));
}

export interface Batch {
  marked: readonly Int32Array[];
  reference: Reference;
  /** Of the whole step, which the losses are means over. */
  totals: { taught: number; tokens: number };
}

export type Losses = Record<"loss" | "cache" | "rank", number>;

/** Runs sequences that fit one block forward and backward. Adds to the gradients, and gives its part of each loss. */
export function learnFrom(
  { model, workspace, plan }: Training,
  { adapters, trail, locality }: { adapters: Adapters; trail: Trail; locality?: Locality },
  { marked, reference, totals }: Batch,
): Promise<Losses> {
  const lengths = marked.map(({ length }) => length);
  const weights = taughtPositions(marked).map((taught) => taught / (totals.taught || 1));
  const share = 1 / (totals.tokens * model.moeLayers.length);
  return withForward(model, { workspace, plan, sequences: marked.map(plainIds), adapters, trail }, (states) =>
    withScope(workspace.engine, async (scope) => {
      const [scored] = await scoreTargets({ model, states }, [reference.teacher ?? nextTokens(states.blocks[0])]);
      const losses = { loss: sum(scored.losses.map((loss, token) => loss * weights[token])), cache: 0, rank: 0 };
      const gradient = scope.zeros([weights.length, model.hidden]);
      await headBackward({ model, states }, scored, weights, gradient);
      await runBackward(model, {
        states,
        trail,
        adapters,
        gradient,
        onLogits(layer, logits, routing, ofLogits) {
          const baseLogits = reference.baseLogits?.[model.moeLayers.indexOf(layer)];
          if (!locality || !baseLogits) return;
          const own = addRouterLosses(layer.moe, { logits, baseLogits, routing, lengths }, locality, share, ofLogits);
          losses.cache += share * own.cache;
          losses.rank += share * own.rank;
        },
      });
      return losses;
    }),
  );
}
