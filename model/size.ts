import { weightBytes } from "../checkpoint/checkpoint.js";
import { parameterCount } from "../checkpoint/formats/index.js";
import { sum } from "../common/arrays.js";
import { expertLayers, type Model } from "./model.js";
import { expertKindsOf } from "./moe/expert-kinds.js";

export function sizeOf({
  checkpoint,
  quantization,
  experts,
  moeLayers,
}: Model): Record<"bytes" | "parameters" | "experts" | "expert_width", number> {
  const { kinds, others } = expertKindsOf(checkpoint.tensors);
  const parts = [{ tensors: others, count: 1 }, ...new Set(kinds.values())];
  const parameters = sum(parts.map(({ tensors, count }) => count * parameterCount(tensors, quantization)));
  return { bytes: weightBytes(checkpoint), parameters, experts, expert_width: moeLayers[0].moe.width };
}

/** The bytes of the routed experts. */
export function expertBytesOf(model: Model): number {
  return sum(expertLayers(model).map(({ moe }) => moe.bank.bytes));
}
