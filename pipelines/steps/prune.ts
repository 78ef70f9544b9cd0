import { calibrate } from "../../calibration/calibrate.js";
import { CRITERION_NAMES } from "../../criteria/index.js";
import { keepExperts } from "../../model/edits/blocks.js";
import { countToKeep, previewCount } from "../../pruning/count.js";
import { chooseExperts, protectedExperts, warnAboutRareExperts } from "../../pruning/prune.js";
import { GROUPINGS } from "../../pruning/search/grouping.js";
import { planSearch, SEARCHES, searchExperts } from "../../pruning/search/search.js";
import { mapping, oneOf } from "../file/values.js";
import { pruneDecision } from "../plan/plan-file.js";
import { amountKeys, ONE_AMOUNT, withDefaultAmount } from "./amount.js";
import { calibrationCost, inSequence, layerReports, passCost, type Step } from "./step.js";

function isSearch(method: string): method is (typeof SEARCHES)[number] {
  return SEARCHES.some((search) => search === method);
}

export const pruneStep = mapping({
  method: oneOf([...CRITERION_NAMES, ...SEARCHES]).default("reap"),
  ...amountKeys,
  protect: oneOf(["super-experts"]).optional(),
  grouping: oneOf(GROUPINGS).optional(),
})
  .refine(...ONE_AMOUNT)
  .refine(
    ({ method, grouping }) => !grouping || method === "coarse-to-fine",
    'has "grouping", which only "coarse-to-fine" takes. Remove it',
  )
  .transform((given): Step => {
    const options = withDefaultAmount(given);
    const { method, grouping } = options;
    const protect = options.protect !== undefined;
    return {
      name: "prune",
      options,
      preview: (model, reporter) => previewCount(model, options, reporter),
      cost(model, outlook) {
        const { budget, load } = outlook;
        if (!isSearch(method)) return calibrationCost(model, outlook);
        const plan = planSearch(model, budget, load);
        const search = passCost(model, plan, { ...load, tokens: plan.blockTokens });
        return protect ? inSequence(calibrationCost(model, outlook), search) : search;
      },
      async run(model, context) {
        const count = countToKeep(model, options);
        const layers = isSearch(method)
          ? await searchExperts(
              model,
              { method, count, grouping, fixed: protect ? await protectedExperts(model, context) : undefined },
              context,
            )
          : chooseExperts(model, await calibrate(model, context), context, { method, count, protect });
        warnAboutRareExperts(layers, context.workspace.reporter);
        const pruned = keepExperts(
          model,
          layers.map(({ kept }) => kept),
        );
        return {
          model: pruned,
          report: { method, ...layerReports(model, layers) },
          decisions: [pruneDecision(method, layers)],
        };
      },
    };
  });
