import { loadKernel } from "../kernel/load.js";
import { decode } from "./decode.js";
import { locality, training } from "./finetune.js";
import { fitting } from "./fit.js";
import { fullSize, largeDryRun } from "./full-size.js";
import { methods } from "./methods.js";
import { packedOffloading, packing } from "./packing.js";
import { chains, quantized, scaling, versusPeers } from "./prune.js";
import { quantizing } from "./quantize.js";
import { Results } from "./results.js";
import { repair, search } from "./steps.js";

/** `full-size` needs the most disk, so it comes before the other large models are written. Those with no bound come last. */
const SUITES: Record<string, (results: Results) => Promise<void>> = {
  "dry-run": largeDryRun,
  training,
  decode,
  "full-size": fullSize,
  pytorch: versusPeers,
  scaling,
  fp8: quantized,
  chains,
  search,
  repair,
  packing,
  quantize: quantizing,
  fit: fitting,
  offloading: packedOffloading,
  locality,
  methods,
};

const asked = process.argv.slice(2);
if (asked.some((name) => !Object.hasOwn(SUITES, name))) {
  process.stderr.write(`Name any of these suites, or none to run all: ${Object.keys(SUITES).join(", ")}\n`);
  process.exit(2);
}
// It is compiled once for a machine, which is no part of any job.
loadKernel();
const results = new Results();
for (const name of asked.length ? asked : Object.keys(SUITES)) await SUITES[name](results);
results.print();
