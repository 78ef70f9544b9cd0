import { statSync } from "node:fs";
import type { CommitOperation } from "@huggingface/hub";
import { sum } from "../common/arrays.js";
import { InputError } from "../common/errors.js";
import type { Reporter } from "../common/progress.js";
import { Connection, Refusal } from "./connection.js";
import { hubUrl, isOffline } from "./environment.js";
import { FileBlob } from "./file-blob.js";
import { parseModelId } from "./repo.js";

export interface UploadTarget {
  repo: string;
  private: boolean;
}

/** A path in the repo, and its content: new text, or a local file. */
export type UploadFile = { path: string } & ({ text: string } | { from: string });

/** Leave to upload to a repo. */
export interface Permit {
  connection: Connection & { token: string };
  private: boolean;
  exists: boolean;
}

/** Checks all that can be checked beforehand, and changes nothing on the Hub. */
export async function permitUpload(target: UploadTarget, reporter: Reporter): Promise<Permit> {
  const repo = parseModelId(target.repo);
  if (!repo || target.repo.includes("@"))
    throw new InputError(`"${target.repo}" is no name of a repo. Write it as user/name.`);
  if (isOffline()) throw new InputError(`${repo.name} cannot be uploaded while HF_HUB_OFFLINE is set. Unset it.`);
  const connection = await Connection.to(repo, reporter);
  const { token: accessToken, parameters } = connection;
  if (!accessToken)
    throw new InputError('an upload needs a token that may write. Set HF_TOKEN, or log in with "hf auth login".');
  const { whoAmI, modelInfo } = await import("@huggingface/hub");

  const me = await whoAmI({ ...parameters, accessToken });
  const role: string | undefined = me.auth.accessToken?.role;
  if (role === "read")
    throw new InputError("your Hub token may only read. Make one that may write, and set HF_TOKEN to it.");
  const owners = [me.name, ...(me.type === "user" ? (me.orgs ?? []).map(({ name }) => name) : [])];
  const [owner] = repo.name.split("/");
  // A fine-grained token does not show all the organizations that it may write to.
  if (role !== "fineGrained" && !owners.some((name) => name.toLowerCase() === owner.toLowerCase())) {
    throw new InputError(`your Hub token cannot write to "${owner}". Name a repo of ${owners.join(" or ")}.`);
  }
  const info = await modelInfo({ ...parameters, name: repo.name }).catch((error) => {
    if (!(error instanceof Refusal && error.status === 404)) throw error;
  });
  if (info && !info.private && target.private) {
    throw new InputError(
      `${repo.name} exists and is public. Choose another name, or allow that with --public or "private: false".`,
    );
  }
  if (info?.private && !target.private) reporter.note(`${repo.name} exists and is private, and stays so`);
  return { connection: connection as Permit["connection"], private: target.private, exists: Boolean(info) };
}

/** Sends the files and removes the `stale` others, in one commit. The Hub skips large files that it has already. */
export async function commitFiles(
  { connection, exists, private: hidden }: Permit,
  files: readonly UploadFile[],
  isStale: (path: string) => boolean,
): Promise<string> {
  const { commitIter, createRepo, listFiles } = await import("@huggingface/hub");
  const { parameters, reporter, repo, token: accessToken } = connection;
  if (!exists) {
    await createRepo({ ...parameters, accessToken, visibility: hidden ? "private" : "public" }).catch((error) => {
      // An attempt whose answer was lost has made it already.
      if (!(error instanceof Refusal && error.status === 409)) throw error;
    });
  }
  const contents = new Map(
    files.map((file) => [
      file.path,
      "text" in file ? new Blob([file.text]) : new FileBlob(file.from, 0, statSync(file.from).size),
    ]),
  );
  const operations: CommitOperation[] = [...contents].map(([path, content]) => ({
    operation: "addOrUpdate",
    path,
    content,
  }));
  for await (const { type, path } of listFiles({ ...parameters, recursive: true })) {
    if (type === "file" && !contents.has(path) && isStale(path)) operations.push({ operation: "delete", path });
  }

  // Each large file is read twice: to hash it, and to send it.
  const total = 2 * sum([...contents.values()].map(({ size }) => size));
  await reporter
    .phase(`Uploading to ${repo.name}`, total, async (advance) => {
      const shares = new Map<string, number>();
      const title = "Upload with moe-compress";
      // Nothing here may wait or throw: a part that failed meanwhile would become an unhandled rejection.
      for await (const event of commitIter({
        ...parameters,
        title,
        operations,
        useXet: false,
        abortSignal: reporter.signal,
      })) {
        if (event.event !== "fileProgress" || reporter.signal?.aborted) continue;
        const key = `${event.state} ${event.path}`;
        advance((event.progress - (shares.get(key) ?? 0)) * (contents.get(event.path)?.size ?? 0));
        shares.set(key, event.progress);
      }
    })
    .finally(() => reporter.throwIfCancelled());
  return `${hubUrl()}/${repo.name}`;
}
