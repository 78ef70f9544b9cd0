import { type Domain, sequencesOf, tokenCount } from "../calibration/data/domain.js";
import { workerBytes } from "../calibration/tokenizer/pool.js";
import { onSameDisk } from "../common/disk.js";
import type { Suite } from "../eval/evaluate.js";
import type { Model } from "../model/model.js";
import { type Budget, BudgetError, baseBytes, editingBytes, type Load, loadOf } from "../model/stream/budget.js";
import type { Data } from "./data.js";
import type { Job } from "./job.js";
import { outputBytesOf } from "./output-folder.js";
import { fidelityCost } from "./steps/fidelity-cost.js";
import { inSequence, type StepCost } from "./steps/step.js";
import { suiteBytes, suiteCosts } from "./suite.js";

export interface Loads {
  calibration: Load;
  /** All calibration tokens in memory, whether or not a round takes them. */
  drawnTokens: number;
  /** The longest row that a step trains on, once the rows are known. */
  trainingLength?: number;
  validation?: Load;
  evaluation?: Load;
  tokenized: boolean;
  suite: Suite;
}

export interface Costs {
  budget: Budget;
  peakBytes: number;
  outputBytes: number;
  diskBytes: number;
  flops: number;
}

/** What the job takes with this much data. Refuses a memory budget that is too small for any part of it. */
export function costsOf(
  { pipeline, original, models, steps, engine, memoryBytes, reporter }: Job,
  loads: Loads,
): Costs {
  const { calibration: load, drawnTokens, validation, evaluation, tokenized, suite } = loads;
  const {
    calibration: { data, mixing, rounds },
  } = pipeline.settings;
  const compressed = models[models.length - 1];
  const tokenBytes = 4 * (drawnTokens + (validation?.tokens ?? 0) + (evaluation?.tokens ?? 0));
  const budget = {
    engine,
    memoryBytes,
    heldBytes:
      tokenBytes + suiteBytes(original, suite) + (steps.some(({ edits }) => edits) ? editingBytes(original) : 0),
  };

  const outlook = {
    original: models[0],
    budget,
    load,
    validation: validation ?? load,
    trainingLength: loads.trainingLength,
    domains: data.length,
    reporter,
  };
  const round = steps.map(
    (step, index) => (): StepCost => step.cost(models[index], { ...outlook, output: models[index + 1] }),
  );
  if (mixing === "dynamic") round.push(() => fidelityCost(original, compressed, budget, outlook.validation));
  const once = evaluation ? [(): StepCost => fidelityCost(original, compressed, budget, evaluation)] : [];
  once.push(...suiteCosts(original, compressed, suite, budget));
  if (tokenized) once.push(() => tokenizerCost(original, { ...budget, heldBytes: tokenBytes }));
  const costs = pipeline.at(["memory"], () => allWithinBudget([...round, ...once]));
  const repeats = Array.from({ length: mixing === "dynamic" ? rounds - 1 : 0 }, () => costs.slice(0, round.length));
  const { peakBytes, scratchBytes, storedBytes = 0, flops } = inSequence(...costs, ...repeats.flat());
  const outputBytes = outputBytesOf(compressed.checkpoint);
  return { budget, peakBytes, outputBytes, diskBytes: outputBytes + scratchBytes + storedBytes, flops };
}

export function loadsOf(
  { calibration: { samples } }: Job,
  { calibration, suite, validation, tokenized, training }: Data,
): Loads {
  const loadOfDomains = (domains: readonly Domain[]): Load | undefined =>
    domains.length ? loadOf(sequencesOf(domains)) : undefined;
  // With dynamic mixing more is drawn than any one round takes.
  const { tokens, longest } = loadOf(sequencesOf(calibration));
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

function tokenizerCost(model: Model, budget: Budget): StepCost {
  const peakBytes = baseBytes(model, budget) + workerBytes(model.checkpoint.folder);
  if (peakBytes > budget.memoryBytes) throw new BudgetError(budget.memoryBytes, peakBytes, "this model's tokenizer");
  return { peakBytes, scratchBytes: 0, flops: 0 };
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
export function downloadBeside({ source, destination }: Job): number {
  return onSameDisk(source.folder, destination.output) ? source.missingBytes : 0;
}
