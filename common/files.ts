import type { FileHandle } from "node:fs/promises";
import { open, rename, rm } from "node:fs/promises";
import { RunError } from "./errors.js";
import { GiB } from "./units.js";

/** One call cannot move 2 GiB. */
const MAX_CALL_BYTES = GiB;

export async function readAt(file: FileHandle, path: string, into: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < into.length; ) {
    const { bytesRead } = await file.read(into, done, Math.min(into.length - done, MAX_CALL_BYTES), position + done);
    if (bytesRead === 0) throw new RunError(`${path}: the file became shorter while it was being read.`);
    done += bytesRead;
  }
}

export async function writeAt(file: FileHandle, bytes: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    done += (await file.write(bytes, done, Math.min(bytes.length - done, MAX_CALL_BYTES), position + done))
      .bytesWritten;
  }
}

/** Has `write` fill a file beside `path`, and renames it once it is on disk. So `path` is whole, or absent. */
export async function writeWhole(path: string, write: (file: FileHandle) => Promise<void>): Promise<void> {
  const partial = `${path}.part`;
  const file = await open(partial, "w");
  try {
    await write(file);
    await file.datasync();
  } catch (error) {
    await rm(partial, { force: true });
    throw error;
  } finally {
    await file.close();
  }
  await rename(partial, path);
}
