import type { Tensor } from "./tensor.js";

/** An input of an operation, and the way from the result's gradient to its own. Without that, tracing it fails. */
export type Derivative = [input: Tensor, pullBack?: (gradient: Tensor) => Tensor, window?: Window];

/** For a gradient that covers only a part of the input: gives that part of a tensor of the input's shape. */
type Window = (whole: Tensor) => Tensor;

/** The operations that depend on the watched tensors, in order. */
export interface Tape {
  depends: Set<Tensor>;
  steps: { result: Tensor; derivatives: Derivative[] }[];
}

/** Notes how `result` was made, if gradients are being traced. */
export function traced(result: Tensor, derivatives: Derivative[]): Tensor {
  const { tape } = result.engine.graph;
  const live = tape ? derivatives.filter(([input]) => tape.depends.has(input)) : [];
  if (tape && live.length) {
    tape.depends.add(result);
    tape.steps.push({ result, derivatives: live });
  }
  return result;
}

/** Runs `work` with no tracing, for an operation that states its own derivatives as a whole. */
export function untraced<T>({ engine: { graph } }: Tensor, work: () => T): T {
  const { tape } = graph;
  graph.tape = undefined;
  const result = work();
  graph.tape = tape;
  return result;
}

export function isTracing({ engine }: Tensor): boolean {
  return engine.graph.tape !== undefined;
}
