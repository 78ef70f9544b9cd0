import { pieces, range } from "../../common/arrays.js";
import type { Advance } from "../../common/progress.js";
import { addRows, fetch, gatherRows, mul, scale, slice, type Tensor } from "../../compute/index.js";
import { project } from "../device-matrix.js";
import type { MoeLayer } from "../layer.js";
import { activate, type DeviceExpert, streamExperts } from "../moe/experts.js";
import { type Assignment, assignTokens, type Routing, route } from "../moe/routing.js";
import { expectFinite, fetchSquaredNorms } from "./finite.js";

/** One expert at work on some of its tokens. */
export interface ExpertCall extends Assignment {
  index: number;
  expert: DeviceExpert;
  /** [tokens, hidden], [tokens, width] and [tokens, hidden]. The output is not yet weighted. */
  input: Tensor;
  activation: Tensor;
  output: Tensor;
  /** ‖output‖² for each token, once the run has ended. */
  squaredNorms: Float32Array;
}

/** Called inside a run, where it may add operations. What it returns is called when the run has ended. */
export type Observer = (call: ExpertCall) => () => void;

export interface RoutedRun {
  /** Both [tokens, hidden]. The experts' weighted outputs are added to `target`. */
  input: Tensor;
  target: Tensor;
  chunkTokens: number;
  /** Counts floating-point operations. */
  advance: Advance;
  observer?: Observer;
  onLogits?(logits: Float32Array, row: number): void;
  onRouting?(routing: Routing): void;
  /** Called inside a run, for the expert to use in place of the stored one. */
  adapt?(index: number, expert: DeviceExpert): DeviceExpert;
  /** Subtracts the outputs instead. */
  subtract?: boolean;
  /** To try a pruning without making it: the experts left, and for each a 1 or 0 on every neuron. */
  members?: readonly number[];
  neuronMask?(index: number): Float32Array | undefined;
}

export type Hooks = Pick<RoutedRun, "observer" | "onLogits" | "onRouting" | "adapt">;

export type RoutedLayer = Pick<MoeLayer, "index" | "moe">;

/** Calls `visit` with the router's logits for each chunk of rows, while the router is on the device. */
export function eachLogits(
  { index, moe }: RoutedLayer,
  input: Tensor,
  chunkTokens: number,
  visit: (logits: Float32Array, row: number) => void,
): Promise<void> {
  const { engine } = input;
  return moe.weights.use(engine, async () => {
    for (const [row, tokens] of pieces(input.shape[0], chunkTokens)) {
      const logits = engine.run(() => fetch(moe.logits(slice(input, 0, row, tokens))));
      expectFinite(logits, `the router of layer ${index}`);
      visit(logits, row);
    }
  });
}

/** [tokens, experts] */
export async function allLogits(layer: RoutedLayer, input: Tensor, chunkTokens: number): Promise<Float32Array> {
  const all = new Float32Array(input.shape[0] * layer.moe.count);
  await eachLogits(layer, input, chunkTokens, (logits, row) => all.set(logits, row * layer.moe.count));
  return all;
}

export async function routeRows(
  layer: RoutedLayer,
  input: Tensor,
  chunkTokens: number,
  { members, onLogits }: Pick<RoutedRun, "members" | "onLogits"> = {},
): Promise<Routing> {
  const { topK } = layer.moe.rule;
  const routing = {
    topK,
    experts: new Int32Array(input.shape[0] * topK),
    gates: new Float32Array(input.shape[0] * topK),
  };
  await eachLogits(layer, input, chunkTokens, (logits, row) => {
    onLogits?.(logits, row);
    const { experts, gates } = route(layer.moe.router(), logits, members);
    routing.experts.set(experts, row * topK);
    routing.gates.set(gates, row * topK);
  });
  return routing;
}

/** Routes every row, and runs each expert once on all of its rows. */
export async function runRouted(layer: RoutedLayer, run: RoutedRun): Promise<void> {
  const { input: inputs, target, chunkTokens, observer } = run;
  const [{ moe }, { engine }] = [layer, target];
  const routing = await routeRows(layer, inputs, chunkTokens, run);
  run.onRouting?.(routing);
  const assignments = assignTokens(routing, moe.count);
  // A calibration also tries the experts that no token chose, so that a NaN in them cannot pass unseen.
  const wanted = range(moe.count).filter((index) => observer || assignments[index].rows.length > 0);
  await streamExperts(engine, wanted, moe.bank.expert, (index, stored) => {
    const idle = assignments[index].rows.length === 0;
    const assigned = idle ? { rows: Int32Array.of(0), gates: Float32Array.of(0) } : assignments[index];
    const mask = run.neuronMask?.(index);
    for (const [start, length] of pieces(assigned.rows.length, chunkTokens)) {
      const rows = assigned.rows.subarray(start, start + length);
      const gates = assigned.gates.subarray(start, start + length);
      const { squaredNorms, record } = engine.run(() => {
        const expert = run.adapt?.(index, stored) ?? stored;
        const input = gatherRows(inputs, rows);
        const weights = engine.graph.input(gates, [length, 1]);
        const activation = activate(moe, expert, input, weights);
        const output = project(mask ? mul(activation, engine.graph.input(mask)) : activation, expert.down);
        const squaredNorms = fetchSquaredNorms(output);
        if (idle) return { squaredNorms };
        addRows(target, rows, output, run.subtract ? scale(weights, -1) : weights);
        return {
          squaredNorms,
          record: observer?.({ index, expert, rows, gates, input, activation, output, squaredNorms }),
        };
      });
      expectFinite(squaredNorms, `expert ${index} of layer ${layer.index}`);
      record?.();
      run.advance(6 * length * moe.width * moe.hidden);
    }
  });
}
