import { spawnSync } from "node:child_process";
import { formatBytes, GiB } from "../common/units.js";
import { benchModel } from "./fixtures.js";
import { fastestInTurn, medianOfThree, runOurs, TooSlow } from "./measure.js";
import { hasBf16, PEERS, type PeerRun } from "./peers.js";
import type { Results } from "./results.js";

/** A peer that takes this many times as long as another cannot be the fastest, and is not run again. */
const FAR_BEHIND = 1.5;
/** At this many it is stopped. Without BF16 instructions, PyTorch's BF16 products are many times slower than F32 ones. */
const HOPELESS = 3;

/** The peer whose choice of experts ours is held against. */
const REFERENCE = "PyTorch F32";

function countDiffering(ours: number[][], theirs: number[][]): number {
  return ours.flatMap((kept, layer) => kept.filter((expert) => !theirs[layer].includes(expert))).length;
}

export async function versusPeers(results: Results): Promise<void> {
  const model = await benchModel(2);
  // This one also warms the page cache and compiles the kernel.
  runOurs(model, 1);
  const f32 = results.add("moe-compress, precision: f32 (one run)", runOurs(model, 8, { precision: "f32" }));
  const ours = results.add(
    "moe-compress",
    medianOfThree(() => runOurs(model)),
  );
  results.target("peak memory at most 1 GiB", formatBytes(ours.peakBytes), ours.peakBytes <= GiB);
  let best = { name: "no peer", seconds: Number.POSITIVE_INFINITY };
  for (const [name, prepare] of Object.entries(PEERS)) {
    const measure = prepare(model);
    if (typeof measure === "string") {
      results.target(`measured against ${name}`, measure, false);
      continue;
    }
    // What the run before left unwritten must not slow this one.
    spawnSync("sync");
    let first: PeerRun;
    try {
      first = measure(
        name === REFERENCE || best.seconds === Number.POSITIVE_INFINITY ? undefined : HOPELESS * best.seconds,
      );
    } catch (error) {
      if (!(error instanceof TooSlow)) throw error;
      results.table([
        ["Peer", "Stopped"],
        [name, error.message],
      ]);
      continue;
    }
    const { seconds, kept } =
      first.seconds > FAR_BEHIND * best.seconds
        ? results.add(`${name} (one run)`, first)
        : results.add(name, medianOfThree(measure, first));
    if (seconds < best.seconds) best = { name, seconds };
    if (name !== REFERENCE || !kept) continue;
    const [exact, rounded] = [f32, ours].map((own) => countDiffering(own.kept, kept));
    results.target("f32 keeps the experts that PyTorch F32 keeps", `${exact} differ`, exact === 0);
    results.target("bf16 keeps 98% of them", `${rounded} differ`, rounded <= 0.02 * kept.flat().length);
  }
  const ratio = best.seconds / ours.seconds;
  const least = hasBf16() ? 2 : 1;
  const name = `at least ${least}x the fastest peer, ${least === 2 ? "with" : "without"} BF16 products`;
  if (Number.isFinite(ratio)) results.target(name, `${ratio.toFixed(2)}x ${best.name}`, ratio >= least);
}

/** Linear, with a fifth to spare for a page cache that no longer holds the model. */
const SLACK = 1.2;

export async function scaling(results: Results): Promise<void> {
  const [small, deep] = [await benchModel(2), await benchModel(10)];
  const [shallowRun, deepRun] = fastestInTurn(3, [() => runOurs(small), () => runOurs(deep)]);
  const base = results.add("2 layers, 8 sequences", shallowRun);
  const larger = [
    { name: "10x the tokens", factor: 10, run: results.add("2 layers, 80 sequences", runOurs(small, 80)) },
    { name: "5x the layers", factor: 5, run: results.add("10 layers, 8 sequences", deepRun) },
  ];
  for (const { name, factor, run } of larger) {
    const growth = run.seconds / base.seconds;
    results.target(`${name}: linear time`, `${growth.toFixed(1)}x`, growth <= SLACK * factor);
    results.target(`${name}: at most 1 GiB`, formatBytes(run.peakBytes), run.peakBytes <= GiB);
  }
}

export async function quantized(results: Results): Promise<void> {
  const models = { BF16: await benchModel(2), FP8: await benchModel(2, "fp8") };
  const runs = fastestInTurn(
    3,
    Object.values(models).map((model) => () => runOurs(model)),
  );
  const [plain, fp8] = Object.keys(models).map(
    (name, i) => results.add(`${name} weights`, runs[i]).report.steps[0].seconds,
  );
  results.target("FP8 calibrates within 15% of BF16's time", `${(fp8 / plain).toFixed(2)}x`, fp8 <= 1.15 * plain);
}

/** A step that computes new weights, against one that only selects. Each is followed by a calibration of its result. */
export async function chains(results: Results): Promise<void> {
  for (const format of ["fp8", "int4"] as const) {
    const model = await benchModel(2, format);
    const firsts = ["prune", "prune-neurons"];
    const recipes = firsts.map((first) => [{ [first]: { remove: 0.25 } }, { prune: { remove: 0.25 } }]);
    const runs = fastestInTurn(
      3,
      recipes.map((steps) => () => runOurs(model, 8, { steps })),
    );
    const [selecting, narrowing] = runs.map(
      (run, i) => results.add(`${format}: ${firsts[i]}, then prune`, run).seconds,
    );
    const [name, measured] = [`${format}: prune-neurons then prune`, `${(narrowing / selecting).toFixed(2)}x`];
    if (format === "fp8")
      results.target(`${name}, at most 1.5x two prune steps`, measured, narrowing <= 1.5 * selecting);
    else
      results.table([
        ["Chain", "Against two prune steps"],
        [name, measured],
      ]);
  }
}
