import { randomUUID } from "node:crypto";
import { type FileHandle, open, rm } from "node:fs/promises";
import { join } from "node:path";
import { readAt, writeAt } from "../common/files.js";
import { MiB } from "../common/units.js";
import { byteSize, type StoredTensor } from "./stored-tensor.js";

const COPY_BYTES = 4 * MiB;

/** A scratch file for tensors that took work to make. */
export class TensorStore {
  private readonly path: string;
  private file: Promise<FileHandle> | undefined;
  private buffer: Uint8Array | undefined;
  private length = 0;

  constructor(folder: string) {
    this.path = join(folder, `tensors-${randomUUID()}`);
  }

  /** Gives a copy that no longer depends on what `tensor` was computed from. Call it for one tensor at a time. */
  async keep(tensor: StoredTensor): Promise<StoredTensor> {
    const [start, size] = [this.length, byteSize(tensor)];
    this.length += size;
    this.file ??= open(this.path, "wx+");
    this.buffer ??= new Uint8Array(COPY_BYTES);
    const file = await this.file;
    for (let offset = 0; offset < size; offset += COPY_BYTES) {
      const window = this.buffer.subarray(0, Math.min(COPY_BYTES, size - offset));
      await tensor.read(window, offset);
      await writeAt(file, window, start + offset);
    }
    return inFile(tensor.dtype, tensor.shape, file, this.path, start);
  }

  async close(): Promise<void> {
    await (await this.file?.catch(() => undefined))?.close();
    await rm(this.path, { force: true });
  }
}

/** Apart from `keep`, so that the result's closure holds nothing of the source. */
function inFile(
  dtype: StoredTensor["dtype"],
  shape: readonly number[],
  file: FileHandle,
  path: string,
  start: number,
): StoredTensor {
  return { dtype, shape, read: (into, offset) => readAt(file, path, into, start + offset) };
}
