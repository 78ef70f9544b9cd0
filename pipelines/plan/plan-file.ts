import { z } from "zod";
import { range } from "../../common/arrays.js";
import { readChecked } from "../../common/checked-json.js";
import { expertLayers, type Model } from "../../model/model.js";
import { LAYOUTS, type NeuronMasks } from "../../pruning/neurons/narrow.js";

export const PLAN_VERSION = 1;

const index = z.int().min(0);
const method = z.string();
export const decisionSchema = z.discriminatedUnion("step", [
  z.object({
    step: z.enum(["prune", "place"]),
    method,
    layers: z.array(z.object({ layer: index, kept: z.array(index) })),
  }),
  z.object({
    step: z.literal("prune-neurons"),
    method,
    layout: z.enum(LAYOUTS),
    // For each expert, null to keep it whole, or one bit for each neuron in base64, the first in the lowest bit.
    layers: z.array(z.object({ layer: index, neurons: z.array(z.base64().nullable()) })),
  }),
  // These change values, which a plan does not hold.
  z.object({ step: z.enum(["merge", "repair", "finetune"]), method }),
]);
const planSchema = z.object({
  version: z.literal(PLAN_VERSION, `expected ${PLAN_VERSION}; a later version needs a newer moe-compress`),
  model: z.object({ name: z.string(), family: z.string(), fingerprint: z.string() }),
  mtp: z.enum(["prune", "drop"]),
  steps: z.array(decisionSchema).min(1),
});

export type Decision = z.output<typeof decisionSchema>;
/** The content of plan.json: the decisions of a run, and the model that they belong to. */
export type Plan = z.output<typeof planSchema>;

export function pruneDecision(method: string, layers: readonly { layer: number; kept: number[] }[]): Decision {
  return { step: "prune", method, layers: layers.map(({ layer, kept }) => ({ layer, kept })) };
}

function encodeMask(mask: Uint8Array): string {
  const bytes = Buffer.alloc(Math.ceil(mask.length / 8));
  for (const neuron of range(mask.length)) bytes[neuron >> 3] |= mask[neuron] << (neuron & 7);
  return bytes.toString("base64");
}

/** Undefined if the text is not a mask of that width. */
export function decodeMask(text: string, width: number): Uint8Array | undefined {
  const bytes = Buffer.from(text, "base64");
  if (bytes.length !== Math.ceil(width / 8)) return undefined;
  return new Uint8Array(width).map((_, neuron) => (bytes[neuron >> 3] >> (neuron & 7)) & 1);
}

export function neuronDecision(
  method: string,
  model: Model,
  masks: NeuronMasks,
  layout: (typeof LAYOUTS)[number],
): Decision {
  const layers = expertLayers(model).map(({ index: layer }, i) => ({
    layer,
    neurons: masks[i].map((mask) => (mask ? encodeMask(mask) : null)),
  }));
  return { step: "prune-neurons", method, layout, layers };
}

export function readPlan(path: string): Promise<Plan> {
  return readChecked(path, planSchema, "Use the plan.json of an output folder.");
}
