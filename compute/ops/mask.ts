import { product } from "../../common/arrays.js";
import type { Engine, Tensor } from "../engine.js";
import { ggml } from "../ggml.js";
import { expectShapes, widthOf } from "../tensor.js";
import { abs, add, mapped, scale, sub } from "./elementwise.js";
import { contiguous, repeatTo, reshape, slice, zeros } from "./shape.js";

/** A smaller mask is uploaded sooner than it is computed. */
const LEAST_COMPUTED = 2 ** 14;
/** Infinity would make 0 · ∞ of what is visible. In F16 this becomes it. */
const HIDDEN = -1e30;

/**
 * [queries, keys], to be added to attention's scores. The keys end at the last query, and each query sees those from its
 * `firstKeys` to its own.
 */
export function causalMask({ graph, onHost }: Engine, firstKeys: ArrayLike<number>, keys: number): Tensor {
  const queries = firstKeys.length;
  const end = (query: number): number => keys - queries + query + 1;
  if (onHost || queries * keys < LEAST_COMPUTED) {
    const mask = new Float32Array(queries * keys).fill(Number.NEGATIVE_INFINITY);
    for (let query = 0; query < queries; query++)
      mask.fill(0, query * keys + firstKeys[query], query * keys + end(query));
    return graph.input(mask, [queries, keys]);
  }
  // A key is hidden if it lies further from the middle of the visible ones than half their number.
  const spans = new Float32Array(2 * queries);
  for (let query = 0; query < queries; query++) {
    spans[query] = (firstKeys[query] + end(query) - 1) / 2;
    spans[queries + query] = (end(query) - firstKeys[query]) / 2;
  }
  const both = graph.input(spans, [2 * queries, 1]);
  const [middle, reach] = [0, queries].map((start) => slice(both, 0, start, queries));
  const row = graph.record(ggml.arange(graph.context, 0, keys, 1), [keys]);
  return scale(mapped(sub(abs(sub(repeatTo(row, queries, keys), middle)), reach), ggml.step), HIDDEN);
}

/** [rows, columns]: 0 in each row's first `counts` columns, and hidden in the others. */
export function prefixMask({ graph }: Engine, counts: readonly number[], columns: number): Tensor {
  const ends = graph.input(
    Float32Array.from(counts, (count) => count - 0.5),
    [counts.length, 1],
  );
  const row = graph.record(ggml.arange(graph.context, 0, columns, 1), [columns]);
  return scale(mapped(sub(repeatTo(row, counts.length, columns), ends), ggml.step), HIDDEN);
}

/** The columns of the `top` highest scores among each row's first `counts`, in any order: I32 […, rows, top]. */
export function topColumns(scores: Tensor, counts: readonly number[], top: number): Tensor {
  const {
    engine,
    engine: { graph },
  } = scores;
  expectShapes(top > 0 && top <= widthOf(scores), `the top ${top}`, scores);
  const competing = add(contiguous(scores), prefixMask(engine, counts, widthOf(scores)));
  return graph.record(ggml.top_k(graph.context, competing.handle, top), scores.shape.with(-1, top), "I32");
}

/**
 * […, rows, columns], in which a block is `blockSize` columns. It hides each row's first `counts` blocks, but for those
 * in `chosen`, which is I32 […, rows, top].
 */
export function selectionMask(chosen: Tensor, counts: readonly number[], blockSize: number, columns: number): Tensor {
  const {
    engine,
    engine: { graph },
  } = chosen;
  const [leading, blocks] = [chosen.shape.slice(0, -1), Math.ceil(columns / blockSize)];
  expectShapes(chosen.type === "I32" && leading.at(-1) === counts.length, "selectionMask", chosen);
  const rows = product(leading);
  const hidden = repeatTo(scale(prefixMask(engine, counts, blocks), -1, HIDDEN), ...leading, blocks);
  const operands = [
    reshape(hidden, rows, blocks, 1),
    repeatTo(zeros(chosen, 1), rows, widthOf(chosen), 1),
    reshape(chosen, rows, -1),
  ];
  const [target, values, indices] = operands.map(({ handle }) => handle);
  const byBlock = graph.record(ggml.set_rows(graph.context, target, values, indices), [rows, blocks, 1]);
  return slice(reshape(repeatTo(byBlock, rows, blocks, blockSize), ...leading, -1), -1, 0, columns);
}
