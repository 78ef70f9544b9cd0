import { runJob } from "./jobs.js";

/** The columns of each row's `count` largest values, best first: [rows, count]. Undefined without a compiler. */
export function nativeTopK(from: Float32Array, columns: number, count: number): Int32Array | undefined {
  const rows = from.length / columns;
  let compiled = true;
  const withoutCompiler = (): void => {
    compiled = false;
  };
  const best = runJob("top_k", rows, { from, to: new Int32Array(rows * count), columns, count }, withoutCompiler);
  return compiled ? best : undefined;
}
