export { Adam, type AdamSettings, adamStep } from "./adam.js";
export { DEVICE_CHOICES, type DeviceChoice, deviceRemedy, listDevices } from "./devices.js";
export { Engine } from "./engine.js";
export { differentiate } from "./gradients.js";
export { invertInPlace } from "./inverse.js";
export { clear, download, downloadInto, drain, fill, Scope, upload, withScope } from "./memory.js";
export { type CodedMatrix, linearCoded, matmulCoded } from "./ops/coded.js";
export { deltaRuleTrail, gatedDeltaRule } from "./ops/delta-rule.js";
export {
  abs,
  add,
  addTo,
  clamp,
  clampedSwiglu,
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
export { linear, matmul } from "./ops/matmul.js";
export { layerNorm, type Rotation, rmsNorm, rotate, softmax } from "./ops/neural.js";
export { addRows, gatherRows, pickColumns, pickComputedColumns, rowArgmax, rowDot, rowPeak } from "./ops/rows.js";
export {
  assign,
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
export { releaseFreedMemory } from "./process-memory.js";
export { measureSpeed } from "./speed.js";
export { isTracing, traced, untraced } from "./tape.js";
export { type ElementType, type Tensor, widthOf } from "./tensor.js";
export { threadCount } from "./threads.js";
