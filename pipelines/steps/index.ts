import { z } from "zod";
import { isObject } from "../../common/text.js";
import { mapping } from "../file/values.js";
import { autoStep } from "./auto.js";
import { finetuneStep } from "./finetune.js";
import { mergeStep } from "./merge.js";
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
};

/** `- prune` and `- prune:` both mean `- prune: {}`. */
function withOptions(value: unknown): unknown {
  if (typeof value === "string") return { [value]: {} };
  return isObject(value)
    ? Object.fromEntries(Object.entries(value).map(([name, options]) => [name, options ?? {}]))
    : value;
}

export const stepSchema = z
  .preprocess(
    withOptions,
    mapping(Object.fromEntries(Object.entries(STEPS).map(([name, step]) => [name, step.optional()]))),
  )
  .transform((entry) => Object.values(entry).filter((step) => step !== undefined))
  .refine(({ length }) => length === 1, 'must name one step, such as "- prune: { remove: 0.25 }"')
  .transform(([step]) => step);
