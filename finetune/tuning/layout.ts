import { product, range } from "../../common/arrays.js";
import type { Random } from "../../common/random.js";
import type { Tensor } from "../../compute/index.js";
import { add, linear, reshape, slice } from "../../compute/index.js";
import type { MoeLayer } from "../../model/layer.js";
import type { Expert } from "../../model/moe/bank.js";
import { MATRIX_NAMES, mapMatrices } from "../../model/moe/bank.js";
import type { MoeBlock } from "../../model/moe/block.js";
import type { DeviceExpert } from "../../model/moe/experts.js";
import type { TuningOptions } from "./options.js";

/** GPUs bind a view only at such offsets. */
const ALIGNMENT = 64;
/** A layer's values are held as rows of this length, which threads can share out. */
export const ROW_VALUES = 1024;

/** One trained matrix within a layer's values. */
export interface Part {
  offset: number;
  shape: [number, number];
}

/** Where a layer's trained changes lie. A matrix has [A, B] and changes by B·A, or has the whole change as one part. */
export interface Layout {
  router: Part;
  experts: Expert<Part[]>[];
  size: number;
}

export function layoutOf(moe: MoeBlock, { rank, gate }: Pick<TuningOptions, "rank" | "gate">): Layout {
  let end = 0;
  const next = (...shape: Part["shape"]): Part => {
    const offset = Math.ceil(end / ALIGNMENT) * ALIGNMENT;
    end = offset + product(shape);
    return { offset, shape };
  };
  const router = next(moe.count, moe.hidden);
  const experts = range(moe.count).map((index) => {
    const expert = moe.bank.expert(index);
    return mapMatrices((name) => {
      const { outputs, inputs } = expert[name];
      return name === "gate" && gate === "full" ? [next(outputs, inputs)] : [next(rank, inputs), next(outputs, rank)];
    });
  });
  return { router, experts, size: Math.ceil(end / ROW_VALUES) * ROW_VALUES };
}

/** Every change starts at zero: only the A matrices are random, within ±1/√inputs. */
export function initialValues({ experts, size }: Layout, random: Random): Float32Array {
  const values = new Float32Array(size);
  for (const name of MATRIX_NAMES) {
    const factors = experts.flatMap((expert) => (expert[name].length === 2 ? [expert[name][0]] : []));
    // Experts see different tokens, so they can start alike.
    const draws = new Float32Array(Math.max(0, ...factors.map(({ shape }) => product(shape)))).map(
      () => 2 * random() - 1,
    );
    for (const { offset, shape } of factors) {
      for (let i = 0; i < shape[0] * shape[1]; i++) values[offset + i] = draws[i] / Math.sqrt(shape[1]);
    }
  }
  return values;
}

/** Inside a run: a part of a layer's values, or of their gradient. */
export function viewOf(values: Tensor, { offset, shape }: Part): Tensor {
  return reshape(slice(reshape(values, -1), 0, offset, product(shape)), ...shape);
}

export function viewsOf(values: Tensor, parts: Expert<Part[]>): Expert<Tensor[]> {
  return mapMatrices((name) => parts[name].map((part) => viewOf(values, part)));
}

export function withAdapters(expert: DeviceExpert, views: Expert<Tensor[]>): DeviceExpert {
  return mapMatrices((name) => ({ ...expert[name], adapter: views[name] }));
}

/** The layer with its router's change. Its experts get theirs through `withAdapters`. */
export function withRouterChange(layer: MoeLayer, values: Tensor, { router }: Layout): MoeLayer {
  const logits = (x: Tensor): Tensor => add(layer.moe.logits(x), linear(x, viewOf(values, router)));
  return { ...layer, moe: { ...layer.moe, logits } };
}
