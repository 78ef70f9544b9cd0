import { accessSync, constants, existsSync, readdirSync, realpathSync, statfsSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { type Checkpoint, weightBytes } from "../checkpoint/checkpoint.js";
import { listSideFiles, RESULTS_FOLDER } from "../checkpoint/side-files.js";
import { sum } from "../common/arrays.js";
import { InputError } from "../common/errors.js";
import { isWithin } from "../common/paths.js";
import { formatBytes } from "../common/units.js";

function nearestExisting(path: string): string {
  return existsSync(path) ? path : nearestExisting(dirname(path));
}

/** Follows links, in a path whose end may not exist yet. */
export function realLocation(path: string): string {
  const existing = nearestExisting(path);
  return join(realpathSync(existing), path.slice(existing.length));
}

export function freeDiskBytes(path: string): number {
  const { bavail, bsize } = statfsSync(nearestExisting(path));
  return bavail * bsize;
}

export function outputBytesOf(checkpoint: Checkpoint): number {
  return weightBytes(checkpoint) + sum(listSideFiles(checkpoint.folder).kept.map(({ bytes }) => bytes));
}

/** A message, if the output's disk cannot hold this much. */
export function diskShortage(output: string, bytes: number): string | undefined {
  const free = freeDiskBytes(output);
  if (bytes <= free) return undefined;
  return `${output} needs ${formatBytes(bytes)} of disk, but ${formatBytes(free)} is free. Make room, or choose another disk.`;
}

export interface Destination {
  output: string;
  /** The model's folder, then every other file that the run reads. */
  inputs: readonly string[];
  overwrite: boolean;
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
  if (!existsSync(join(target, RESULTS_FOLDER, "report.json"))) {
    throw new InputError(
      `${output} is not empty, and moe-compress did not write it. Choose another folder, or empty it.`,
    );
  }
  if (!overwrite)
    throw new InputError(`${output} is not empty. Choose another folder, or pass --overwrite to replace it.`);
}
