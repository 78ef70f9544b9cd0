import { sum } from "../common/arrays.js";
import type { Advance } from "../common/progress.js";
import type { Layer } from "../model/layer.js";
import { expertLayers, type Model } from "../model/model.js";
import { lookAhead } from "../model/stream/embedding.js";
import type { Block, HiddenStates } from "../model/stream/hidden-states.js";
import {
  type MemoryBudget,
  type PassPlan,
  passFlops,
  planPass,
  type Workload,
  workloadOf,
} from "../model/stream/memory-plan.js";
import { collectByLayer, layersToLastExperts } from "../model/stream/pass.js";
import { runCalibrationLayer } from "../model/stream/run-layer.js";
import type { Workspace } from "../model/stream/workspace.js";
import { type Domain, sequencesOf, splitDomains, tokenCount } from "./data/domain.js";
import { NO_DOMAIN, neuronObserver, pairHooks, sumsObserver, together } from "./observers.js";
import {
  addStatistics,
  type LayerStatistics,
  type NeuronMeasure,
  pairsLength,
  SUM_NAMES,
  sumsFrom,
} from "./statistics.js";
import { StatisticsCache } from "./statistics-cache.js";

/** A larger sample goes through the model in portions, which bounds the hidden states on disk. */
export const PORTION_TOKENS = 2 ** 20;

/** What a step has to go on. */
export interface Calibration {
  domains: readonly Domain[];
  seed: number;
  /** Whether statistics are stored, and taken from earlier runs. */
  cache: boolean;
  workspace: Workspace;
  /** Calibrates the step's input in other processes. */
  sharded?(domains: readonly Domain[], measure?: NeuronMeasure): Promise<LayerStatistics[]>;
}

/** The domain of each of a block's rows. The last `unused` rows of each sequence have none. */
function domainsOfRows(
  { sequences, firstSequence, tokens }: Block,
  domainOfSequence: readonly number[],
  unused: number,
): Int16Array {
  const domains = new Int16Array(tokens).fill(NO_DOMAIN);
  let row = 0;
  sequences.forEach(({ length }, index) => {
    domains.fill(domainOfSequence[firstSequence + index], row, row + Math.max(0, length - unused));
    row += length;
  });
  return domains;
}

/** The memory that the statistics of a whole model take, with those of one portion and their sum. */
function statisticsBytes(model: Model, domains: number, neurons: boolean): number {
  const perExpert = 8 * SUM_NAMES.length * domains + (neurons ? 4 * model.moeLayers[0].moe.width : 0);
  return 3 * expertLayers(model).length * (model.experts * perExpert + 4 * pairsLength(model.experts));
}

export function planCalibration(
  model: Model,
  budget: MemoryBudget,
  load: Workload,
  domains: number,
  neurons = false,
): PassPlan {
  return planPass(model, budget, load, {
    bytesPerToken: 4 + 8 * model.description.moe.rule.topK,
    extraBytes: statisticsBytes(model, domains, neurons),
  });
}

async function observeLayer(
  model: Model,
  layer: Layer,
  domains: readonly Domain[],
  states: HiddenStates,
  advance: Advance,
  measure?: NeuronMeasure,
): Promise<LayerStatistics> {
  const domainOfSequence = domains.flatMap((domain, index) => domain.sequences.map(() => index));
  const sums = domains.map(() => sumsFrom(() => new Float64Array(model.experts)));
  const [{ width }, weights] = [model.moeLayers[0].moe, Float64Array.from(domains, ({ weight }) => weight)];
  const pairs = new Float64Array(pairsLength(model.experts));
  const neurons = new Float64Array(measure ? model.experts * width : 0);
  await runCalibrationLayer(layer, states, advance, (block) => {
    const domainOf = domainsOfRows(block, domainOfSequence, lookAhead(model, layer));
    const weightOf = (row: number): number => (domainOf[row] === NO_DOMAIN ? 0 : weights[domainOf[row]]);
    const ofNeurons = measure ? [neuronObserver(measure, neurons, width, weightOf)] : [];
    const { onRouting, observer } = pairHooks(pairs, model.experts, domainOf, weights);
    return { onRouting, observer: together(sumsObserver(sums, domainOf), observer, ...ofNeurons), triesIdle: true };
  });
  return {
    layer: layer.index,
    domains: sums,
    neurons: measure && Float32Array.from(neurons),
    pairs: Float32Array.from(pairs),
  };
}

/** Gives the statistics of each of the model's `expertLayers`. */
export function observeModel(
  model: Model,
  domains: readonly Domain[],
  workspace: Workspace,
  measure?: NeuronMeasure,
  portionTokens = PORTION_TOKENS,
): Promise<LayerStatistics[]> {
  const [layers, all] = [layersToLastExperts(model), sequencesOf(domains)];
  const portions = splitDomains(domains, Math.min(all.length, Math.ceil(tokenCount(domains) / portionTokens)));
  const flopsOf = (some: readonly Domain[]): number => passFlops(layers, workloadOf(sequencesOf(some)));
  const journal = workspace.journal.numberedSection();

  return workspace.reporter.phase("Calibrating", sum(portions.map(flopsOf)), async (advance) => {
    let total = await journal.read<{ portions: number; statistics: LayerStatistics[] }>("total");
    advance(sum(portions.slice(0, total?.portions ?? 0).map(flopsOf)));
    for (const [index, portion] of [...portions.entries()].slice(total?.portions)) {
      const [sequences, own] = [sequencesOf(portion), journal.section(`portion-${index}`)];
      const plan = planCalibration(model, workspace, workloadOf(sequences), domains.length, measure !== undefined);
      const pass = { workspace: { ...workspace, journal: own }, plan, sequences, advance };
      const part = await collectByLayer<LayerStatistics>(model, pass, async (layer, states, remember) => {
        const observed = await observeLayer(model, layer, portion, states, advance, measure);
        if (layer.moe) await remember(async () => observed);
      });
      total = { portions: index + 1, statistics: total ? addStatistics(total.statistics, part) : part };
      await journal.save("total", total);
      await own.clear();
    }
    return total?.statistics ?? [];
  });
}

/** The same, or an earlier run's. That may lack the `pairs`, unless they are asked for. */
export function calibrate(
  model: Model,
  { domains, cache, workspace, sharded }: Calibration,
  measure?: NeuronMeasure,
  needsPairs = false,
): Promise<LayerStatistics[]> {
  const journal = workspace.journal.numberedSection();
  // Saved wherever they came from: a resumed run must decide on the very same figures, or its later state would not fit.
  return journal.remember("statistics", async () => {
    const stored = cache ? StatisticsCache.of(model, domains, workspace) : undefined;
    const earlier = await stored?.read(measure);
    if (earlier && (earlier[0].pairs || !needsPairs))
      return workspace.reporter.phase("Reusing stored statistics", 1, async () => earlier);
    const statistics = await (sharded?.(domains, measure) ??
      observeModel(model, domains, { ...workspace, journal }, measure));
    await stored?.write(statistics, measure);
    return statistics;
  });
}
