import { product, range, sum } from "../../common/arrays.js";
import { isBlockType } from "../../kernel/block-types.js";
import type { Tensor } from "../engine.js";
import { ggml } from "../ggml.js";
import { traced } from "../tape.js";
import {
  denseStrides,
  ELEMENT_TYPES,
  type ElementType,
  expectShapes,
  ggmlSizes,
  isDense,
  type Shape,
  sameShape,
} from "../tensor.js";

/** The last axis of a view must be dense. */
function view(x: Tensor, shape: Shape, strides: Shape, offset: number): Tensor {
  const { graph } = x.engine;
  const { bytes } = ELEMENT_TYPES[x.type];
  const sizes = ggmlSizes(shape);
  const last = strides.length - 1;
  const row = last > 0 ? strides[last - 1] : strides[last] * sizes[0];
  const plane = last > 1 ? strides[last - 2] : row * sizes[1];
  const block = last > 2 ? strides[last - 3] : plane * sizes[2];
  const handle = ggml.view_4d(
    graph.context,
    x.handle,
    ...sizes,
    row * bytes,
    plane * bytes,
    block * bytes,
    offset * bytes,
  );
  return graph.record(handle, shape, x.type, { strides, base: x.base ?? x });
}

function copy(x: Tensor): Tensor {
  const { graph } = x.engine;
  return traced(graph.record(ggml.cont(graph.context, x.handle), x.shape, x.type), [[x, (g) => g]]);
}

export function contiguous(x: Tensor): Tensor {
  return isDense(x) && x.strides.at(-1) === 1 ? x : copy(x);
}

/** Dense, and no view. Some of Vulkan's operations abort on a view whose start is not aligned. */
export function aligned(x: Tensor): Tensor {
  return x.engine.onHost || !x.base ? contiguous(x) : copy(x);
}

/** Also along axes of length 1, where a stride means nothing. CUDA's products abort if a single row has an odd one. */
export function withDenseStrides(x: Tensor): Tensor {
  return sameShape(x.strides, denseStrides(x.shape)) ? x : copy(x);
}

/** Tiles `x` to `shape`. It has no derivative. */
export function repeatTo(x: Tensor, ...shape: number[]): Tensor {
  const { graph } = x.engine;
  return sameShape(shape, x.shape)
    ? x
    : graph.record(ggml.repeat_4d(graph.context, x.handle, ...ggmlSizes(shape)), shape);
}

/** Most operations take any strides but the last. */
export function withDenseRows(x: Tensor): Tensor {
  return x.strides.at(-1) === 1 ? x : contiguous(x);
}

export function cast(x: Tensor, type: ElementType): Tensor {
  if (x.type === type) return x;
  const { graph } = x.engine;
  return graph.record(ggml.cast(graph.context, x.handle, ELEMENT_TYPES[type].id), x.shape, type);
}

export function toF32(x: Tensor): Tensor {
  if (!isBlockType(x.type)) return cast(x, "F32");
  // Every backend dequantizes the rows that it gathers, but few can cast blocks.
  const [{ graph }, [rows]] = [x.engine, x.shape];
  expectShapes(x.shape.length === 2 && isDense(x), "dequantizing", x);
  const all = graph.once(`rows ${rows}`, () => graph.input(new Int32Array(rows).map((_, row) => row)));
  return graph.record(ggml.get_rows(graph.context, x.handle, all.handle), x.shape);
}

/** One length may be -1, for whatever is left. */
export function reshape(x: Tensor, ...lengths: number[]): Tensor {
  const shape = lengths.map((length) => (length < 0 ? product(x.shape) / -product(lengths) : length));
  if (!shape.every(Number.isInteger) || product(shape) !== product(x.shape))
    expectShapes(false, `reshape to [${lengths}]`, x);
  return traced(view(contiguous(x), shape, denseStrides(shape), 0), [[x, (g) => reshape(g, ...x.shape)]]);
}

/** Shared within a run, so it must not be written to. */
export function zeros({ engine }: Tensor, ...shape: number[]): Tensor {
  return engine.graph.once(`zeros ${shape}`, () => engine.graph.input(new Float32Array(product(shape)), shape));
}

/** A view of `length` entries along `axis`. */
export function slice(x: Tensor, axis: number, start: number, length: number): Tensor {
  const whole = x.shape.at(axis) ?? 0;
  expectShapes(start >= 0 && length > 0 && start + length <= whole, `slice ${start}+${length} of axis ${axis}`, x);
  if (length === whole) return x;
  const source = withDenseRows(x);
  return traced(view(source, x.shape.with(axis, length), source.strides, start * (source.strides.at(axis) ?? 0)), [
    [x, (g) => g, (total) => slice(total, axis, start, length)],
  ]);
}

/** Views of consecutive parts of the last axis. */
export function split(x: Tensor, ...lengths: number[]): Tensor[] {
  return lengths.map((length, i) => slice(x, -1, sum(lengths.slice(0, i)), length));
}

/** A view with two axes swapped: by default, the last two. */
export function transpose(x: Tensor, first = x.shape.length - 2, second = x.shape.length - 1): Tensor {
  const { graph } = x.engine;
  const swap = (values: Shape, i: number, j: number): Shape => values.with(i, values[j]).with(j, values[i]);
  const last = x.shape.length - 1;
  const [a, b, c, d] = swap(range(4), last - first, last - second);
  const handle = ggml.permute(graph.context, x.handle, a, b, c, d);
  const strides = swap(x.strides, first, second);
  const swapped = graph.record(handle, swap(x.shape, first, second), x.type, { strides, base: x.base ?? x });
  return traced(swapped, [[x, (g) => transpose(g, first, second)]]);
}

/** Copies `values` into `target`, which may be a view of a lasting tensor. */
export function assign(target: Tensor, values: Tensor): void {
  expectShapes(product(target.shape) === product(values.shape), "assign", target, values);
  const { graph } = target.engine;
  graph.record(ggml.cpy(graph.context, values.handle, target.handle), target.shape, target.type);
}

export function concat(parts: readonly Tensor[], axis = 0): Tensor {
  if (parts.length === 1) return parts[0];
  const lengths = parts.map(({ shape }) => shape.at(axis) ?? 0);
  const whole = parts[0].engine.graph.empty(parts[0].shape.with(axis, sum(lengths)));
  let start = 0;
  parts.forEach((part, i) => {
    assign(slice(whole, axis, start, lengths[i]), part);
    start += lengths[i];
  });
  return traced(
    whole,
    parts.map((part, i) => [part, (g) => slice(g, axis, sum(lengths.slice(0, i)), lengths[i])]),
  );
}

/** The array holds the values once the run has ended. */
export function fetch(x: Tensor, values: Float32Array = new Float32Array(product(x.shape))): Float32Array {
  expectShapes(values.length === product(x.shape), `fetch into ${values.length} values`, x);
  x.engine.graph.output(contiguous(toF32(x)), values);
  return values;
}

export function fetchIndices(x: Tensor): Int32Array {
  expectShapes(x.type === "I32" && isDense(x), "fetchIndices", x);
  const values = new Int32Array(product(x.shape));
  x.engine.graph.output(x, values);
  return values;
}
