import { range } from "../../common/arrays.js";
import { InputError } from "../../common/errors.js";
import { MAX_PLACING_TOKENS, place } from "../../deploy/place/place.js";
import { MAX_DEVICES } from "../../deploy/place/placement.js";
import { planTraffic } from "../../deploy/place/traffic.js";
import { keepExperts } from "../../model/edits/blocks.js";
import { expertLayers } from "../../model/model.js";
import { between, mapping, whole } from "../file/values.js";
import type { Step } from "./step.js";
import { passCost } from "./step.js";

export const placeStep = mapping({ devices: whole(2, MAX_DEVICES), balance: between(0, 1000).default(2) }).transform(
  (options): Step => ({
    name: "place",
    options,
    validates: true,
    preview(model) {
      if (model.experts % options.devices === 0) return model;
      const divisors = range(MAX_DEVICES - 1, 2).filter((count) => model.experts % count === 0);
      const remedy = divisors.length
        ? `Use ${divisors.join(", ")} devices, or keep another count.`
        : "Keep another count.";
      throw new InputError(
        `${model.experts} experts cannot be shared equally among ${options.devices} devices. ${remedy}`,
      );
    },
    cost(model, { budget, load, validation }) {
      const both = {
        tokens: Math.min(load.tokens, MAX_PLACING_TOKENS) + validation.tokens,
        longest: Math.max(load.longest, validation.longest),
      };
      return passCost(model, planTraffic(model, budget, both, options.devices), both);
    },
    async run(model, context) {
      const { orders, placement, report } = await place(model, options, context.validation, context);
      // Multi-token-prediction layers keep their order.
      const layers = expertLayers(model).map(({ index }, i) => ({
        layer: index,
        kept: orders[i] ?? range(model.experts),
      }));
      const method = "sem-moe";
      return {
        model: keepExperts(
          model,
          layers.map(({ kept }) => kept),
        ),
        placement,
        report: {
          method,
          layers: layers.slice(0, orders.length).map((layer) => ({ ...layer, scores: [], tokens: [] })),
          placement: report,
        },
        decisions: [{ step: "place", method, layers }],
      };
    },
  }),
);
