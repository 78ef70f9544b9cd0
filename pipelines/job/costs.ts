import { totalmem } from "node:os";
import { type Domain, sequencesOf, tokenCount } from "../../calibration/data/domain.js";
import { workerBytes } from "../../calibration/tokenizer/pool.js";
import { weightBytes } from "../../checkpoint/checkpoint.js";
import { measureRewriteRate } from "../../checkpoint/formats/speed.js";
import { range, sum } from "../../common/arrays.js";
import { measureSpeed } from "../../compute/index.js";
import type { Suite } from "../../eval/evaluate.js";
import { onSameDisk } from "../../io/disk.js";
import type { Model } from "../../model/model.js";
import {
  BudgetError,
  baseBytes,
  editingBytes,
  type MemoryBudget,
  type Workload,
  workloadOf,
} from "../../model/stream/memory-plan.js";
import { outputBytesOf } from "../output/output-folder.js";
import { fidelityCost, inSequence, type StepCost } from "../steps/cost.js";
import type { Data } from "./data.js";
import { isWrittenDirectly, type Job, precisionOf } from "./job.js";
import { writingCost } from "./self.js";
import { suiteBytes, suiteCosts } from "./suite.js";

/** The share of the matrix kernel's speed that a whole pass reaches in the benchmark. */
const PASS_EFFICIENCY = 0.75;
/** Beyond this gain over F32, as with AMX, the rest of a pass takes longer than its products. */
const MOST_BF16_GAIN = 3;
/** The share of a trial's speed for editing experts, whose matrices are too large for the CPU's cache, unlike those of the trial. */
const EDIT_EFFICIENCY = 0.25;
/** Assumed, not measured: a modest SSD, and the page cache for a model that takes under half of the memory. */
const BYTES_PER_SECOND = { disk: 1e9, cache: 5e9, writing: 5e8 };

export interface Workloads {
  calibration: Workload;
  /** All calibration tokens in memory, whether or not a round takes them. */
  drawnTokens: number;
  /** The longest row that a step trains on, once the rows are known. */
  trainingLength?: number;
  validation?: Workload;
  evaluation?: Workload;
  /** What the model has yet to write for `self`. */
  writtenTokens?: number;
  tokenized: boolean;
  suite: Suite;
}

export interface Costs extends Required<StepCost> {
  budget: MemoryBudget;
  outputBytes: number;
  diskBytes: number;
}

/** What the job takes with this much data, if the steps give these `models`. Refuses a budget that is too small. */
export function costsOf(job: Job, loads: Workloads, models: readonly Model[]): Costs {
  const { pipeline, original, teacher, steps, engine, memoryBytes, reporter } = job;
  const { calibration: load, drawnTokens, validation, evaluation, tokenized, suite } = loads;
  const {
    calibration: { data, mixing, rounds },
  } = pipeline.settings;
  const compressed = models[models.length - 1];
  const tokenBytes = 4 * (drawnTokens + (validation?.tokens ?? 0) + (evaluation?.tokens ?? 0));
  const { trainingLength } = loads;
  const editing = steps.some(({ edits }) => edits) ? editingBytes(original) : 0;
  const budget = { engine, memoryBytes, heldBytes: tokenBytes + suiteBytes(original, suite) + editing };
  const context = {
    teacher,
    budget,
    load,
    validation: validation ?? load,
    trainingLength,
    domains: data.length,
    reporter,
  };
  const round = steps.map((step, index) => (): StepCost => {
    const { lazyBytes = 0, ...cost } = step.cost(models[index], { ...context, output: models[index + 1] });
    return inSequence(cost, isWrittenDirectly(job, index) ? {} : { storedBytes: lazyBytes, writtenBytes: lazyBytes });
  });
  if (mixing === "dynamic" && steps.length)
    round.push(() => fidelityCost(teacher, compressed, budget, context.validation));
  const once = evaluation ? [(): StepCost => fidelityCost(teacher, compressed, budget, evaluation)] : [];
  once.push(...suiteCosts(teacher, compressed, suite, budget));
  const { writtenTokens } = loads;
  if (writtenTokens) once.push(() => writingCost(job, budget, writtenTokens));
  if (tokenized) once.push(() => tokenizerCost(original, { ...budget, heldBytes: tokenBytes }));
  const costs = pipeline.at(["memory"], () => allWithinBudget([...round, ...once]));
  const repeats = range(mixing === "dynamic" ? rounds - 1 : 0).flatMap(() => costs.slice(0, round.length));
  const total = { ...inSequence(...costs, ...repeats), budget };
  const outputBytes = outputBytesOf(compressed.checkpoint);
  return { ...total, outputBytes, diskBytes: outputBytes + total.scratchBytes + total.storedBytes };
}

