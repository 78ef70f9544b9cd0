export function range(length: number, start = 0, step = 1): number[] {
  // Array.from is far slower, and every graph is recorded through this.
  const values = new Array<number>(Math.max(0, Math.floor(length)) || 0);
  for (let i = 0; i < values.length; i++) values[i] = start + i * step;
  return values;
}

export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

export function product(values: ArrayLike<number>): number {
  let total = 1;
  for (let i = 0; i < values.length; i++) total *= values[i];
  return total;
}

/** Unlike Math.max(...values), takes any number of values. */
export function maximum(values: Iterable<number>): number {
  let best = Number.NEGATIVE_INFINITY;
  for (const value of values) if (value > best) best = value;
  return best;
}

/** Cuts `total` into [start, length] pieces of at most `limit`, all of nearly the same length. */
export function pieces(total: number, limit: number): [number, number][] {
  const count = Math.ceil(total / limit);
  const edge = (i: number): number => Math.floor((total * i) / count);
  return range(count).map((i) => [edge(i), edge(i + 1) - edge(i)]);
}

/** The `count` candidates of highest score, best first. Ties go to the lower index. */
export function best(scores: ArrayLike<number>, count: number, candidates = range(scores.length)): number[] {
  return candidates.toSorted((a, b) => scores[b] - scores[a] || a - b).slice(0, count);
}

export function ascending(values: Iterable<number>): number[] {
  return [...values].sort((a, b) => a - b);
}

/** Whole numbers that add up to `total`, in proportion to `weights`, by largest remainder. */
export function apportion(total: number, weights: readonly number[]): number[] {
  const whole = sum(weights);
  const exact = weights.map((weight) => (total * weight) / whole);
  const counts = exact.map(Math.floor);
  const remainders = exact.map((share, i) => share - counts[i]);
  for (const i of best(remainders, total - sum(counts))) counts[i]++;
  return counts;
}

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

/** The position of the lowest value. Ties go to the first. */
export function lowest(values: ArrayLike<number>): number {
  let at = 0;
  for (let i = 1; i < values.length; i++) if (values[i] < values[at]) at = i;
  return at;
}

/** ⟨a, b⟩ / (‖a‖·‖b‖) from inner products, and 0 for a zero vector. */
export function cosine(ab: number, aa: number, bb: number): number {
  return aa > 0 && bb > 0 ? ab / Math.sqrt(aa * bb) : 0;
}

export function logAddExp(a: number, b: number): number {
  return Math.max(a, b) + Math.log1p(Math.exp(-Math.abs(a - b)));
}

export function joinFloats(parts: readonly Float32Array[]): Float32Array {
  const joined = new Float32Array(sum(parts.map(({ length }) => length)));
  let at = 0;
  for (const part of parts) {
    joined.set(part, at);
    at += part.length;
  }
  return joined;
}

/** Cuts `values`, which holds `width` entries for each token, into a view for each sequence. */
export function bySequence<T extends { subarray(start: number, end: number): T }>(
  values: T,
  sequences: readonly { length: number }[],
  width = 1,
): T[] {
  let end = 0;
  return sequences.map(({ length }) => {
    end += length * width;
    return values.subarray(end - length * width, end);
  });
}
