import { sum } from "../../common/arrays.js";
import { gatherRows, reshape, rowSum, type Tensor, traced, transpose, untraced } from "../../compute/index.js";

/** Consecutive tokens of one sequence. A batch's rows are its segments, one after another. */
export interface Segment {
  /** The position of the first token. */
  start: number;
  length: number;
  /** The length of the whole sequence. */
  total: number;
  /** Keys and values, or a recurrent state, from earlier segments. Absent when the segment is the whole sequence. */
  kvCache?: Tensor[];
  /** What the mixer looked up for these tokens. */
  embeddings?: Float32Array;
}

/** The sublayer in which tokens see each other: attention, MLA or linear attention. */
export interface TokenMixer {
  /** [tokens, hidden] to [tokens, hidden]. It may read and assign the `carried` columns of the residual state. */
  forward(x: Tensor, segments: readonly Segment[], carried?: Tensor): Tensor;

  /** For a mixer with a table on disk: reads what the tokens of a sequence need, from `start` on. */
  lookUp?(ids: ArrayLike<number>, start: number): Promise<Float32Array>;
  /** For a sequence of up to `capacity` tokens. The KV cache starts as zeros. */
  kvCacheShapes(capacity: number): number[][];
  /** Whether its matrices stay floats in compressed-tensors. */
  unquantized?: boolean;
  /** The length of its sliding window. */
  window?: number;
  /** The values that a runtime caches, where that is less than those shapes. */
  servedCacheValues?(context: number): number;
  /** An upper bound on the F32 values alive at once, for `tokens` of sequences as long as `context`. */
  scratch(tokens: number, context: number): number;
  /** The same for its backward pass on whole sequences. */
  backwardScratch(tokens: number, context: number): number;
  /** Operations per token beyond those of the weight matrices, as a mean over a sequence. */
  flops(context: number): number;
}

export type MixerCosts = Omit<TokenMixer, "forward">;

/** The segments, with what the mixer looks up for them. Each has its sequence's ids, up to its own end at least. */
export async function lookedUp(
  mixer: TokenMixer | undefined,
  segments: Segment[],
  sequences: readonly Int32Array[],
): Promise<Segment[]> {
  if (!mixer?.lookUp) return segments;
  const all: Segment[] = [];
  for (const [i, segment] of segments.entries()) {
    const { start, length } = segment;
    all.push({ ...segment, embeddings: await mixer.lookUp(sequences[i].subarray(0, start + length), start) });
  }
  return all;
}

/** Calls `visit` with each segment, its first row in the batch, and its place there. */
export function mapSegments<T>(
  segments: readonly Segment[],
  visit: (segment: Segment, row: number, index: number) => T,
): T[] {
  let row = 0;
  return segments.map((segment, index) => {
    row += segment.length;
    return visit(segment, row - segment.length, index);
  });
}

/** Each row of x [rows, width], `times` in a row. */
export function repeatRows(x: Tensor, times: number): Tensor {
  if (times === 1) return x;
  const rows = new Int32Array(x.shape[0] * times).map((_, row) => Math.floor(row / times));
  const sumOfRepeats = (g: Tensor): Tensor => reshape(rowSum(transpose(reshape(g, x.shape[0], times, -1))), ...x.shape);
  return traced(
    untraced(x, () => gatherRows(x, rows)),
    [[x, sumOfRepeats]],
  );
}

export function positionsOf(segments: readonly Segment[]): Int32Array {
  const positions = new Int32Array(sum(segments.map(({ length }) => length)));
  mapSegments(segments, ({ start, length }, row) => {
    for (let i = 0; i < length; i++) positions[row + i] = start + i;
  });
  return positions;
}
