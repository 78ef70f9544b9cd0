import { randomUUID } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { copyFile, mkdir, rename, symlink, writeFile } from "node:fs/promises";
import { dirname, join, relative, sep } from "node:path";
import { sum } from "../common/arrays.js";
import { eachInParallel } from "../common/async.js";
import { diskShortage } from "../common/disk.js";
import { InputError, RunError } from "../common/errors.js";
import type { ByteSource } from "../common/files.js";
import { openFile } from "../common/files.js";
import { waitForLock } from "../common/lock.js";
import type { Advance, Reporter } from "../common/progress.js";
import type { JsonObject } from "../common/text.js";
import { formatCount } from "../common/units.js";
import { Connection } from "./connection.js";
import type { RemoteFile } from "./download.js";
import { downloadBlob, partialPath, rangeReader } from "./download.js";
import { hubCache, hubUrl, isOffline } from "./environment.js";
import type { Repo } from "./repo.js";
import { isPlainPath } from "./repo.js";
import { Unreachable } from "./retry.js";

const COMMIT = /^[0-9a-f]{40}$/;
const PARALLEL_DOWNLOADS = 4;
const MAX_FILES = 1_000_000;

interface Listing {
  connection: Connection;
  files: Map<string, RemoteFile>;
}

function sizeOnDisk(path: string): number | undefined {
  return statSync(path, { throwIfNoEntry: false })?.size;
}

function storageOf({ type, name }: Repo): string {
  return `${type}s--${name.replace("/", "--")}`;
}

/** Replaces a file in one step, so that another reader of the cache never sees a part of it. */
async function putInPlace(path: string, make: (temporary: string) => Promise<void>): Promise<void> {
  const temporary = `${path}.${randomUUID()}`;
  await mkdir(dirname(path), { recursive: true });
  await make(temporary);
  await rename(temporary, path);
}

async function list(connection: Connection): Promise<Listing & { commit: string }> {
  const { parameters, repo } = connection;
  const [{ listFiles }, { type, name, revision }] = [await import("@huggingface/hub"), repo];
  const info = await parameters.fetch(
    `${hubUrl()}/api/${type}s/${name}/revision/${encodeURIComponent(revision)}?expand=sha`,
  );
  const { sha: commit } = (await info.json().catch(() => ({}))) as JsonObject;
  const strange = (what: string): RunError =>
    new RunError(`${name}: ${hubUrl()} gave ${what}. Check HF_ENDPOINT, and any proxy.`);
  if (typeof commit !== "string" || !COMMIT.test(commit)) throw strange("no commit");
  const files = new Map<string, RemoteFile>();
  for await (const { type: kind, path, size, oid = "", lfs } of listFiles({
    ...parameters,
    revision: commit,
    recursive: true,
  })) {
    if (kind !== "file") continue;
    if (!isPlainPath(path) || !Number.isSafeInteger(size)) throw strange(`the invalid file ${JSON.stringify(path)}`);
    if (files.size === MAX_FILES)
      throw new InputError(`${name} has more than the limit of ${formatCount(MAX_FILES)} files.`);
    const url = `${hubUrl()}/${type === "dataset" ? "datasets/" : ""}${name}/resolve/${commit}/${path.split("/").map(encodeURIComponent).join("/")}`;
    files.set(path, { path, size, oid: lfs?.oid ?? oid, url });
  }
  return { connection, commit, files };
}

function cachedCommit(repo: Repo): string | undefined {
  const ref = join(hubCache(), storageOf(repo), "refs", repo.revision);
  const commit = existsSync(ref) ? readFileSync(ref, "utf8").trim() : repo.revision;
  return COMMIT.test(commit) && existsSync(join(hubCache(), storageOf(repo), "snapshots", commit)) ? commit : undefined;
}

/** One commit of a repo, in the cache that the Python tools use: blobs by hash, and a folder of links to them. */
export class Snapshot {
  readonly folder: string;

  private constructor(
    readonly repo: Repo,
    readonly commit: string,
    /** Absent when only the cache is used. */
    private readonly listing?: Listing,
  ) {
    this.folder = join(hubCache(), storageOf(repo), "snapshots", commit);
  }

