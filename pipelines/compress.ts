import type { Domain } from "../calibration/data/domain.js";
import type { Placement } from "../deploy/place/placement.js";
import { measureDiscrepancy } from "../eval/discrepancy.js";
import type { MixingRound, StepReport } from "../eval/report/report.js";
import type { Predictor } from "../model/generation/prefetch.js";
import { readPredictor, renumberPredictor } from "../model/generation/prefetch.js";
import type { Model } from "../model/model.js";
import { sizeOf } from "../model/size.js";
import type { Workspace } from "../model/stream/workspace.js";
import type { Data } from "./data.js";
import type { Job } from "./job.js";
import { mixDynamically } from "./mixing.js";
import type { Decision } from "./plan/plan-file.js";
import type { Spreader } from "./shards/executor.js";

interface Compressed {
  model: Model;
  steps: StepReport[];
  decisions: Decision[];
  predictor?: Predictor;
  placement?: Placement;
}

/** A predictor names experts by number, so it follows a pruning or a reordering, and cannot follow a merge. */
function carried(
  predictor: Predictor | undefined,
  model: Model,
  decisions: readonly Decision[],
): Predictor | undefined {
  return decisions.reduce((own, decision) => {
    if (!own || decision.step === "merge") return undefined;
    return decision.step === "prune" || decision.step === "place"
      ? renumberPredictor(
          own,
          model,
          decision.layers.map(({ kept }) => kept),
        )
      : own;
  }, predictor);
}

async function runSteps(
  { pipeline: { settings }, original: source, models: [original] }: Job,
  domains: Domain[],
  { validation, training }: Data,
  workspace: Workspace,
  spreader: Spreader,
): Promise<Compressed> {
  const context = {
    original,
    domains,
    validation,
    training,
    workspace,
    seed: settings.seed,
    cache: settings.calibration.cache,
  };
  const done: Compressed = {
    model: original,
    steps: [],
    decisions: [],
    predictor: await readPredictor(original, workspace.reporter),
  };
  for (const step of settings.steps) {
    const started = performance.now();
    const spread = spreader.calibration(source, original !== source, [...done.decisions], done.model);
    const { model, report, decisions, predictor, placement } = await step.run(done.model, { ...context, spread });
    const seconds = (performance.now() - started) / 1000;
    done.steps.push({ step: step.name, seconds, before: sizeOf(done.model), after: sizeOf(model), ...report });
    done.decisions.push(...decisions);
    done.predictor = predictor ?? carried(done.predictor, model, decisions);
    done.model = model;
    done.placement = placement;
  }
  return done;
}

/** Runs the steps: once, or with dynamic mixing once for each round. */
export async function compress(
  job: Job,
  data: Data,
  workspace: Workspace,
  spreader: Spreader,
): Promise<{ result: Compressed; domains: Domain[]; rounds?: MixingRound[] }> {
  const { mixing, rounds, samples, data: sources } = job.pipeline.settings.calibration;
  const round = (domains: Domain[]): Promise<Compressed> => runSteps(job, domains, data, workspace, spreader);
  if (mixing === "fixed" || samples === "all")
    return { result: await round(data.calibration), domains: data.calibration };
  const startWeights = sources.map(({ weight }, i) => weight * data.sizes[i]);
  const measure = ({ model }: Compressed): Promise<number[]> =>
    workspace.journal
      .section()
      .remember("discrepancy", () => measureDiscrepancy(job.original, model, data.validation, workspace));
  return mixDynamically({ pools: data.calibration, samples, rounds, startWeights, compress: round, measure });
}
