#!/usr/bin/env node
import { Command, CommanderError } from "commander";
import { codeOf, InputError, messageOf } from "../common/errors.js";
import { packageVersion } from "../common/paths.js";
import { printable } from "../common/table.js";
import { addApply } from "./commands/apply.js";
import { addDemo } from "./commands/demo.js";
import { addDevices } from "./commands/devices.js";
import { addDiff } from "./commands/diff.js";
import { addEval } from "./commands/eval.js";
import { addGenerate } from "./commands/generate.js";
import { addInit } from "./commands/init.js";
import { addInspect } from "./commands/inspect.js";
import { addPacking } from "./commands/pack.js";
import { addRun } from "./commands/run.js";
import { addSchema } from "./commands/schema.js";
import { addShards } from "./commands/shards.js";
import { addUpload } from "./commands/upload.js";
import { Interrupted } from "./listeners.js";

const EXIT = { done: 0, failure: 1, badInput: 2 };

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.badInput;
  if (error instanceof Interrupted) {
    process.stderr.write(`${error.message}\n`);
    return error.exitCode;
  }
  const message =
    codeOf(error) === "ENOSPC" ? "The disk is full. Make room, and run the same command again." : messageOf(error);
  const stack = process.env.MOE_COMPRESS_DEBUG && error instanceof Error ? `${error.stack}\n` : "";
  process.stderr.write(`Error: ${printable(message)}\n${stack}`);
  return error instanceof InputError ? EXIT.badInput : EXIT.failure;
}

// A reader such as `head` may close the pipe early.
for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error) => {
    if (codeOf(error) !== "EPIPE") throw error;
  });
}

const program = new Command("moe-compress")
  .description("Make a Mixture-of-Experts checkpoint smaller, and report what was lost.")
  .version(packageVersion())
  .exitOverride();
for (const add of [
  addRun,
  addEval,
  addGenerate,
  addDiff,
  addApply,
  addUpload,
  addPacking,
  addShards,
  addDemo,
  addInit,
  addInspect,
  addDevices,
  addSchema,
])
  add(program);

try {
  await program.parseAsync();
} catch (error) {
  process.exitCode = report(error);
}
