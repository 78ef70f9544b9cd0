import { createHash } from "node:crypto";
import { existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { isAbsolute, join } from "node:path";
import { sum } from "../common/arrays.js";
import { eachInParallel } from "../common/async.js";
import { InputError } from "../common/errors.js";
import type { ByteSource } from "../common/files.js";
import { openFile } from "../common/files.js";
import { isWithin } from "../common/paths.js";
import { isObject, readJsonObject } from "../common/text.js";
import { formatCount } from "../common/units.js";
import { ConfigFile } from "./config-file.js";
import { packedName } from "./packed/container.js";
import { PACK_MANIFEST, readManifest } from "./packed/manifest.js";
import { PackedFile } from "./packed/packed-file.js";
import { openSafetensors, type SafetensorsFile } from "./safetensors.js";
import { byteSize, type StoredTensor } from "./stored-tensor.js";

export const INDEX_FILE = "model.safetensors.index.json";
const SINGLE_FILE = "model.safetensors";
/** The files that say where the tensors are, and what they mean. */
export const DESCRIBING_FILES = ["config.json", INDEX_FILE, PACK_MANIFEST];
const PARALLEL_HEADERS = 8;
/** The largest published models have about 210,000. */
const MAX_TENSORS = 2_000_000;

/** A config and tensors. A step makes a new one from views of the old; only the writer moves bytes. */
export interface Checkpoint {
  /** Where the tokenizer and the other side files are. */
  readonly folder: string;
  readonly config: ConfigFile;
  readonly tensors: ReadonlyMap<string, StoredTensor>;
  /** Changes whenever the files do. Absent once a step has made a new checkpoint. */
  readonly revision?: string;
  /** Whether its tensors are read from packed files. */
  readonly packed?: boolean;
}

export interface OpenCheckpoint extends Checkpoint {
  /** The files that hold the tensors, relative to the folder. */
  readonly shards: readonly string[];
  close(): Promise<void>;
}

/** Where a checkpoint's shards are. Its config and index are always in its folder. */
export interface Shards {
  has(path: string): boolean;
  list(): string[];
  open(path: string): Promise<ByteSource>;
  /** Absent if the files themselves must tell. */
  revision?: string;
}

function shardsIn(folder: string): Shards {
  return {
    has: (path) => existsSync(join(folder, path)),
    list: () => readdirSync(folder),
    open: (path) => openFile(join(folder, path)),
  };
}

/** Shows a packed folder's shards as the originals. */
function unpacking(place: Shards): Shards {
  return {
    ...place,
    has: (path) => place.has(packedName(path)),
    open: async (path) => PackedFile.open(await place.open(packedName(path))),
  };
}

export function weightBytes({ tensors }: Checkpoint): number {
  return sum([...tensors.values()].map(byteSize));
}

/** The shard of each tensor. */
async function readIndex(folder: string, place: Shards): Promise<Map<string, string>> {
  const path = join(folder, INDEX_FILE);
  const { weight_map: map } = await readJsonObject(path);
  if (!isObject(map)) throw new InputError(`${path}: there is no "weight_map". Download the file again.`);
  const index = new Map(Object.entries(map));
  for (const shard of new Set(index.values())) {
    if (typeof shard !== "string" || isAbsolute(shard) || !isWithin(join(folder, shard), folder)) {
      throw new InputError(`${path}: ${JSON.stringify(shard)} is not a file in the model's folder. Mend the index.`);
    }
    if (!place.has(shard)) {
      throw new InputError(`${join(folder, shard)}: this shard is missing, though the index lists it. Download it.`);
    }
  }
  return index as Map<string, string>;
}

function noWeights(folder: string, files: string[]): InputError {
  if (files.some((file) => file.endsWith(".safetensors"))) {
    return new InputError(`${folder}: there are shards, but no ${INDEX_FILE}. Download it.`);
  }
  const other = files.find((file) => /\.(bin|gguf|pth?)$/.test(file));
  const remedy = other ? `${other} is in another format: use a safetensors release.` : "Download the weights.";
  return new InputError(`${folder}: there is no ${SINGLE_FILE} and no ${INDEX_FILE}. ${remedy}`);
}

/** Hashing the weights would take as long as a pass, so the files' places, sizes and times stand for them. */
function revisionOf(folder: string, config: ConfigFile, shards: readonly string[]): string {
  const hash = createHash("sha256").update(config.text);
  for (const path of shards.map((shard) => realpathSync(join(folder, shard)))) {
    const { size, mtimeNs, ctimeNs } = statSync(path, { bigint: true });
    hash.update(`${path} ${size} ${mtimeNs} ${ctimeNs}`);
  }
  return hash.digest("hex");
}

/** Reads the config and the headers, and no weights. */
export async function openCheckpoint(folder: string, stored = shardsIn(folder)): Promise<OpenCheckpoint> {
  if (!existsSync(folder) || !statSync(folder).isDirectory()) {
    throw new InputError(`${folder}: there is no such folder. Name the folder that holds the model's config.json.`);
  }
  const config = await ConfigFile.read(join(folder, "config.json"));
  const packed = stored.has(PACK_MANIFEST);
  if (packed) await readManifest(folder);
  const place = packed ? unpacking(stored) : stored;
  // Like transformers, take the single file where there is also an index.
  const single = place.has(SINGLE_FILE);
  if (!single && !place.has(INDEX_FILE)) throw noWeights(folder, place.list());
  const index = single ? undefined : await readIndex(folder, place);
  const shards = index ? [...new Set(index.values())].sort() : [SINGLE_FILE];

  const files = new Map<string, SafetensorsFile>();
  const close = async (): Promise<void> => void (await Promise.all([...files.values()].map((file) => file.close())));
  const tensors = new Map<string, StoredTensor>();
  try {
    await eachInParallel(shards, PARALLEL_HEADERS, async (shard) => {
      files.set(shard, await openSafetensors(await place.open(shard)));
      if (sum([...files.values()].map((file) => file.tensors.size)) > MAX_TENSORS) {
        throw new InputError(`${folder}: more than the limit of ${formatCount(MAX_TENSORS)} tensors. Check the model.`);
      }
    });
    for (const shard of shards) {
      for (const [name, tensor] of files.get(shard)?.tensors ?? [])
        if ((index?.get(name) ?? shard) === shard) tensors.set(name, tensor);
    }
    for (const [name, shard] of index ?? []) {
      if (tensors.has(name)) continue;
      throw new InputError(
        `${join(folder, shard)}: "${name}" is not here, though the index says so. Download it again.`,
      );
    }
  } catch (error) {
    await close();
    throw error;
  }
  const names = packed ? shards.map(packedName) : shards;
  return {
    folder,
    config,
    tensors,
    packed,
    shards: names,
    close,
    revision: place.revision ?? revisionOf(folder, config, names),
  };
}
