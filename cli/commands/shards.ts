import { resolve } from "node:path";
import type { Command } from "commander";
import { size, whole } from "../../pipelines/file/values.js";
import { mergeShards } from "../../pipelines/shards/merge-shards.js";
import { runShard } from "../../pipelines/shards/run-shard.js";
import { MAX_SHARDS } from "../../pipelines/shards/task.js";
import { checked } from "../flags.js";
import { withListeners } from "../listeners.js";
import { print } from "../print.js";

export function addShards(program: Command): void {
  program
    .command("shard")
    .description("compute one shard of a run's calibration or evaluation")
    .argument("<task>", "the folder that the run gave")
    .requiredOption("--index <n>", "which shard, from 0", checked(whole(0, MAX_SHARDS)))
    .option("--memory <size>", "the budget (default: the pipeline's, or half of this machine's)", checked(size))
    .action((folder: string, { index, memory }: { index: number; memory?: number }) =>
      withListeners((listeners) => runShard(resolve(folder), index, { ...listeners, memory })),
    );
  program
    .command("merge-shards")
    .description("check the results of all shards and add them up, for the run to go on with")
    .argument("<task>", "the folder that the run gave")
    .action(async (folder: string) => {
      await mergeShards(resolve(folder));
      print("Merged. Run the pipeline again to go on.");
    });
}
