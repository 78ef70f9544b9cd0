import { maximum, sum } from "../../common/arrays.js";
import { InputError } from "../../common/errors.js";
import type { Model } from "../../model/model.js";
import type { Budget, PassPlan } from "../../model/stream/budget.js";
import { passFlops, planPass } from "../../model/stream/budget.js";
import { headBytes, headFlops } from "../../model/stream/head-tiles.js";
import { MIXING_TOKENS } from "./backward.js";
import { layoutOf } from "./layout.js";
import type { TuningOptions } from "./options.js";

export interface TuningPlan extends PassPlan {
  /** What each shelf may keep on the device. */
  allowances: { adapters: number; trail: number };
  scratchBytes: number;
  storedBytes: number;
  flops: number;
}

/** `largest` is the source model, which may teach. `longest` covers the training rows and the held-out ones. */
export function planTuning(
  model: Model,
  largest: Model,
  options: TuningOptions,
  budget: Budget,
  longest: number,
): TuningPlan {
  const { hidden, layers, moeLayers, experts } = model;
  const sizes = moeLayers.map(({ moe }) => 4 * layoutOf(moe, options).size);
  if (maximum(sizes) > budget.engine.limits.tensorBytes) {
    throw new InputError(
      'one layer\'s trained values are too large for this device. Use "gate: lora", or a lower "rank".',
    );
  }
  const run = Math.max(longest, MIXING_TOKENS);
  const width = maximum(layers.map(({ feedForward, moe }) => Math.max(feedForward.mlp?.width ?? 0, moe?.width ?? 0)));
  const backward = Math.max(
    maximum(layers.map(({ mixing: { mixer } }) => mixer.backwardScratch?.(run) ?? 2 * mixer.scratch(run, longest))),
    6 * Math.min(1024, options.batch * longest) * width,
  );
  const locality = options.objective.includes("cache-locality");
  const referenceBytes = (locality ? 4 * experts * moeLayers.length : 0) + 8 * options.top_k;
  const load = { tokens: options.batch * longest, longest };
  // States, input, their two gradients, and one entry of the trail. A layer's update holds five copies of its values.
  const plan = planPass(largest, budget, load, {
    buffers: 5,
    bytesPerToken: 2 * referenceBytes + 24 * experts + 16 * options.top_k,
    extraBytes: 5 * maximum(sizes) + headBytes(model) + 4 * (backward + 8 * run * hidden),
  });

  const room = Math.max(0, Math.min(budget.memoryBytes, budget.engine.limits.totalBytes) - plan.peakBytes);
  const needs = { adapters: 4 * sum(sizes), trail: 4 * (2 * layers.length + 1) * plan.blockTokens * hidden };
  const adapters = Math.min(room, needs.adapters);
  const trail = Math.min(room - adapters, needs.trail);
  const tokens = options.steps * options.accumulate * load.tokens;
  const passes = 3 + options.objective.length;
  return {
    ...plan,
    peakBytes: plan.peakBytes + adapters + trail,
    allowances: { adapters, trail },
    // The saved state is three copies of the values, and exists twice while it is replaced.
    scratchBytes: needs.adapters + needs.trail - adapters - trail + 3 * sum(sizes),
    storedBytes: 3 * sum(sizes) + (tokens / 2) * referenceBytes,
    flops: passes * (passFlops(layers, { tokens, longest }) + tokens * headFlops(model)),
  };
}
