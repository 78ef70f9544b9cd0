import type { Tensor } from "../engine.js";
import { ggml, type Pointer } from "../ggml.js";
import type { Derivative } from "../graph.js";
import { traced } from "../tape.js";
import { expectShapes, ggmlSizes, sameShape } from "../tensor.js";
import { assign, contiguous, repeatTo, withDenseRows } from "./shape.js";

/** `b` is repeated along the axes where it has length 1, or that it lacks. */
function binary(name: "add" | "sub" | "mul" | "div", a: Tensor, b: Tensor): Tensor {
  const sizes = ggmlSizes(a.shape);
  const fits = ggmlSizes(b.shape).every((size, axis) => size === 1 || size === sizes[axis]);
  expectShapes(fits && a.type === "F32" && b.type === "F32", name, a, b);
  const { graph } = a.engine;
  return graph.record(ggml[name](graph.context, withDenseRows(a).handle, withDenseRows(b).handle), a.shape);
}

/** Records an operation that keeps the shape of `x`, and wants it dense. */
export function mapped(
  x: Tensor,
  operation: (context: Pointer, x: Pointer) => Pointer,
  derivatives: Derivative<Tensor>[] = [[x]],
): Tensor {
  expectShapes(x.type === "F32", "an F32 operation", x);
  const { graph } = x.engine;
  return traced(graph.record(operation(graph.context, contiguous(x).handle), x.shape), derivatives);
}

/** Undoes the repetition of `b` in a binary operation. */
function sumTo(gradient: Tensor, b: Tensor): Tensor {
  if (sameShape(gradient.shape, b.shape)) return gradient;
  expectShapes(sameShape(gradient.shape.with(-1, 1), b.shape), "the gradient of a repeated tensor", gradient, b);
  return rowSum(gradient);
}

/** Sums the last axis down to length 1. */
export function rowSum(x: Tensor): Tensor {
  const { graph } = x.engine;
  const spread = (g: Tensor): Tensor => repeatTo(contiguous(g), ...x.shape);
  return traced(graph.record(ggml.sum_rows(graph.context, contiguous(x).handle), x.shape.with(-1, 1)), [[x, spread]]);
}

export function add(a: Tensor, b: Tensor): Tensor {
  return traced(binary("add", a, b), [
    [a, (g) => g],
    [b, (g) => sumTo(g, b)],
  ]);
}

export function sub(a: Tensor, b: Tensor): Tensor {
  return traced(binary("sub", a, b), [
    [a, (g) => g],
    [b, (g) => scale(sumTo(g, b), -1)],
  ]);
}

export function mul(a: Tensor, b: Tensor): Tensor {
  return traced(binary("mul", a, b), [
    [a, (g) => mul(g, b)],
    [b, (g) => sumTo(mul(g, a), b)],
  ]);
}

export function div(a: Tensor, b: Tensor): Tensor {
  const y: Tensor = traced(binary("div", a, b), [
    [a, (g) => div(g, b)],
    [b, (g) => scale(div(sumTo(mul(g, y), b), b), -1)],
  ]);
  return y;
}

/** factor · x + offset */
export function scale(x: Tensor, factor: number, offset = 0): Tensor {
  return mapped(x, (context, values) => ggml.scale_bias(context, values, factor, offset), [
    [x, (g) => scale(g, factor)],
  ]);
}

export function clamp(x: Tensor, low: number, high: number): Tensor {
  return mapped(x, (context, values) => ggml.clamp(context, values, low, high), [
    [x, (g) => mul(mul(g, below(x, high)), below(scale(x, -1), -low))],
  ]);
}

export function sigmoid(x: Tensor): Tensor {
  const y: Tensor = mapped(x, ggml.sigmoid, [[x, (g) => mul(mul(g, y), scale(y, -1, 1))]]);
  return y;
}

/** gradient · silu′(x) */
function siluBackward(gradient: Tensor, x: Tensor): Tensor {
  return mapped(gradient, (context, values) => ggml.silu_back(context, values, contiguous(x).handle));
}

/** 1 where x < limit, and 0 elsewhere. */
function below(x: Tensor, limit: number): Tensor {
  return mapped(scale(x, -1, limit), ggml.step);
}

export function abs(x: Tensor): Tensor {
  return mapped(x, ggml.abs);
}

/** silu(gate) · up */
export function swiglu(gate: Tensor, up: Tensor): Tensor {
  expectShapes(sameShape(gate.shape, up.shape) && up.type === "F32", "swiglu", gate, up);
  return mapped(gate, (context, values) => ggml.swiglu_split(context, values, contiguous(up).handle), [
    [gate, (g) => siluBackward(mul(g, up), gate)],
    [up, (g) => swiglu(gate, g)],
  ]);
}

/** gate · sigmoid(alpha · gate) · (up + 1), with gate capped at `limit` and up kept within ±limit. */
export function clampedSwiglu(gate: Tensor, up: Tensor, alpha: number, limit: number): Tensor {
  expectShapes(sameShape(gate.shape, up.shape) && up.type === "F32", "clampedSwiglu", gate, up);
  // gate · sigmoid(alpha · gate) = silu(alpha · gate) / alpha
  const steep = (): Tensor => scale(clamp(gate, Number.NEGATIVE_INFINITY, limit), alpha);
  return mapped(gate, (context, values) => ggml.swiglu_oai(context, values, contiguous(up).handle, alpha, limit), [
    [gate, (g) => mul(siluBackward(mul(g, scale(clamp(up, -limit, limit), 1, 1)), steep()), below(gate, limit))],
    [up, (g) => mul(scale(swiglu(steep(), g), 1 / alpha), below(abs(up), limit))],
  ]);
}

export function silu(x: Tensor): Tensor {
  return mapped(x, ggml.silu, [[x, (g) => siluBackward(g, x)]]);
}

export function softplus(x: Tensor): Tensor {
  return mapped(x, ggml.softplus, [[x, (g) => mul(g, sigmoid(x))]]);
}

export function exp(x: Tensor): Tensor {
  const y: Tensor = mapped(x, ggml.exp, [[x, (g) => mul(g, y)]]);
  return y;
}

export function log(x: Tensor): Tensor {
  return mapped(x, ggml.log, [[x, (g) => div(g, x)]]);
}

/** total += part, in place. */
export function addTo(total: Tensor, part: Tensor): void {
  assign(total, add(part, total));
}
