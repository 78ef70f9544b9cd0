import { existsSync, readdirSync, readFileSync } from "node:fs";
import { basename } from "node:path";
import { range, sum } from "../../common/arrays.js";
import { RunError } from "../../common/errors.js";
import { packagePath } from "../../common/paths.js";
import type { Reporter } from "../../common/progress.js";
import { shardPaths } from "./task.js";

/** Attempts in a row that get no further. */
const MAX_FAILURES = 3;
const LOG_TAIL_CHARACTERS = 400;

/** Something that runs shards, and decides when. */
export interface Launcher {
  /** The shards that run or wait to. */
  active(): Promise<Set<number>>;
  start(shards: number[]): Promise<void>;
  cancel(): Promise<void>;
  /** Ends when it is time to look again. */
  pause(): Promise<void>;
}

/** The command of a shard, but for its index. */
export function shardCommand(folder: string): string[] {
  return [process.execPath, packagePath("dist", "cli", "main.js"), "shard", folder];
}

/** A shard reads only local files. Slurm would also write its environment to disk. */
export function shardEnvironment(): NodeJS.ProcessEnv {
  const { HF_TOKEN: _token, HUGGING_FACE_HUB_TOKEN: _olderName, ...rest } = process.env;
  return rest;
}

function textOf(path: string): string {
  return existsSync(path) ? readFileSync(path, "utf8") : "";
}

function givenUp(folder: string, shard: number): RunError {
  const { log } = shardPaths(folder, shard);
  const last = textOf(log).trim().split("\n").at(-1)?.slice(-LOG_TAIL_CHARACTERS);
  const said = last
    ? `${log} ends with "${last}"`
    : `It wrote nothing: check that every node sees ${folder} and ${process.execPath}`;
  return new RunError(
    `Shard ${shard} failed ${MAX_FAILURES} times without getting further. ${said}. Mend that, and run again to go on.`,
  );
}

/** Starts every shard that has no result and is not active, until all have one. */
export function supervise(
  folder: string,
  shards: number,
  launcher: Launcher,
  phase: string,
  reporter: Reporter,
): Promise<void> {
  const attempts = range(shards).map(() => ({ started: false, failures: 0, reached: 0 }));
  const progressOf = (shard: number): number => Number(textOf(shardPaths(folder, shard).progress)) || 0;
  const unfinished = (): number[] => {
    // Listing the folder makes a network file system look again.
    const names = new Set(readdirSync(folder));
    return range(shards).filter((shard) => !names.has(basename(shardPaths(folder, shard).result)));
  };
  const noteFailure = (shard: number): void => {
    const attempt = attempts[shard];
    attempt.failures = progressOf(shard) > attempt.reached ? 1 : attempt.failures + 1;
    attempt.reached = Math.max(attempt.reached, progressOf(shard));
    if (attempt.failures >= MAX_FAILURES) throw givenUp(folder, shard);
    reporter.note(`Shard ${shard} ended early, and is started again`);
  };

  return reporter.phase(phase, shards, async (advance) => {
    try {
      for (let shown = 0; ; await launcher.pause()) {
        // In this order, a shard that ends between the two looks is not taken for failed.
        const [active, open] = [await launcher.active(), unfinished()];
        const done = shards - open.length + sum(open.map(progressOf));
        advance(Math.max(0, done - shown));
        shown = Math.max(shown, done);
        if (open.length === 0) return;
        const idle = open.filter((shard) => !active.has(shard));
        for (const shard of idle) if (attempts[shard].started) noteFailure(shard);
        if (idle.length) await launcher.start(idle);
        for (const shard of open) attempts[shard].started = true;
      }
    } catch (error) {
      await launcher.cancel();
      throw error;
    }
  });
}
