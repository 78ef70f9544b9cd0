import { fastestRun } from "../common/trial.js";
import type { Engine } from "./engine.js";
import { Scope, upload } from "./memory.js";
import { linear } from "./ops/matmul.js";

const BF16_ONE = 0x3f80;
const TRIAL_MS = 200;

/** Floating-point operations per second on an expert-sized product, as the best of a short trial. */
export function measureSpeed(engine: Engine, [rows, depth, columns] = [512, 2048, 768]): number {
  const scope = new Scope(engine);
  try {
    const x = scope.from(new Float32Array(rows * depth).fill(0.5), [rows, depth]);
    const w = scope.allocate([columns, depth], "BF16");
    upload(w, new Uint16Array(columns * depth).fill(BF16_ONE));
    return (2 * rows * depth * columns) / fastestRun(() => engine.run(() => linear(x, w)), TRIAL_MS);
  } finally {
    scope.free();
  }
}
