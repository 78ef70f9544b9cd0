import type { Command } from "commander";
import { uploadModel } from "../../pipelines/upload/upload.js";
import { withListeners } from "../listeners.js";
import { print } from "../print.js";

export function addUpload(program: Command): void {
  program
    .command("upload")
    .description("send a model's folder to the Hugging Face Hub, in one commit")
    .argument("<folder>", "an output of moe-compress")
    .argument("<repo>", "user/name; it is made if it does not exist")
    .option("--public", "let everyone see it (default: private)")
    .action(async (folder: string, repo: string, flags: { public?: boolean }) => {
      const { url } = await withListeners((listeners) =>
        uploadModel(folder, repo, { ...listeners, private: !flags.public }),
      );
      print(url);
    });
}
