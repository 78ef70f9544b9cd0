import { range } from "../../common/arrays.js";
import { InputError } from "../../common/errors.js";
import { keepsGroups } from "../../deploy/place/expert-order.js";
import type { LayerReport } from "../../eval/report/report.js";
import { keepExperts } from "../../model/edits/blocks.js";
import { expertLayers, type Model } from "../../model/model.js";
import { expertGroups, validCounts } from "../../model/moe/counts.js";
import { narrowExperts, widthOfMask } from "../../pruning/neurons/narrow.js";
import { expertWidth, fixedWidthReason, quantizationBlock } from "../../pruning/neurons/widths.js";
import { type Decision, decodeMask } from "./plan-file.js";

interface Replayed {
  model: Model;
  layers: LayerReport[];
}

function expect(holds: boolean, problem: string): asserts holds {
  if (!holds) throw new InputError(`${problem}. Use the plan as moe-compress wrote it.`);
}

function replayKept(model: Model, { step, layers }: Decision & { step: "prune" | "place" }): Replayed {
  const [{ length: count }, groups] = [layers[0].kept, expertGroups(model)];
  expect(validCounts(model).includes(count), `this model cannot keep ${count} experts`);
  for (const { layer, kept } of layers) {
    const inTheirGroups =
      step === "place"
        ? count === model.experts && keepsGroups(kept, groups.length)
        : kept.every((expert, place) => groups[Math.floor((place * groups.length) / count)]?.includes(expert));
    expect(
      kept.length === count && new Set(kept).size === count && inTheirGroups,
      `layer ${layer} does not keep ${count} distinct experts of this model, equally many from each routing group`,
    );
  }
  return {
    model: keepExperts(
      model,
      layers.map(({ kept }) => kept),
    ),
    layers: layers.map((layer) => ({ ...layer, scores: [], tokens: [] })),
  };
}

function replayNeurons(model: Model, { layers, layout }: Decision & { step: "prune-neurons" }): Replayed {
  const [full, block] = [expertWidth(model), quantizationBlock(model)];
  expect(
    !model.moeLayers[0].moe.ragged && (layout !== "uniform" || !fixedWidthReason(model)),
    `the layout "${layout}" does not fit this model`,
  );
  const masks = layers.map(({ layer, neurons }) => {
    expect(neurons.length === model.experts, `layer ${layer} does not list ${model.experts} experts`);
    return neurons.map((text) => {
      const mask = text === null ? undefined : decodeMask(text, full);
      expect(text === null || mask !== undefined, `layer ${layer} does not describe experts of width ${full}`);
      return mask;
    });
  });
  const widths = masks.map((layer) => layer.map((mask) => (mask ? widthOfMask(mask) : full)));
  const distinct = [...new Set(widths.flat())];
  expect(
    distinct.every((width) => width > 0 && (width === full || width % block === 0)),
    `its widths are not all multiples of ${block}, as this model's format needs`,
  );
  expect(layout !== "uniform" || distinct.length === 1, "its experts do not all have one width");
  const reports = layers.map(({ layer }, i) => ({
    layer,
    scores: [],
    tokens: [],
    kept: range(model.experts),
    widths: widths[i],
  }));
  return { model: narrowExperts(model, masks, layout), layers: reports };
}

/** Checks a decision against the model, and carries it out. */
export function replay(model: Model, decision: Decision): Replayed {
  if (!("layers" in decision)) {
    throw new InputError(
      `"${decision.step}" changes weights by the data, so a plan cannot repeat it. Run the pipeline, or remove this step from the plan.`,
    );
  }
  const wanted = expertLayers(model).map(({ index }) => index);
  expect(
    `${decision.layers.map(({ layer }) => layer)}` === `${wanted}`,
    "its layers are not this model's layers of experts",
  );
  return decision.step === "prune-neurons" ? replayNeurons(model, decision) : replayKept(model, decision);
}