/** The device's floating-point operations per second: in F32, and in calibration's precision. */
export interface Speeds {
  f32: number;
  calibration: number;
}

export function measureSpeeds(job: Job): Promise<Speeds> {
  const [{ engine }, f32] = [job, measureSpeed(job.engine)];
  return engine.withPrecision(precisionOf(job), async () => ({
    f32,
    calibration: engine.bf16 ? Math.min(measureSpeed(engine), MOST_BF16_GAIN * f32) : f32,
  }));
}

export async function secondsFor({ original }: Job, costs: Costs, speeds: Speeds): Promise<number> {
  let tried = 0;
  for (const trial of costs.trials) tried += await trial();
  const reading = weightBytes(original.checkpoint) < totalmem() / 2 ? BYTES_PER_SECOND.cache : BYTES_PER_SECOND.disk;
  return (
    tried +
    ((costs.flops - costs.calibrationFlops) / speeds.f32 + costs.calibrationFlops / speeds.calibration) /
      PASS_EFFICIENCY +
    costs.streamedBytes / reading +
    // What the output copies is read while the part before it is written, which is slower.
    (costs.writtenBytes + costs.outputBytes) / BYTES_PER_SECOND.writing +
    (costs.editedWeights &&
      costs.editedWeights / EDIT_EFFICIENCY / measureRewriteRate(original.moeLayers[0].moe.bank.expert(0).down))
  );
}

export function workloadsOf(
  { calibration: { samples } }: Job,
  { calibration, suite, validation, tokenized, training }: Data,
): Workloads {
  const loadOfDomains = (domains: readonly Domain[]): Workload | undefined =>
    domains.length ? workloadOf(sequencesOf(domains)) : undefined;
  // With dynamic mixing more is drawn than any one round takes.
  const { tokens, longest } = workloadOf(sequencesOf(calibration));
  const taken = { longest, tokens: samples === "all" ? tokens : Math.min(tokens, samples * longest) };
  const trained = [...training.values()].flatMap(({ rows, heldOut }) => [...rows, ...heldOut]);
  return {
    calibration: taken,
    trainingLength: loadOfDomains(trained)?.longest,
    drawnTokens: tokens + tokenCount(trained),
    evaluation: loadOfDomains(suite.domains),
    validation: loadOfDomains(validation),
    tokenized,
    suite,
  };
}

function tokenizerCost(model: Model, budget: MemoryBudget): StepCost {
  const peakBytes = baseBytes(model, budget) + workerBytes(model.checkpoint);
  if (peakBytes > budget.memoryBytes) throw new BudgetError(budget.memoryBytes, peakBytes, "this model's tokenizer");
  return { peakBytes };
}

/** Of several refusals, raises the one that asks for the most, so that following it is enough. */
function allWithinBudget(tasks: (() => StepCost)[]): StepCost[] {
  let worst: BudgetError | undefined;
  const costs = tasks.flatMap((task) => {
    try {
      return [task()];
    } catch (error) {
      if (!(error instanceof BudgetError)) throw error;
      if (error.leastBytes > (worst?.leastBytes ?? 0)) worst = error;
      return [];
    }
  });
  if (worst) throw worst;
  return costs;
}

/** What the download will take from the output's own disk. */
export function downloadBeside({ sources, destination }: Job): number {
  return sum(sources.map(({ folder, missingBytes }) => (onSameDisk(folder, destination.output) ? missingBytes : 0)));
}
