import { DEFAULT_REMOVE } from "../../pruning/count.js";
import { IMPORTANCES } from "../../pruning/neurons/importance.js";
import { narrowExperts } from "../../pruning/neurons/narrow.js";
import { chooseNeurons, previewNeurons } from "../../pruning/neurons/prune-neurons.js";
import { between, mapping, oneOf, share, whole } from "../file/values.js";
import { neuronDecision } from "../plan/plan-file.js";
import { mtpKey } from "./amount.js";
import { calibrationCost, layerReports, type Step } from "./step.js";

export const pruneNeuronsStep = mapping({
  method: oneOf(["enp", "tenp"]).default("enp"),
  remove: share()
    .refine((remove) => remove > 0, "must be above 0")
    .default(DEFAULT_REMOVE),
  importance: oneOf(IMPORTANCES).default("projection"),
  align: whole(1, 2 ** 16).optional(),
  important: share().optional(),
  slope: between(0, 1).optional(),
  layout: oneOf(["ragged", "padded"]).optional(),
  ...mtpKey,
})
  .refine(
    ({ method, important, slope, layout }) => method === "tenp" || (important ?? slope ?? layout) === undefined,
    'has "important", "slope" or "layout", which only "method: tenp" takes. Remove them',
  )
  .transform(
    (options): Step => ({
      name: "prune-neurons",
      options,
      edits: true,
      preview: (model, reporter) => previewNeurons(model, options, reporter),
      cost: (model, outlook) => calibrationCost(model, outlook, true),
      async run(model, context) {
        const { layout, masks, layers } = await chooseNeurons(model, options, context);
        return {
          model: narrowExperts(model, masks, layout),
          report: { method: options.method, ...layerReports(model, layers) },
          decisions: [neuronDecision(options.method, model, masks, layout)],
        };
      },
    }),
  );
