import type { StoredTensor } from "../../checkpoint/stored-tensor.js";
import type { Advance } from "../../common/progress.js";
import type { Layer } from "../layer.js";
import { hasExperts } from "../layer.js";
import type { Model } from "../model.js";
import { loadOf, passFlops } from "./budget.js";
import type { HiddenStates } from "./hidden-states.js";
import { enterMtpLayer } from "./mtp-input.js";
import type { Pass } from "./pass.js";
import { withStates } from "./pass.js";

export interface LayerPass extends Pass {
  phase: string;
  /** What each MoE layer takes beyond its forward pass. */
  flopsPerStop?: number;
}

/** Gives a layer's result: the saved one if there is one, and otherwise that of `work`. */
export type Settle<T> = (work: () => Promise<T>) => Promise<T>;

interface SavedStates {
  layersDone: number;
  blocks: StoredTensor[];
}

/** The layers that a calibration needs: all up to the last with experts. */
export function layersToLastExperts({ layers, mtpLayers }: Model): Layer[] {
  const all = [...layers, ...mtpLayers];
  return all.slice(0, all.findLastIndex(hasExperts) + 1);
}

/**
 * Has `carry` take the states through each layer, and gives what it settled for each of the model's `expertLayers`.
 * Every result is saved, and the states as often as is cheap. A resumed pass goes on from the last saved states.
 */
export function throughLayers<T>(
  model: Model,
  pass: LayerPass,
  carry: (layer: Layer, states: HiddenStates, advance: Advance, settle: Settle<T>) => Promise<void>,
): Promise<T[]> {
  const { workspace, phase, flopsPerStop = 0 } = pass;
  const [layers, load, journal] = [layersToLastExperts(model), loadOf(pass.sequences), workspace.journal.section()];
  const flopsOf = (some: Layer[]): number => passFlops(some, load) + flopsPerStop * some.filter(hasExperts).length;

  return workspace.reporter.phase(phase, flopsOf(layers), async (advance) => {
    const results = new Map<number, T>();
    for (const { index } of layers.filter(hasExperts)) {
      const result = await journal.read<T>(`layer-${index}`);
      if (result === undefined) break;
      results.set(index, result);
    }
    const unsettled = layers.findIndex(({ index, moe }) => moe && !results.has(index));
    if (unsettled < 0) return [...results.values()];

    const found = await journal.read<SavedStates>("states");
    const saved = found && found.layersDone <= unsettled ? found : undefined;
    advance(flopsOf(layers.slice(0, saved?.layersDone ?? 0)));
    await withStates(model, { ...pass, from: saved?.blocks }, async (states) => {
      for (const layer of layers.slice(saved?.layersDone)) {
        await enterMtpLayer(model, layer, states);
        await carry(layer, states, advance, async (work) => {
          const result = results.get(layer.index) ?? (await journal.remember(`layer-${layer.index}`, work));
          results.set(layer.index, result);
          return result;
        });
        if (layer === layers.at(-1)) break;
        const layersDone = layers.indexOf(layer) + 1;
        await journal.saveIfDue("states", (): SavedStates => ({ layersDone, blocks: states.asStored() }));
      }
    });
    await journal.forget("states");
    return [...results.values()];
  });
}
