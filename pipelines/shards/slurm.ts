import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { writeFile } from "node:fs/promises";
import { userInfo } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { codeOf, InputError, messageOf, RunError } from "../../common/errors.js";
import type { Reporter } from "../../common/progress.js";
import type { Launcher } from "./supervise.js";
import { shardCommand, shardEnvironment } from "./supervise.js";

/** The controller serves a whole cluster, so it is asked less and less often. */
const POLL = { firstMs: 500, growth: 1.15, longestMs: 30_000 };
/** With the longest pause, about ten minutes. */
const MAX_SILENT_POLLS = 30;

/** One word for a POSIX shell, whatever it holds. */
export function shellWord(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

async function slurm(command: string, args: string[], cwd?: string): Promise<string> {
  try {
    // These variables would change what squeue and scancel see.
    const env = Object.fromEntries(
      Object.entries(shardEnvironment()).filter(([name]) => !/^(SQUEUE|SCANCEL)_/.test(name)),
    );
    return (await promisify(execFile)(command, args, { cwd, env })).stdout;
  } catch (error) {
    if (codeOf(error) === "ENOENT")
      throw new InputError(`${command} was not found. Run this on a node of a Slurm cluster.`);
    throw new RunError(`${command} failed: ${(error as { stderr?: string }).stderr?.trim() || messageOf(error)}.`);
  }
}

/** Has Slurm check the options, and submits nothing. */
export async function checkSlurm(options: readonly string[]): Promise<void> {
  await slurm("sbatch", [...options, "--test-only", "--wrap=true"]).catch((error) => {
    throw error instanceof RunError ? new InputError(`${error.message} Check "sbatch".`) : error;
  });
}

/** A job array. Its name comes from the task's folder, which is how a later run finds it again. */
export function slurmLauncher(folder: string, options: readonly string[], reporter: Reporter): Launcher {
  const name = `moe-compress-${createHash("sha256").update(folder).digest("hex").slice(0, 16)}`;
  const ours = [`--name=${name}`, `--user=${userInfo().uid}`];
  let pauseMs = POLL.firstMs;
  const pause = async (): Promise<void> => {
    await sleep(pauseMs, undefined, { signal: reporter.signal }).catch(() => {});
    pauseMs = Math.min(POLL.longestMs, pauseMs * POLL.growth);
  };
  return {
    pause,
    async active() {
      for (let polls = 1; ; polls++) {
        try {
          const listed = await slurm("squeue", [...ours, "--all", "--array", "--noheader", "--format=%K"]);
          return new Set(listed.split(/\s+/).filter(Boolean).map(Number));
        } catch (error) {
          reporter.throwIfCancelled();
          // A busy controller often fails to answer, and its jobs run on.
          if (error instanceof InputError || polls === MAX_SILENT_POLLS) throw error;
          await pause();
        }
      }
    },
    async start(shards) {
      const script = join(folder, "job.sh");
      // The script opens its own log, since --output would read a "%" in the path as a pattern.
      const log = `${shellWord(join(folder, "shard-"))}"$SLURM_ARRAY_TASK_ID".log`;
      await writeFile(
        script,
        `#!/bin/sh\nexec ${shardCommand(folder).map(shellWord).join(" ")} --index "$SLURM_ARRAY_TASK_ID" >>${log} 2>&1\n`,
      );
      const args = [
        "--output=/dev/null",
        ...options,
        "--parsable",
        `--job-name=${name}`,
        `--array=${shards.join(",")}`,
        script,
      ];
      const [job] = (await slurm("sbatch", args, folder)).trim().split(";");
      reporter.note(
        `Submitted ${shards.length === 1 ? `shard ${shards[0]}` : `${shards.length} shards`} as Slurm job ${job}`,
      );
      pauseMs = POLL.firstMs;
    },
    async cancel() {
      await slurm("scancel", ours).catch((error) => reporter.warn(`${messageOf(error)} Run "scancel --name=${name}".`));
    },
  };
}
