import { pieces, range } from "../../common/arrays.js";
import type { Advance } from "../../common/progress.js";
import type { Tensor } from "../../compute/index.js";
import {
  add,
  addRows,
  addTo,
  differentiate,
  fetch,
  gatherRows,
  linear,
  matmul,
  mul,
  reshape,
  slice,
  toF32,
  transpose,
} from "../../compute/index.js";
import { projectBack } from "../../model/device-matrix.js";
import type { MoeLayer } from "../../model/layer.js";
import type { MoeBlock } from "../../model/moe/block.js";
import type { DeviceExpert } from "../../model/moe/experts.js";
import { activate, streamExperts } from "../../model/moe/experts.js";
import type { Assignment, Routing } from "../../model/moe/routing.js";
import { assignTokens, route, routeBackward } from "../../model/moe/routing.js";
import { allLogits } from "../../model/stream/routed.js";
import type { Layout } from "./layout.js";
import { viewOf, viewsOf, withAdapters, withRouterChange } from "./layout.js";

export interface ExpertsBackward {
  /** All [tokens, hidden]: the experts' input, the gradient of their output, and where that of the input is added. */
  input: Tensor;
  upstream: Tensor;
  ofInput?: Tensor;
  /** The layer's trained values, and where their gradient is added. */
  values: Tensor;
  gradient: Tensor;
  layout: Layout;
  chunkTokens: number;
  advance: Advance;
  /** May add to the gradient of the router's logits. */
  onLogits(logits: Float32Array, routing: Routing, ofLogits: Float32Array): void;
}

/** Inside a run. Gives the gradients of the gates. The expert's output is never computed: `down` only runs backward. */
function expertBackward(
  moe: MoeBlock,
  index: number,
  expert: DeviceExpert,
  { rows, gates }: Assignment,
  pass: ExpertsBackward,
): Float32Array {
  const { graph } = pass.input.engine;
  const parts = pass.layout.experts[index];
  const [x, pull, weights] = [
    gatherRows(pass.input, rows),
    gatherRows(pass.upstream, rows),
    graph.input(gates, [rows.length, 1]),
  ];
  const views = viewsOf(pass.values, parts);
  const [downA, downB] = views.down;
  const narrow = matmul(pull, downB);
  const ofNeurons = add(projectBack(pull, expert.down), matmul(narrow, downA));

  let neurons = x;
  const forward = (): Tensor => {
    neurons = mul(activate(moe, withAdapters(expert, views), x, weights), weights);
    return neurons;
  };
  const trained = [...views.gate, ...views.up];
  const [ofGates, ...others] = differentiate([weights, ...trained, ...(pass.ofInput ? [x] : [])], forward, ofNeurons);
  const ofDown = [matmul(transpose(narrow), neurons), matmul(transpose(pull), linear(neurons, downA))];
  const gradients = [...others.slice(0, trained.length), ...ofDown];
  for (const [i, part] of [...parts.gate, ...parts.up, ...parts.down].entries())
    addTo(viewOf(pass.gradient, part), gradients[i]);
  if (pass.ofInput)
    addRows(
      pass.ofInput,
      rows,
      others[trained.length],
      graph.input(
        gates.map(() => 1),
        weights.shape,
      ),
    );
  const { bias } = expert.down;
  return fetch(bias ? add(ofGates, linear(pull, reshape(toF32(bias), 1, -1))) : ofGates);
}

/** The backward pass of a layer's router and routed experts, which stream from disk as in the forward pass. */
export function expertsBackward(base: MoeLayer, pass: ExpertsBackward): Promise<void> {
  const { input, ofInput, values, layout, chunkTokens } = pass;
  const [layer, { engine }] = [withRouterChange(base, values, layout), input];
  const { moe } = layer;
  return moe.weights.use(engine, async () => {
    const logits = await allLogits(layer, input, chunkTokens);
    const routing = route(moe.router(), logits);
    const assignments = assignTokens(routing, moe.count);
    const ofGates = new Float32Array(logits.length);
    const used = range(moe.count).filter((index) => assignments[index].rows.length > 0);
    await streamExperts(engine, used, moe.bank.expert, (index, expert) => {
      for (const [start, length] of pieces(assignments[index].rows.length, chunkTokens)) {
        const rows = assignments[index].rows.subarray(start, start + length);
        const gates = assignments[index].gates.subarray(start, start + length);
        const own = engine.run(() => expertBackward(moe, index, expert, { rows, gates }, pass));
        for (let i = 0; i < length; i++) ofGates[rows[i] * moe.count + index] = own[i];
      }
      pass.advance(0);
    });

    const ofLogits = routeBackward(moe.router(), logits, ofGates);
    pass.onLogits(logits, routing, ofLogits);
    for (const [row, tokens] of pieces(input.shape[0], chunkTokens)) {
      engine.run(() => {
        const x = slice(input, 0, row, tokens);
        const pull = engine.graph.input(ofLogits.subarray(row * moe.count, (row + tokens) * moe.count), [
          tokens,
          moe.count,
        ]);
        addTo(viewOf(pass.gradient, layout.router), matmul(transpose(pull), x));
        if (ofInput) addTo(slice(ofInput, 0, row, tokens), differentiate([x], () => moe.logits(x), pull)[0]);
      });
    }
  });
}
