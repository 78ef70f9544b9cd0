import { calibrate } from "../../calibration/calibrate.js";
import { sequencesOf } from "../../calibration/data/domain.js";
import type { LayerStatistics } from "../../calibration/statistics.js";
import { best, lowest } from "../../common/arrays.js";
import { figuresOf, sumRows } from "../../eval/fidelity.js";
import type { CandidateReport } from "../../eval/report/report.js";
import type { RepairOptions } from "../../finetune/repair/plan.js";
import { keepExperts } from "../../model/edits/blocks.js";
import type { Model } from "../../model/model.js";
import { type Goal, previewShape, shapesWithin } from "../../pruning/auto/candidates.js";
import {
  AUTO_CRITERIA,
  type Candidate,
  candidatesFor,
  masksOf,
  planScreening,
  screen,
} from "../../pruning/auto/screen.js";
import { DEFAULT_REMOVE, warnAboutCount } from "../../pruning/count.js";
import { narrowExperts } from "../../pruning/neurons/narrow.js";
import { expertWidth } from "../../pruning/neurons/widths.js";
import { warnAboutRareExperts } from "../../pruning/prune.js";
import { mapping, share, size, switchable, whole } from "../file/values.js";
import { neuronDecision, pruneDecision } from "../plan/plan-file.js";
import { mtpKey } from "./amount.js";
import { fidelityCost } from "./fidelity-cost.js";
import { repairCost, repairOptions, runRepair } from "./repair.js";
import {
  calibrationCost,
  inSequence,
  layerReports,
  passCost,
  type Step,
  type StepContext,
  type StepResult,
} from "./step.js";

/** This many candidates are run in full. Layer error ranks one shape's criteria better than it ranks shapes. */
const FINALISTS = { all: 4, perShape: 2 };

function finalistsOf(candidates: readonly Candidate[], errors: readonly number[]): number[] {
  const ranked = best(
    errors.map((error) => -error),
    errors.length,
  );
  const sameShapeBefore = (position: number): number =>
    ranked.slice(0, position).filter((other) => candidates[other].width === candidates[ranked[position]].width).length;
  return ranked.filter((_, position) => sameShapeBefore(position) < FINALISTS.perShape).slice(0, FINALISTS.all);
}

async function build(
  input: Model,
  statistics: readonly LayerStatistics[],
  candidate: Candidate,
): Promise<Omit<StepResult, "report">> {
  const { method, layers, width } = candidate;
  const fewer = keepExperts(
    input,
    layers.map(({ kept }) => kept),
  );
  const decisions = [pruneDecision(method, layers)];
  if (width === expertWidth(input)) return { model: fewer, decisions };
  const masks = await masksOf(input, statistics, candidate);
  return {
    model: narrowExperts(fewer, masks, "uniform"),
    decisions: [...decisions, neuronDecision("enp", fewer, masks, "uniform")],
  };
}

async function chooseRecipe(
  input: Model,
  goal: Goal,
  align: number | undefined,
  context: StepContext,
): Promise<StepResult> {
  const { original, validation, workspace } = context;
  const shapes = shapesWithin(input, goal, align);
  const statistics = await calibrate(
    input,
    context,
    shapes.some(({ width }) => width < expertWidth(input)) ? "projection" : undefined,
  );
  const candidates = candidatesFor(input, shapes, statistics, context);
  const errors = await screen(input, candidates, statistics, sequencesOf(validation), workspace);
  const reports = candidates.map(
    ({ method, experts, width }, i): CandidateReport => ({ method, experts, width, layer_error: errors[i] }),
  );
  const finalists = finalistsOf(candidates, errors);
  for (const [place, i] of finalists.entries()) {
    const { model } = await build(input, statistics, candidates[i]);
    const phase = `Trying candidate ${place + 1} of ${finalists.length}`;
    reports[i].kl = await workspace.journal
      .section()
      .remember(
        "kl",
        async () =>
          figuresOf(validation, await sumRows({ models: [original, model], domains: validation, workspace, phase })).all
            .kl,
      );
  }
  const winner = finalists[lowest(finalists.map((i) => reports[i].kl ?? 0))];
  const { method, experts, width, layers } = candidates[winner];
  reports[winner].chosen = true;
  warnAboutCount(input, experts, workspace.reporter);
  warnAboutRareExperts(layers, workspace.reporter);
  const report = {
    method: width < expertWidth(input) ? `${method} and enp` : method,
    ...layerReports(input, layers),
    candidates: reports,
  };
  return { ...(await build(input, statistics, candidates[winner])), report };
}

export const autoStep = mapping({
  remove: share().optional(),
  size: size.optional(),
  align: whole(1, 2 ** 16).optional(),
  repair: switchable<RepairOptions>(repairOptions),
  ...mtpKey,
})
  .refine(({ remove, size }) => remove === undefined || size === undefined, 'has both "remove" and "size". Give one')
  .transform((options): Step => {
    const { align, repair } = options;
    const goal = options.size === undefined ? { remove: options.remove ?? DEFAULT_REMOVE } : { size: options.size };
    return {
      name: "auto",
      options: { ...options, ...(goal.size ? { size: `${goal.size}B` } : goal) },
      edits: true,
      validates: true,
      preview: (model) => previewShape(model, shapesWithin(model, goal, align)[0]),
      cost(model, outlook) {
        const { original, output, budget, validation } = outlook;
        const shapes = shapesWithin(model, goal, align);
        const repairs = repair ? shapes.map((shape) => repairCost(previewShape(model, shape), repair, outlook)) : [];
        return inSequence(
          calibrationCost(model, outlook, true),
          passCost(model, planScreening(model, budget, validation, shapes.length * AUTO_CRITERIA.length), validation),
          ...Array.from({ length: FINALISTS.all }, () => fidelityCost(original, output, budget, validation)),
          ...repairs.sort((a, b) => b.peakBytes - a.peakBytes).slice(0, 1),
        );
      },
      async run(input, context) {
        const chosen = await chooseRecipe(input, goal, align, context);
        if (!repair) return chosen;
        const { model, report, decisions } = await runRepair(chosen.model, repair, context);
        const method = `${chosen.report.method}, then repair`;
        return {
          model,
          report: { ...chosen.report, method, repair: report.repair },
          decisions: [...chosen.decisions, ...decisions],
        };
      },
    };
  });
