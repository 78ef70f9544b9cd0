import { accessSync, constants, existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { type Checkpoint, weightBytes } from "../checkpoint/checkpoint.js";
import { PACK_MANIFEST } from "../checkpoint/packed/manifest.js";
import { listSideFiles, RESULTS_FOLDER } from "../checkpoint/side-files.js";
import { sum } from "../common/arrays.js";
import { nearestExisting } from "../common/disk.js";
import { InputError } from "../common/errors.js";
import { isWithin } from "../common/paths.js";
import { repoOfFolder } from "../hub/repo.js";

/** Follows links, in a path whose end may not exist yet. */
export function realLocation(path: string): string {
  const existing = nearestExisting(path);
  return join(realpathSync(existing), path.slice(existing.length));
}

export function outputBytesOf(checkpoint: Checkpoint): number {
  return weightBytes(checkpoint) + sum(listSideFiles(checkpoint.folder).kept.map(({ bytes }) => bytes));
}

export interface Destination {
  output: string;
  /** The model's folder, then every other file that the run reads. */
  inputs: readonly string[];
  overwrite: boolean;
}

/** A folder that holds a clone's or a download's own files is the user's, even if we once wrote its model. */
function isOurs(folder: string): boolean {
  const has = (...parts: string[]): boolean => existsSync(join(folder, ...parts));
  return (has(RESULTS_FOLDER, "report.json") || has(PACK_MANIFEST)) && !has(".git") && !repoOfFolder(folder);
}

export function checkDestination({ output, inputs, overwrite }: Destination): void {
  const target = realLocation(output);
  const [model] = inputs;
  if (isWithin(target, realLocation(model))) {
    throw new InputError(`${output} is within the source model, which is never changed. Choose a folder outside it.`);
  }
  const inside = inputs.find((input) => isWithin(realLocation(input), target));
  if (inside) throw new InputError(`${output} holds ${inside}, which the run reads. Choose another folder.`);
  const parent = nearestExisting(dirname(target));
  const obstacle = [target, parent].find((path) => existsSync(path) && !statSync(path).isDirectory());
  if (obstacle) throw new InputError(`${obstacle} is a file, not a folder. Choose another path.`);
  try {
    accessSync(parent, constants.W_OK);
  } catch {
    throw new InputError(`${parent} cannot be written to. Choose another folder.`);
  }
  if (!existsSync(target) || readdirSync(target).length === 0) return;
  if (!isOurs(target)) {
    throw new InputError(
      `${output} is not empty, and moe-compress did not write it. Choose another folder, or empty it.`,
    );
  }
  if (!overwrite)
    throw new InputError(`${output} is not empty. Choose another folder, or pass --overwrite to replace it.`);
}
