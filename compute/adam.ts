import type { Tensor } from "./engine.js";
import { ggml } from "./ggml.js";
import { clear, type Scope } from "./memory.js";
import { contiguous } from "./ops/shape.js";
import { expectShapes, sameShape } from "./tensor.js";

const [BETA_1, BETA_2] = [0.9, 0.999];
/** Gradients here are sums whose scale varies widely, so this only guards against 0 / 0. */
const EPSILON = 1e-12;

export interface AdamSettings {
  /** Counted from 1. */
  step: number;
  learningRate: number;
  decay: number;
  epsilon: number;
}

/** Inside a run, after every use of the old values: moves a lasting F32 tensor and its two moments. */
export function adamStep(
  parameter: Tensor,
  gradient: Tensor,
  moments: readonly Tensor[],
  { step, learningRate, decay, epsilon }: AdamSettings,
): void {
  expectShapes(sameShape(gradient.shape, parameter.shape), "Adam", parameter, gradient);
  const { graph } = parameter.engine;
  const corrections = [BETA_1, BETA_2].map((beta) => 1 / (1 - beta ** step));
  const settings = graph.input(Float32Array.of(learningRate, BETA_1, BETA_2, epsilon, decay, ...corrections));
  const [mean, square] = moments.map(({ handle }) => handle);
  ggml.set_param(parameter.handle);
  graph.record(
    ggml.opt_step_adamw(graph.context, parameter.handle, contiguous(gradient).handle, mean, square, settings.handle),
    parameter.shape,
  );
}

/** AdamW for one lasting F32 tensor. Its two moments take twice the tensor's memory. */
export class Adam {
  private readonly moments: Tensor[];
  private steps = 0;

  constructor(
    scope: Scope,
    readonly parameter: Tensor,
  ) {
    this.moments = [scope.zeros(parameter.shape), scope.zeros(parameter.shape)];
  }

  /** Inside a run, after every use of the parameter's old values. */
  step(gradient: Tensor, learningRate: number, decay = 0): void {
    adamStep(this.parameter, gradient, this.moments, { step: ++this.steps, learningRate, decay, epsilon: EPSILON });
  }

  reset(): void {
    this.moments.forEach(clear);
    this.steps = 0;
  }
}
