import { statSync } from "node:fs";
import { join, relative, sep } from "node:path";
import picomatch from "picomatch";
import { globSync, isDynamicPattern } from "tinyglobby";
import { sum } from "../../common/arrays.js";
import { nearestExisting } from "../../common/disk.js";
import { InputError } from "../../common/errors.js";
import type { Reporter } from "../../common/progress.js";
import { GiB } from "../../common/units.js";
import { isOnHub, parseDatasetUrl } from "../../hub/repo.js";
import { Snapshot } from "../../hub/snapshot.js";

const STRUCTURED = /\.(jsonl|ndjson|json|parquet|csv|tsv)(\.gz)?$/i;
const PLAIN = /\.(txt|md)(\.gz)?$/i;
const NOT_DATA = /(^|\/)(\.|(readme|licen[cs]e)[^/]*$|(dataset_infos?|dataset_dict|state)\.json$)/i;
const SPLIT_NAMES = { train: /(^|[^a-z])train([^a-z]|$)/i, test: /(^|[^a-z])(test|validation|valid|dev)([^a-z]|$)/i };
/** Of a dataset on the Hub, files are taken until there is this much. No sample needs more. */
const MAX_DOWNLOAD_BYTES = 2 * GiB;

export interface DataFiles {
  paths: string[];
  bytes: number;
  /** Makes the files exist, if they are on the Hub. */
  download(): Promise<void>;
}

/** A folder's data: its tables if it has any, and otherwise its text. */
function dataAmong(paths: readonly string[]): string[] {
  const candidates = paths.filter((path) => !NOT_DATA.test(path));
  const structured = candidates.filter((path) => STRUCTURED.test(path));
  return structured.length ? structured : candidates.filter((path) => PLAIN.test(path));
}

/** The folder in which a glob's fixed start ends, and the pattern below it. */
function splitGlob(location: string): { cwd: string; pattern: string } {
  const cwd = nearestExisting(location);
  return { cwd, pattern: relative(cwd, location).replaceAll(sep, "/") };
}

function localFiles(location: string): string[] {
  const info = statSync(location, { throwIfNoEntry: false });
  if (info && !info.isDirectory()) return [location];
  const { cwd, pattern } = splitGlob(location);
  if (!info && !isDynamicPattern(pattern)) {
    throw new InputError(`there is no file ${location}. Paths are relative to the pipeline's own folder.`);
  }
  const found = globSync(info ? "**" : pattern, { cwd, expandDirectories: false });
  return (info ? dataAmong(found) : found).sort().map((path) => join(cwd, path));
}

async function hubFiles(location: string, reporter: Reporter, split: keyof typeof SPLIT_NAMES): Promise<DataFiles> {
  const { repo, path } = parseDatasetUrl(location);
  const snapshot = await Snapshot.open(repo, reporter);
  const sizes = new Map(snapshot.files.map((file) => [file.path, file.size]));
  const all = [...sizes.keys()].sort();
  const below = dataAmong(all.filter((name) => !path || name.startsWith(`${path}/`)));
  const ofSplit = below.filter((name) => SPLIT_NAMES[split].test(name.slice(path.length)));
  const matches = picomatch(path || "/");
  const named = [ofSplit, below].find(({ length }) => length) ?? all.filter((name) => name === path || matches(name));
  let bytes = 0;
  const taken = named.filter((name) => {
    if (bytes >= MAX_DOWNLOAD_BYTES) return false;
    bytes += sizes.get(name) ?? 0;
    return true;
  });
  if (taken.length < named.length) {
    reporter.warn(
      `${location} is large, so only the first ${taken.length} of its ${named.length} files are used. A glob can name others.`,
    );
  }
  return { paths: taken.map((name) => join(snapshot.folder, name)), bytes, download: () => snapshot.download(taken) };
}

/**
 * `location` is a file, a folder, a glob or hf://datasets/….
 * Of a whole Hub dataset, `split` is taken if it has one.
 */
export async function findDataFiles(
  location: string,
  reporter: Reporter,
  split: keyof typeof SPLIT_NAMES = "train",
): Promise<DataFiles> {
  const local = (paths: string[]): DataFiles => ({
    paths,
    bytes: sum(paths.map((path) => statSync(path).size)),
    download: async () => {},
  });
  const files = isOnHub(location) ? await hubFiles(location, reporter, split) : local(localFiles(location));
  if (files.paths.length) return files;
  throw new InputError(`${location} holds no data files. Name JSON Lines, JSON, Parquet, CSV, TSV or text files.`);
}
