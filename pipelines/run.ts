import { type Domain, sequencesOf, tokenCount } from "../calibration/data/domain.js";
import { messageOf, RunError } from "../common/errors.js";
import { measureDiscrepancy } from "../eval/discrepancy.js";
import { evaluate, fingerprintOf } from "../eval/evaluate.js";
import type { DomainReport, MixingRound, Report, StepReport } from "../eval/report/report.js";
import type { Predictor } from "../model/generation/prefetch.js";
import { readPredictor, renumberPredictor, writePredictor } from "../model/generation/prefetch.js";
import type { Model } from "../model/model.js";
import { withModel } from "../model/open.js";
import { sizeOf } from "../model/size.js";
import type { Workspace } from "../model/stream/workspace.js";
import { costsOf, downloadBeside, loadsOf } from "./costs.js";
import { type Data, prepareData } from "./data.js";
import { describeSettings, renderResolved } from "./file/resolved.js";
import { type Job, type RunOptions, withJob } from "./job.js";
import { mixDynamically } from "./mixing.js";
import type { Decision } from "./plan/plan-file.js";
import { type RunResult, reportOf, writeModel, writeResults } from "./results.js";
import { sendFolder } from "./upload/upload.js";
import { buildOutput, stateKey, withOutputLock } from "./work-folder.js";
import { withWorkspace } from "./workspace.js";

interface Compressed {
  model: Model;
  steps: StepReport[];
  decisions: Decision[];
  predictor?: Predictor;
}

/** A predictor names experts by number, so it follows a pruning or a reordering, and cannot follow a merge. */
function carried(
  predictor: Predictor | undefined,
  model: Model,
  decisions: readonly Decision[],
): Predictor | undefined {
  return decisions.reduce((own, decision) => {
    if (!own || decision.step === "merge") return undefined;
    return decision.step === "prune"
      ? renumberPredictor(
          own,
          model,
          decision.layers.map(({ kept }) => kept),
        )
      : own;
  }, predictor);
}

async function runSteps(
  { pipeline: { settings }, models: [original] }: Job,
  domains: Domain[],
  { validation, training }: Data,
  workspace: Workspace,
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
    const { model, report, decisions, predictor } = await step.run(done.model, context);
    const seconds = (performance.now() - started) / 1000;
    done.steps.push({ step: step.name, seconds, before: sizeOf(done.model), after: sizeOf(model), ...report });
    done.decisions.push(...decisions);
    done.predictor = predictor ?? carried(done.predictor, model, decisions);
    done.model = model;
  }
  return done;
}

async function runWithMixing(
  job: Job,
  data: Data,
  workspace: Workspace,
): Promise<{ result: Compressed; domains: Domain[]; rounds?: MixingRound[] }> {
  const { mixing, rounds, samples, data: sources } = job.pipeline.settings.calibration;
  const compress = (domains: Domain[]): Promise<Compressed> => runSteps(job, domains, data, workspace);
  if (mixing === "fixed" || samples === "all")
    return { result: await compress(data.calibration), domains: data.calibration };
  const startWeights = sources.map(({ weight }, i) => weight * data.sizes[i]);
  const measure = ({ model }: Compressed): Promise<number[]> =>
    workspace.journal
      .section()
      .remember("discrepancy", () => measureDiscrepancy(job.original, model, data.validation, workspace));
  return mixDynamically({ pools: data.calibration, samples, rounds, startWeights, compress, measure });
}

function describeDomains(domains: readonly Domain[]): Record<string, DomainReport> {
  return Object.fromEntries(
    domains.map((domain) => [domain.name, { sequences: domain.sequences.length, tokens: tokenCount([domain]) }]),
  );
}

async function produce(job: Job, data: Data, folder: string, workspace: Workspace, started: number): Promise<Report> {
  const {
    pipeline: { settings },
    calibration: { seqLen },
    original,
    reporter,
  } = job;
  const {
    result: { model, steps, decisions, predictor },
    domains,
    rounds,
  } = await runWithMixing(job, data, workspace);
  await writeModel(model, folder, settings.shard_size, reporter);
  const resolved = { ...settings, memory: job.memoryBytes, calibration: { ...settings.calibration, seq_len: seqLen } };
  const calibration = {
    data: fingerprintOf(sequencesOf(domains)),
    seed: settings.seed,
    seq_len: seqLen,
    domains: describeDomains(domains),
    rounds,
  };
  // Opening the folder again means that the report describes the files as written.
  return withModel(folder, async (compressed) => {
    const { report: evaluation, samples } = await evaluate(data.suite, { models: [original, compressed], workspace });
    const outcome = {
      original,
      compressed,
      calibration,
      steps,
      eval: evaluation,
      settings: describeSettings(resolved),
    };
    const report = await reportOf({
      ...outcome,
      reporter,
      started,
      device: job.engine.description,
      baseModel: settings.base_model,
    });
    await writeResults(folder, { original, report, samples, decisions, resolvedPipeline: renderResolved(resolved) });
    if (predictor) await writePredictor(folder, compressed, predictor);
    return report;
  });
}

/** Leaves out what cannot change the checkpoint, so that a run can go on with another evaluation, say. */
function keyOf({ pipeline: { settings }, original, engine, memoryBytes }: Job, data: Data): string {
  const drawn = [
    data.calibration,
    data.validation,
    ...[...data.training.values()].flatMap(({ rows, heldOut }) => [rows, heldOut]),
  ];
  const rows = drawn.map((domains) => fingerprintOf(sequencesOf(domains)));
  const keys = describeSettings(settings, ["seed", "shard_size", "mtp", "calibration", "steps"]);
  return stateKey(original.checkpoint.revision, rows, keys, memoryBytes, engine.device.kind, engine.kernel?.isa);
}

async function uploadOutput({ pipeline: { settings }, reporter }: Job): Promise<string | undefined> {
  const { upload, output } = settings;
  try {
    return upload && (await sendFolder(output, upload, reporter));
  } catch (error) {
    const cause = reporter.signal?.aborted
      ? "The upload was stopped."
      : messageOf(error).replace(/ Run the same.*/, "");
    throw new RunError(`${cause} The checkpoint is whole in ${output}. Send it with "moe-compress upload".`);
  }
}

/** Runs a pipeline: a YAML file, or the same keys as an object whose paths are relative to the working folder. */
export function runPipeline(pipeline: string | object, options: RunOptions = {}): Promise<RunResult> {
  const started = performance.now();
  return withJob(pipeline, options, (job) =>
    withOutputLock(job.destination.output, async () => {
      const { reporter, destination } = job;
      const data = await reporter.phase("Reading data", 1, () => prepareData(job));
      const { budget, diskBytes } = costsOf(job, loadsOf(job, data));
      const build = { destination, key: keyOf(job, data), diskBytes: diskBytes + downloadBeside(job), reporter };
      const report = await buildOutput(build, async (folders) => {
        await job.source.downloadWeights();
        return withWorkspace(budget, folders, reporter, (workspace) =>
          produce(job, data, folders.output, workspace, started),
        );
      });
      return { output: destination.output, report, url: await uploadOutput(job) };
    }),
  );
}
