import koffi from "koffi";
import { loadKernel } from "./load.js";
import { threadCount } from "./threads.js";

/** Starting a thread costs about as much as copying this many bytes. */
const BYTES_PER_THREAD = 2 ** 19;

const bound = new Map<string, (job: object, items: number, threads: number) => void>();

type Job = Record<"from" | "to", ArrayBufferView>;

/**
 * Runs a job of the C kernel in native threads, or gives false without a compiler. The fields must stand in the order of
 * the C struct. `effort` is how many times as long as a copy it takes.
 */
export function runNativeJob<Own extends Job>(name: string, items: number, job: Own, effort = 1): boolean {
  const kernel = loadKernel();
  if (job.to.byteLength === 0) return true;
  if (typeof kernel === "string") return false;
  if (!bound.has(name)) {
    const fields = Object.entries(job).map(([key, value]) => [key, typeof value === "number" ? "int64_t" : "void *"]);
    const struct = koffi.pointer(koffi.struct(Object.fromEntries(fields)));
    const parallel = kernel.library.func("moe_parallel", "void", ["void *", struct, "int64_t", "int"]);
    const address = koffi.address(kernel.library.symbol(`moe_${name}`));
    bound.set(name, (...all) => parallel(address, ...all));
  }
  const useful = Math.min(items, Math.ceil((effort * (job.from.byteLength + job.to.byteLength)) / BYTES_PER_THREAD));
  bound.get(name)?.(job, items, useful > 1 ? Math.min(threadCount(), useful) : useful);
  return true;
}

/** The same with a form in JavaScript to fall back on. Gives the job's `to`. */
export function runJob<Own extends Job>(
  name: string,
  items: number,
  job: Own,
  withoutCompiler: (job: Own) => void,
  effort = 1,
): Own["to"] {
  if (!runNativeJob(name, items, job, effort)) withoutCompiler(job);
  return job.to;
}
