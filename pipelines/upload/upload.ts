import { resolve } from "node:path";
import { DESCRIBING_FILES } from "../../checkpoint/checkpoint.js";
import { RESULTS_FOLDER } from "../../checkpoint/side-files.js";
import { InputError } from "../../common/errors.js";
import type { Listeners } from "../../common/progress.js";
import { Reporter } from "../../common/progress.js";
import type { UploadTarget } from "../../hub/upload.js";
import { commitFiles, permitUpload } from "../../hub/upload.js";
import { publicFiles } from "./public-files.js";

export interface UploadOptions extends Listeners {
  /** True unless it is set to false. */
  private?: boolean;
}

/** What an earlier upload may have left: weights, their index, the results and the ragged loader. */
function isStale(path: string): boolean {
  return (
    /^[^/]*\.safetensors(\.index\.json)?$|^modeling_ragged\.py$/.test(path) ||
    path.startsWith(`${RESULTS_FOLDER}/`) ||
    DESCRIBING_FILES.includes(path)
  );
}

export function refuseSourceRepo(repo: string, source: string | undefined): void {
  if (repo.replace(/^hf:\/\//, "").toLowerCase() !== source?.toLowerCase()) return;
  throw new InputError(`${repo} is the source model, which is never changed. Choose another repo.`);
}

export async function sendFolder(folder: string, target: UploadTarget, reporter: Reporter): Promise<string> {
  const permit = await permitUpload(target, reporter);
  const { files, report } = await publicFiles(folder, permit.connection.token, reporter);
  refuseSourceRepo(target.repo, report?.model.repo);
  return commitFiles(permit, files, isStale);
}

/** Uploads a model's folder in one commit, and gives the address of its page. After a failure, call it again. */
export async function uploadModel(folder: string, repo: string, options: UploadOptions = {}): Promise<{ url: string }> {
  return { url: await sendFolder(resolve(folder), { repo, private: options.private ?? true }, new Reporter(options)) };
}
