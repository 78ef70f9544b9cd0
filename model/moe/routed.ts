import { pieces, range } from "../../common/arrays.js";
import type { Advance } from "../../common/progress.js";
import { addRows, type Engine, fetch, gatherRows, mul, scale, slice, type Tensor } from "../../compute/index.js";
import type { MoeLayer } from "../layer.js";
import { expectFinite, fetchSquaredNorms } from "../stream/finite.js";
import { project } from "../weights/device-matrix.js";
import { activate, type DeviceExpert, streamExperts } from "./experts.js";
import { type Assignment, assignTokens, emptyRouting, type Routing, route } from "./routing.js";

export type RoutedLayer = Pick<MoeLayer, "index" | "moe">;

/** What a layer's router and experts get: a row of the lasting tensor `x` for each token id. */
export interface MoeInput {
  x: Tensor;
  ids: Int32Array;
}

/** Brings the `wanted` experts to the device, one or a few at a time. */
export type ExpertSource = (
  wanted: readonly number[],
  visit: (group: [index: number, expert: DeviceExpert][]) => void,
  routing: Routing,
) => Promise<void>;

/** Weights in training, in place of the stored ones. Both are called inside a run. */
export interface Adaptation {
  router(stored: Tensor): Tensor;
  expert(index: number, stored: DeviceExpert): DeviceExpert;
}

/** One expert and some of its tokens, from number `start` on. `weights` is the gates on the device, [tokens, 1]. */
export interface Dispatch extends Assignment {
  index: number;
  expert: DeviceExpert;
  start: number;
  input: Tensor;
  weights: Tensor;
}

export interface ExpertCall extends Dispatch {
  /** [tokens, width] and [tokens, hidden]. The output is not yet weighted. */
  activation: Tensor;
  output: Tensor;
  /** ‖output‖² for each token, once the run has ended. */
  squaredNorms: Float32Array;
}

/** Called inside a run, where it may add operations. What it returns is called when the run has ended. */
export type Observer = (call: ExpertCall) => (() => void) | undefined;

export interface Schedule {
  input: MoeInput;
  chunkTokens: number;
  /** Counts floating-point operations. */
  advance?: Advance;
  /** From disk by default. */
  source?: ExpertSource;
  adaptation?: Adaptation;
  /** Also tries the experts that no token chose, so that a NaN in them cannot pass unseen. */
  triesIdle?: boolean;
  /** Leaves it to the caller to look for NaN. No observer is called then. */
  unchecked?: boolean;
}

export interface RoutedRun extends Schedule {
  /** The experts' weighted outputs are added to its first columns, or with `subtract` taken from them. */
  target: Tensor;
  subtract?: boolean;
  observer?: Observer;
  onLogits?(logits: Float32Array, row: number): void;
  onRouting?(routing: Routing): void;
  /** To try a pruning without making it: the experts left, and for each a 1 or 0 on every neuron. */
  members?: readonly number[];
  neuronMask?(index: number): Float32Array | undefined;
}

export type Hooks = Pick<RoutedRun, "observer" | "triesIdle" | "onLogits" | "onRouting" | "adaptation">;

/** Routes every row. Logits go to `onLogits` a chunk at a time, in memory that the next chunk overwrites. */
export function routeRows(
  { index, moe }: RoutedLayer,
  { input: { x, ids }, chunkTokens, adaptation, unchecked, members, onLogits }: Omit<RoutedRun, "target">,
): Promise<Routing> {
  const [{ engine }, { topK }] = [x, moe.rule];
  const routing = emptyRouting(ids.length, topK);
  const routeChunks = async ({ buffer, byteOffset }: Uint8Array): Promise<Routing> => {
    for (const [row, tokens] of pieces(ids.length, chunkTokens)) {
      const [logits, slots] = [
        new Float32Array(buffer, byteOffset, tokens * moe.count),
        [row * topK, (row + tokens) * topK],
      ];
      engine.run(() => fetch(moe.logits(slice(x, 0, row, tokens), adaptation?.router(moe.routerMatrix())), logits));
      if (!unchecked) expectFinite(logits, `the router of layer ${index}`);
      onLogits?.(logits, row);
      const own = { topK, experts: routing.experts.subarray(...slots), gates: routing.gates.subarray(...slots) };
      route(moe.router(), logits, ids.subarray(row, row + tokens), members, own);
    }
    return routing;
  };
  const chunkBytes = 4 * Math.min(ids.length, chunkTokens) * moe.count;
  return moe.weights.use(engine, () => engine.hostMemory.lend(chunkBytes, routeChunks));
}

