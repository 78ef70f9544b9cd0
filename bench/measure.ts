import { spawnSync } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { codeOf } from "../common/errors.js";
import { GiB } from "../common/units.js";
import { packagePath } from "../io/paths.js";
import type { Report } from "../report/report.js";
import { BENCH_FOLDER, benchRows, SEQ_LEN } from "./fixtures.js";

export const OUTPUT = join(BENCH_FOLDER, "output");

export interface Measurement {
  /** Of the whole process. */
  seconds: number;
  peakBytes: number;
  kept: number[][];
}

export class TooSlow extends Error {}

/** Past `mostSeconds`, it stops the program and throws `TooSlow`. */
export function timed<T>(program: string, args: string[], mostSeconds?: number): { seconds: number; result: T } {
  rmSync(OUTPUT, { recursive: true, force: true });
  const [start, timeout] = [performance.now(), mostSeconds && Math.ceil(1000 * mostSeconds)];
  const { status, stdout, stderr, error } = spawnSync(program, args, { encoding: "utf8", maxBuffer: GiB, timeout });
  const seconds = (performance.now() - start) / 1000;
  rmSync(OUTPUT, { recursive: true, force: true });
  if (codeOf(error) === "ETIMEDOUT") throw new TooSlow(`over ${seconds.toFixed(0)} s`);
  if (status !== 0) throw new Error(`${program} ${args.join(" ")} failed:\n${stderr}`);
  return { seconds, result: JSON.parse(stdout) as T };
}

/** Writes a pipeline, and gives the arguments that make Node run it. */
export function commandFor(model: string, sequences: number, changes: object): string[] {
  const calibration = { data: benchRows(sequences), samples: "all", seq_len: SEQ_LEN, pack: false, cache: false };
  const steps = [{ prune: { method: "reap", remove: 0.5 } }];
  const file = join(BENCH_FOLDER, "pipeline.yaml");
  writeFileSync(
    file,
    JSON.stringify({
      model,
      output: OUTPUT,
      device: "cpu",
      memory: "1GiB",
      calibration,
      steps,
      eval: false,
      ...changes,
    }),
  );
  return [packagePath("dist", "cli", "main.js"), "run", file, "--json"];
}

export function runOurs(model: string, sequences = 8, changes: object = {}): Measurement & { report: Report } {
  const { seconds, result: report } = timed<Report>(process.execPath, commandFor(model, sequences, changes));
  return {
    seconds,
    report,
    peakBytes: report.run.peak_memory_bytes,
    kept: report.steps[0].layers.map(({ kept }) => kept),
  };
}

/** The fastest of each, taking turns, so that a machine whose speed drifts favours none. The first round warms the page cache. */
export function fastestInTurn<T extends { seconds: number }>(runs: number, measures: (() => T)[]): T[] {
  const rounds = Array.from({ length: runs }, () => measures.map((measure) => measure()));
  return measures.map((_, i) => rounds.map((round) => round[i]).sort((a, b) => a.seconds - b.seconds)[0]);
}

export function medianOfThree<T extends { seconds: number }>(measure: () => T, first = measure()): T {
  return [first, measure(), measure()].sort((a, b) => a.seconds - b.seconds)[1];
}
