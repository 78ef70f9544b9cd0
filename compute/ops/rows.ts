import { range } from "../../common/arrays.js";
import type { Tensor } from "../engine.js";
import { ggml } from "../ggml.js";
import { traced } from "../tape.js";
import { expectShapes, sameShape, widthOf } from "../tensor.js";
import { custom } from "./custom.js";
import { abs, add, mul, rowSum } from "./elementwise.js";
import { matmul } from "./matmul.js";
import { contiguous, reshape, transpose, withDenseRows } from "./shape.js";

function rowIndices(x: Tensor, rows: Int32Array): Tensor {
  const height = x.shape[0];
  // Negative if any row is, or lies past the last.
  let signs = 0;
  for (let i = 0; i < rows.length; i++) signs |= rows[i] | (height - 1 - rows[i]);
  expectShapes(x.shape.length === 2 && rows.length > 0 && signs >= 0, "these row numbers", x);
  return x.engine.graph.input(rows);
}

function rowsAt(x: Tensor, indices: Tensor): Tensor {
  const { graph } = x.engine;
  const handle = ggml.get_rows(graph.context, withDenseRows(x).handle, indices.handle);
  return traced(graph.record(handle, [indices.shape[0], widthOf(x)]), [[x]]);
}

/** x[rows], as F32. */
export function gatherRows(x: Tensor, rows: Int32Array): Tensor {
  return rowsAt(x, rowIndices(x, rows));
}

/** target[rows] += weights · values, in place. The rows are distinct, and `weights` is [rows, 1]. */
export function addRows(target: Tensor, rows: Int32Array, values: Tensor, weights: Tensor): void {
  const fits = sameShape(values.shape, [rows.length, widthOf(target)]) && sameShape(weights.shape, [rows.length, 1]);
  expectShapes(fits && target.strides[1] === 1, "addRows", target, values, weights);
  const { graph, kernel } = target.engine;
  const indices = rowIndices(target, rows);
  if (kernel) {
    custom(kernel.addRows, [1], [target, indices, withDenseRows(values), weights]);
    return;
  }
  const sums = add(rowsAt(target, indices), mul(values, weights));
  graph.record(ggml.set_rows(graph.context, target.handle, sums.handle, indices.handle), target.shape);
}

/** ⟨a[r], b[r]⟩ for each row: [rows, 1]. */
export function rowDot(a: Tensor, b: Tensor): Tensor {
  expectShapes(
    a.shape.length === 2 && sameShape(a.shape, b.shape) && a.type === "F32" && b.type === "F32",
    "rowDot",
    a,
    b,
  );
  const { kernel, graph } = a.engine;
  if (!kernel) return rowSum(mul(a, b));
  graph.work += 8 * a.shape[0] * a.shape[1];
  return custom(kernel.rowDot, [a.shape[0], 1], [withDenseRows(a), withDenseRows(b)]);
}

/** The column of each row's largest value: I32 [rows]. */
export function rowArgmax(x: Tensor): Tensor {
  expectShapes(x.shape.length === 2 && x.type === "F32", "rowArgmax", x);
  const { graph } = x.engine;
  return graph.record(ggml.argmax(graph.context, contiguous(x).handle), [x.shape[0]], "I32");
}

/** The largest of each run of `size` columns: […, columns / size]. It has no derivative. */
export function maxPool(x: Tensor, size: number): Tensor {
  const [{ graph }, columns, MAX] = [x.engine, x.shape[x.shape.length - 1], 0];
  expectShapes(x.type === "F32" && columns % size === 0, "maxPool", x);
  const handle = ggml.pool_2d(graph.context, contiguous(x).handle, MAX, size, 1, size, 1, 0, 0);
  return graph.record(handle, x.shape.with(-1, columns / size));
}

/** x[r, columns[r]] for each row: [rows, 1]. */
export function pickColumns(x: Tensor, columns: Int32Array): Tensor {
  const flat = Int32Array.from(range(columns.length), (row) => row * widthOf(x) + columns[row]);
  return gatherRows(reshape(x, -1, 1), flat);
}

/** x[r, columns[r]], where `columns` comes from `rowArgmax`: [rows, 1]. */
export function pickComputedColumns(x: Tensor, columns: Tensor): Tensor {
  const [rows] = x.shape;
  expectShapes(columns.type === "I32" && `${columns.shape}` === `${rows}`, "pickComputedColumns", x, columns);
  const { graph } = x.engine;
  const handle = ggml.get_rows(graph.context, reshape(x, rows, -1, 1).handle, reshape(columns, rows, 1).handle);
  return reshape(graph.record(handle, [rows, 1, 1]), rows, 1);
}

/** The largest magnitude in each row: [rows, 1]. */
export function rowPeak(x: Tensor): Tensor {
  expectShapes(x.shape.length === 2 && x.type === "F32", "rowPeak", x);
  const { kernel } = x.engine;
  if (kernel) return custom(kernel.rowPeak, [x.shape[0], 1], [withDenseRows(x)]);
  const magnitudes = abs(x);
  return pickComputedColumns(magnitudes, rowArgmax(magnitudes));
}

/** Σ x[r, c]² over the rows: [1, columns]. */
export function columnSquareSums(x: Tensor): Tensor {
  const [{ kernel, graph }, [rows], squares] = [x.engine, x.shape, mul(x, x)];
  if (kernel) return matmul(graph.input(new Float32Array(rows).fill(1), [1, rows]), squares);
  // A GPU's product would round the squares to F16.
  return reshape(rowSum(contiguous(transpose(squares))), 1, -1);
}