/** The same, and all the logits: [tokens, experts]. */
export async function routeWithLogits(layer: RoutedLayer, schedule: Schedule): Promise<[Routing, Float32Array]> {
  const all = new Float32Array(schedule.input.ids.length * layer.moe.count);
  const onLogits = (logits: Float32Array, row: number): void => all.set(logits, row * layer.moe.count);
  return [await routeRows(layer, { ...schedule, onLogits }), all];
}

export function fromDisk({ moe }: RoutedLayer, engine: Engine): ExpertSource {
  return (wanted, visit) => streamExperts(engine, wanted, moe.bank.expert, (index, expert) => visit([[index, expert]]));
}

/**
 * Sorts the tokens by expert, so that each expert comes to the device once. `record` is called inside a run of up to
 * `chunkTokens` rows, and what it returns is called after it. An idle expert gets row 0, with a gate of 0.
 */
export function dispatch(
  layer: RoutedLayer,
  routing: Routing,
  { input: { x }, chunkTokens, source = fromDisk(layer, x.engine), adaptation, triesIdle, advance }: Schedule,
  record: (call: Dispatch, idle: boolean) => (() => void) | undefined,
): Promise<void> {
  const [{ moe }, { engine }] = [layer, x];
  const assignments = assignTokens(routing, moe.count);
  const wanted = range(moe.count).filter((index) => triesIdle || assignments[index].rows.length > 0);
  const visit: Parameters<ExpertSource>[1] = (group) => {
    const pending: (() => ReturnType<typeof record>)[] = [];
    let tokens = 0;
    const flush = (): void => {
      for (const afterRun of engine.run(() => pending.splice(0).map((build) => build()))) afterRun?.();
      advance?.(tokens * moe.expertFlops);
      tokens = 0;
    };
    for (const [index, stored] of group) {
      const idle = assignments[index].rows.length === 0;
      const own = idle ? { rows: Int32Array.of(0), gates: Float32Array.of(0) } : assignments[index];
      for (const [start, length] of pieces(own.rows.length, chunkTokens)) {
        if (tokens + length > chunkTokens) flush();
        tokens += length;
        const [rows, gates] = [own.rows.subarray(start, start + length), own.gates.subarray(start, start + length)];
        pending.push(() => {
          const expert = adaptation?.expert(index, stored) ?? stored;
          const [input, weights] = [gatherRows(moe.expertInput(x), rows), engine.graph.input(gates, [length, 1])];
          return record({ index, expert, start, rows, gates, input, weights }, idle);
        });
      }
    }
    flush();
  };
  return source(wanted, visit, routing);
}

/** target += Σ gate · expert(input). Without a `routing`, it routes the rows first. */
export async function runRouted(layer: RoutedLayer, run: RoutedRun, given?: Routing): Promise<void> {
  const [{ moe }, routing] = [layer, given ?? (await routeRows(layer, run))];
  run.onRouting?.(routing);
  await dispatch(layer, routing, run, (call, idle) => {
    const { index, expert, rows, input, weights } = call;
    const [activation, mask] = [activate(moe.activation, expert, input, weights), run.neuronMask?.(index)];
    const output = project(mask ? mul(activation, input.engine.graph.input(mask)) : activation, expert.down);
    if (!idle) addRows(slice(run.target, 1, 0, moe.hidden), rows, output, run.subtract ? scale(weights, -1) : weights);
    if (run.unchecked) return undefined;
    const squaredNorms = fetchSquaredNorms(output);
    const afterRun = idle ? undefined : run.observer?.({ ...call, activation, output, squaredNorms });
    return () => {
      expectFinite(squaredNorms, `expert ${index} of layer ${layer.index}`);
      afterRun?.();
    };
  });
}
