export { threadCount } from "../kernel/threads.js";
export { Adam, type AdamSettings, adamStep } from "./adam.js";
export { holdsBlocks } from "./device-limits.js";
export {
  chooseDevice,
  DEVICE_CHOICES,
  type Device,
  type DeviceChoice,
  deviceRemedy,
  listDevices,
  peersOf,
} from "./devices.js";
export { Engine, PRECISIONS, type Precision, type Tensor } from "./engine.js";
export { differentiate } from "./gradients.js";
export { invertFactorInPlace, invertInPlace } from "./inverse.js";
export { clear, download, downloadInto, drain, fill, Scope, upload, withScope } from "./memory.js";
export { geglu, squaredRelu, tanh } from "./ops/activations.js";
export { deltaRuleSavedActivations, gatedDeltaRule, pattern } from "./ops/delta-rule.js";
export {
  abs,
  add,
  addTo,
  clamp,
  clampedSwiglu,
  div,
  exp,
  log,
  mul,
  rowSum,
  scale,
  sigmoid,
  silu,
  softplus,
  sub,
  swiglu,
} from "./ops/elementwise.js";
export { attendInBf16 } from "./ops/fused-attention.js";
export { causalMask, prefixMask, selectionMask, topColumns } from "./ops/mask.js";
export { linear, matmul } from "./ops/matmul.js";
export { layerNorm, type Rotation, rmsNorm, rotate, softmax } from "./ops/neural.js";
export { preciseLinear, preciseMatmul } from "./ops/precise.js";
export { linearQuantized, matmulQuantized, type QuantizedMatrix } from "./ops/quantized.js";
export {
  addRows,
  columnSquareSums,
  gatherRows,
  maxPool,
  pickColumns,
  pickComputedColumns,
  rowArgmax,
  rowDot,
  rowPeak,
} from "./ops/rows.js";
export { unscaled } from "./ops/scaled.js";
export {
  aligned,
  assign,
  cast,
  concat,
  contiguous,
  fetch,
  fetchIndices,
  reshape,
  slice,
  split,
  toF32,
  transpose,
  zeros,
} from "./ops/shape.js";
export { peakMemoryBytes, releaseFreedMemory } from "./process-memory.js";
export { measureSpeed } from "./speed.js";
export { STAGING_BYTES } from "./staging.js";
export { isTracing, traced, untraced } from "./tape.js";
export { type ElementType, widthOf } from "./tensor.js";
