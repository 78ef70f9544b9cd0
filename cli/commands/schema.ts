import type { Command } from "commander";
import { pipelineJsonSchema } from "../../pipelines/file/json-schema.js";
import { printJson } from "../print.js";

export function addSchema(program: Command): void {
  program
    .command("schema")
    .description("print the JSON Schema of pipelines, for editors")
    .action(() => printJson(pipelineJsonSchema()));
}