  static async open(repo: Repo, reporter: Reporter): Promise<Snapshot> {
    const cached = cachedCommit(repo);
    if (isOffline()) {
      if (cached) return new Snapshot(repo, cached);
      throw new InputError(
        `${repo.name} is not in the cache at ${hubCache()}, and HF_HUB_OFFLINE is set. Unset it once.`,
      );
    }
    try {
      const { commit, ...listing } = await list(await Connection.to(repo, reporter));
      return new Snapshot(repo, commit, listing);
    } catch (error) {
      if (!(error instanceof Unreachable)) throw error;
      if (!cached) throw new InputError(`${error.message} Check the network and HF_ENDPOINT.`);
      reporter.note(`The Hub cannot be reached, so the cached copy of ${repo.name} is used`);
      return new Snapshot(repo, cached);
    }
  }

  get files(): { path: string; size: number }[] {
    if (this.listing) return [...this.listing.files.values()];
    return readdirSync(this.folder, { recursive: true, encoding: "utf8" }).flatMap((path) => {
      const info = statSync(join(this.folder, path), { throwIfNoEntry: false });
      return info?.isFile() ? [{ path: path.replaceAll(sep, "/"), size: info.size }] : [];
    });
  }

  private blobOf({ oid }: RemoteFile): string {
    return join(hubCache(), storageOf(this.repo), "blobs", oid);
  }

  private missing(paths: readonly string[]): RemoteFile[] {
    const files = paths.flatMap((path) => this.listing?.files.get(path) ?? []);
    return files.filter(({ path, size }) => sizeOnDisk(join(this.folder, path)) !== size);
  }

  /** What `download` would have to fetch. */
  missingBytes(paths: readonly string[]): number {
    const held = (blob: string): number => sizeOnDisk(blob) ?? sizeOnDisk(partialPath(blob)) ?? 0;
    return sum(this.missing(paths).map((file) => Math.max(0, file.size - held(this.blobOf(file)))));
  }

  async download(paths: readonly string[], phase = `Downloading ${this.repo.name}`): Promise<void> {
    const { listing, repo, commit } = this;
    if (!listing) return;
    const files = this.missing(paths);
    const shortage = diskShortage(hubCache(), this.missingBytes(paths));
    if (shortage) throw new InputError(`${shortage} HF_HOME sets the place of the cache.`);
    if (files.length) {
      await listing.connection.reporter.phase(phase, sum(files.map(({ size }) => size)), (advance) =>
        eachInParallel(files, PARALLEL_DOWNLOADS, (file) => this.fetchFile(listing.connection, file, advance)),
      );
    }
    if (cachedCommit(repo) === commit) return;
    await putInPlace(join(hubCache(), storageOf(repo), "refs", repo.revision), (path) => writeFile(path, commit));
  }

  private async fetchFile(connection: Connection, file: RemoteFile, advance: Advance): Promise<void> {
    if (!/^([0-9a-f]{40}|[0-9a-f]{64})$/.test(file.oid)) {
      // The Hub hides the hashes of a gated repo. Asking for a byte gives the reason.
      await rangeReader(connection, file)(new Uint8Array(1), 0);
      throw new RunError(`${this.repo.name}/${file.path}: the Hub gives no hash to check it by. Check HF_ENDPOINT.`);
    }
    const [blob, link] = [this.blobOf(file), join(this.folder, file.path)];
    const locks = join(hubCache(), ".locks", storageOf(this.repo), `${file.oid}.moe-compress`);
    await mkdir(dirname(blob), { recursive: true });
    const release = await waitForLock(locks, connection.reporter);
    try {
      if (sizeOnDisk(blob) !== file.size) await downloadBlob(connection, file, blob, advance);
    } finally {
      release();
    }
    // Windows lets few users make links.
    await putInPlace(link, (path) => symlink(relative(dirname(link), blob), path).catch(() => copyFile(blob, path)));
  }

  /** Reads from the Hub until the file has been downloaded, and from the cache afterwards. */
  async source(path: string): Promise<ByteSource> {
    const [local, [file]] = [join(this.folder, path), this.missing([path])];
    if (!file || !this.listing) return openFile(local);
    const remote = rangeReader(this.listing.connection, file);
    let cached: Promise<ByteSource> | undefined;
    return {
      name: `${this.repo.name}/${path}`,
      size: file.size,
      async read(into, position, tap) {
        cached ??= sizeOnDisk(local) === file.size ? openFile(local) : undefined;
        return cached ? (await cached).read(into, position, tap) : remote(into, position);
      },
      close: async () => (await cached)?.close(),
    };
  }
}
