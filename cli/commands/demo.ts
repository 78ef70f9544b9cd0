import { resolve } from "node:path";
import type { Command } from "commander";
import { packagePath } from "../../common/paths.js";
import { runPipeline } from "../../pipelines/run.js";
import { withListeners } from "../listeners.js";
import { printResult } from "../print-report.js";

export function addDemo(program: Command): void {
  program
    .command("demo")
    .description("prune the tiny model that ships with the package, offline")
    .option("--output <folder>", "where to write; an earlier output there is replaced", "moe-compress-demo")
    .action(async ({ output }: { output: string }) => {
      const options = { set: [`output=${JSON.stringify(resolve(output))}`], overwrite: true };
      const pipeline = packagePath("examples", "demo.yaml");
      printResult(await withListeners((listeners) => runPipeline(pipeline, { ...listeners, ...options })));
    });
}
