import type { Tensor } from "../engine.js";
import { ggml, type Pointer, PRECISION_F32 } from "../ggml.js";
import { ELEMENT_TYPES, type ElementType, ggmlSizes, widthOf } from "../tensor.js";
import { causalMask } from "./mask.js";
import { cast, contiguous, slice, transpose } from "./shape.js";

/** `attendInBf16` on a GPU, with keys and values in F16. Undefined where the device has no kernel for such heads. */
export function flashAttention(
  [q, k, v]: Tensor[],
  firstKeys: Int32Array,
  scale: number,
  sinks?: Tensor,
): Tensor | undefined {
  const [{ engine }, [queries, heads], [from]] = [q, q.shape, firstKeys];
  const [{ graph }, keys] = [engine, k.shape[0] - from];
  const operation = (inputs: Pointer[]): Pointer => {
    const handle = ggml.flash_attn_ext(graph.context, inputs[0], inputs[1], inputs[2], inputs[3], scale, 0, 0);
    ggml.flash_attn_ext_set_prec(handle, PRECISION_F32);
    if (sinks) ggml.flash_attn_ext_add_sinks(handle, sinks.handle);
    return handle;
  };
  const blank = (type: ElementType, ...shape: number[]): Pointer =>
    ggml.new_tensor_4d(graph.context, ELEMENT_TYPES[type].id, ...ggmlSizes(shape));
  const cached = [k, v].map((x) => blank("F16", x.shape[1], keys, widthOf(x)));
  const trial = operation([blank("F32", heads, queries, widthOf(q)), ...cached, blank("F16", queries, keys)]);
  if (!ggml.backend_supports_op(engine.backend, trial)) return undefined;

  const firsts = from ? firstKeys.map((first) => first - from) : firstKeys;
  const mask = (): Tensor => cast(causalMask(engine, firsts, keys), "F16");
  const inputs = [
    transpose(contiguous(q), 0, 1),
    ...[k, v].map((x) => cast(transpose(slice(x, 0, from, keys), 0, 1), "F16")),
    graph.once(`F16 mask ${keys} ${Buffer.from(firsts.buffer).toString("latin1")}`, mask),
  ];
  return graph.record(operation(inputs.map(({ handle }) => handle)), [queries, heads, widthOf(v)]);
}
