import { z } from "zod";
import { isObject } from "../../common/text.js";
import { chosenBy, mapping } from "../file/values.js";
import { autoStep } from "./auto.js";
import { finetuneStep } from "./finetune.js";
import { mergeStep } from "./merge.js";
import { placeStep } from "./place.js";
import { pruneStep } from "./prune.js";
import { pruneNeuronsStep } from "./prune-neurons.js";
import { repairStep } from "./repair.js";
import type { Step } from "./step.js";

const STEPS: Record<string, z.ZodType<Step>> = {
  prune: pruneStep,
  "prune-neurons": pruneNeuronsStep,
  merge: mergeStep,
  repair: repairStep,
  auto: autoStep,
  finetune: finetuneStep,
  place: placeStep,
};

/** `- prune` and `- prune:` both mean `- prune: {}`. */
function withOptions(value: unknown): unknown {
  if (typeof value === "string") return { [value]: {} };
  return isObject(value)
    ? Object.fromEntries(Object.entries(value).map(([name, options]) => [name, options ?? {}]))
    : value;
}

const oneStep = mapping(Object.fromEntries(Object.entries(STEPS).map(([name, step]) => [name, step.optional()])));
const bare = z.enum(Object.keys(STEPS));

export const stepSchema = chosenBy(
  () => z.preprocess(withOptions, oneStep),
  [oneStep, bare, z.partialRecord(bare, z.null())],
)
  .transform((entry) => Object.values(entry).filter((step) => step !== undefined))
  .refine(({ length }) => length === 1, 'must name one step, such as "- prune: { remove: 0.25 }"')
  .transform(([step]) => step);
