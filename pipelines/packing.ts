import { statSync } from "node:fs";
import { join, resolve } from "node:path";
import { PACK_MANIFEST } from "../checkpoint/packed/manifest.js";
import { loadZstd } from "../checkpoint/packed/zstd.js";
import { sum } from "../common/arrays.js";
import { InputError } from "../common/errors.js";
import type { Advance, Listeners } from "../common/progress.js";
import { Reporter } from "../common/progress.js";
import { filesBelow, isPackable, packFolder } from "../deploy/pack/pack.js";
import { listUnpacking, unpackFolder } from "../deploy/pack/unpack.js";
import { isOnHub, locateModel } from "../hub/repo.js";
import { openSource } from "../model/open.js";
import { checkDestination } from "./output-folder.js";
import { buildOutput, stateKey, withOutputLock } from "./work-folder.js";

export interface PackOptions extends Listeners {
  /** Replace an earlier output of moe-compress. */
  overwrite?: boolean;
}

/** The bytes are those of whole folders. */
export interface PackResult {
  output: string;
  original_bytes: number;
  packed_bytes: number;
}

interface Conversion {
  phase: string;
  from: string;
  /** What it counts its progress in, which also bounds the disk that it takes. */
  bytes: number;
  reporter: Reporter;
  write(folder: string, advance: Advance): Promise<void>;
}

function bytesIn(folder: string): number {
  return sum(filesBelow(folder).map((path) => statSync(join(folder, path)).size));
}

async function convert(
  { phase, from, bytes, reporter, write }: Conversion,
  output: string,
  { overwrite = false }: PackOptions,
): Promise<void> {
  const destination = { output, inputs: [from], overwrite };
  checkDestination(destination);
  const stamps = filesBelow(from).map((path) => [path, statSync(join(from, path)).ctimeMs]);
  const build = { destination, key: stateKey(phase, from, stamps), diskBytes: bytes, reporter };
  await withOutputLock(output, () =>
    buildOutput(build, (folders) => reporter.phase(phase, bytes, (advance) => write(folders.output, advance))),
  );
}

/** Any folder of safetensors will do, whatever model they hold. */
async function localFolder(model: string, reporter: Reporter): Promise<string> {
  const location = locateModel(model);
  if (isOnHub(location)) {
    const source = await openSource(location, reporter);
    await source.downloadWeights().finally(source.close);
    return source.folder;
  }
  if (statSync(location, { throwIfNoEntry: false })?.isDirectory()) return location;
  throw new InputError(`${location}: there is no such folder. Name the folder that holds the model.`);
}

/** Writes a copy of a model's folder whose BF16 weights take about two thirds of the room, and loses nothing. */
export async function packModel(model: string, folder: string, options: PackOptions = {}): Promise<PackResult> {
  const [reporter, output] = [new Reporter(options), resolve(folder)];
  const from = await localFolder(model, reporter);
  const paths = filesBelow(from);
  if (paths.includes(PACK_MANIFEST)) throw new InputError(`${from} is packed already. Name a plain model.`);
  if (!paths.some(isPackable))
    throw new InputError(`${from} holds no safetensors. Name the folder that holds the model.`);
  if (!(await loadZstd()).native)
    reporter.warn("libzstd was not found, so packing is slower and the result a little larger. Install zstd.");
  const bytes = bytesIn(from);
  await convert(
    { phase: "Packing", from, bytes, reporter, write: (to, advance) => packFolder(from, to, paths, advance) },
    output,
    options,
  );
  return { output, original_bytes: bytes, packed_bytes: bytesIn(output) };
}

/** Gives back every file of a packed model, byte for byte. */
export async function unpackModel(model: string, folder: string, options: PackOptions = {}): Promise<PackResult> {
  const [reporter, output] = [new Reporter(options), resolve(folder)];
  const from = await localFolder(model, reporter);
  const files = await listUnpacking(from);
  const bytes = sum(files.map((file) => file.bytes));
  await convert(
    { phase: "Unpacking", from, bytes, reporter, write: (to, advance) => unpackFolder(from, to, files, advance) },
    output,
    options,
  );
  return { output, original_bytes: bytes, packed_bytes: bytesIn(from) };
}
