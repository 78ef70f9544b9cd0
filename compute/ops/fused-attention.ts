import type { Tensor } from "../engine.js";
import { expectShapes, widthOf } from "../tensor.js";
import { custom } from "./custom.js";
import { flashAttention } from "./flash-attention.js";
import { withDenseRows } from "./shape.js";

/** As in the kernel. */
const MAX_HEAD_DIM = 256;

interface Visibility {
  scale: number;
  /** For each query, in an order that never falls. Its last key is its own, and the keys end at the last query. */
  firstKey(query: number): number;
  sinks?: Tensor;
}

/**
 * Causal attention of q [queries, heads, d] on k and v [keys, key heads, d] as one operation: [queries, heads, d].
 * It has no derivative, and gives undefined unless products are in BF16.
 */
export function attendInBf16(q: Tensor, k: Tensor, v: Tensor, options: Visibility): Tensor | undefined {
  const [{ bf16, graph }, { scale, firstKey, sinks }, [queries, heads]] = [q.engine, options, q.shape];
  const onGpu = q.engine.mayRound && !q.engine.onHost;
  if (!onGpu && (!bf16 || Math.max(widthOf(k), widthOf(v)) > MAX_HEAD_DIM)) return undefined;
  const [keys, keyHeads] = k.shape;
  const fits = widthOf(q) === widthOf(k) && keys >= queries && heads % keyHeads === 0;
  expectShapes(fits && `${v.shape.slice(0, -1)}` === `${keys},${keyHeads}`, "attention", q, k, v);
  const firstKeys = new Int32Array(queries);
  for (let query = 0; query < queries; query++) firstKeys[query] = firstKey(query);
  if (!bf16) return flashAttention([q, k, v], firstKeys, scale, sinks);
  graph.work += queries * heads * keys * (widthOf(k) + widthOf(v));
  return custom(
    bf16.attention,
    [queries, heads, widthOf(v)],
    [...[q, k, v].map(withDenseRows), graph.input(firstKeys), graph.input(Float32Array.of(scale))].concat(sinks ?? []),
  );
}
