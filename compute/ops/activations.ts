import type { Tensor } from "../engine.js";
import { ggml } from "../ggml.js";
import { isTracing, traced } from "../tape.js";
import { expectShapes, sameShape } from "../tensor.js";
import { mapped, mul, scale, sigmoid } from "./elementwise.js";
import { contiguous } from "./shape.js";

const GELU_SLOPE = 2 * Math.sqrt(2 / Math.PI);

export function tanh(x: Tensor): Tensor {
  const y: Tensor = mapped(x, ggml.tanh, [[x, (g) => mul(g, scale(mul(y, y), -1, 1))]]);
  return y;
}

/** gelu(gate) · up, in the tanh approximation: gelu(x) = x · sigmoid(2√(2/π) · (x + 0.044715 x³)). */
export function geglu(gate: Tensor, up: Tensor): Tensor {
  expectShapes(sameShape(gate.shape, up.shape) && up.type === "F32", "geglu", gate, up);
  // On the CPU, ggml looks GELU up in a table of F16 values.
  if (!gate.engine.onHost && !isTracing(gate))
    return mapped(gate, (context, values) => ggml.geglu_split(context, values, contiguous(up).handle));
  const open = sigmoid(mul(scale(mul(gate, gate), 0.044715 * GELU_SLOPE, GELU_SLOPE), gate));
  return mul(mul(open, gate), up);
}

/** max(x, 0)² */
export function squaredRelu(x: Tensor): Tensor {
  const positive = (): Tensor => mapped(x, ggml.relu, []);
  const y = positive();
  return traced(mul(y, y), [[x, (g) => mul(scale(positive(), 2), g)]]);
}
