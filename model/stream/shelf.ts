import { randomUUID } from "node:crypto";
import { type FileHandle, open, rm } from "node:fs/promises";
import { join } from "node:path";
import type { StoredTensor } from "../../checkpoint/stored-tensor.js";
import { product } from "../../common/arrays.js";
import { readAt, writeAt } from "../../common/files.js";
import { downloadInto, drain, fill, Scope, type Tensor } from "../../compute/index.js";
import type { Workspace } from "./workspace.js";

/** An F32 tensor on a shelf. Its values are undefined until written. */
export interface Item {
  readonly shape: readonly number[];
  resident?: Tensor;
  offset: number;
  saved: boolean;
}

/** Keeps tensors on the device as far as an allowance goes, and the rest in a file. */
export class Shelf {
  private readonly lasting: Scope;
  private readonly borrowed: Scope;
  private readonly path: string;
  private file: FileHandle | undefined;
  private fileBytes = 0;

  constructor(
    { engine, scratchFolder }: Workspace,
    private allowance: number,
  ) {
    [this.lasting, this.borrowed] = [new Scope(engine), new Scope(engine)];
    this.path = join(scratchFolder, `shelf-${randomUUID()}`);
  }

  add(...shape: number[]): Item {
    const bytes = 4 * product(shape);
    const item = { shape, offset: this.fileBytes, saved: false };
    if (bytes > this.allowance) {
      this.fileBytes += bytes;
      return item;
    }
    this.allowance -= bytes;
    return { ...item, resident: this.lasting.allocate(shape) };
  }

  /** Has `items` on the device during `work`, and saves those of them that it `changes`. Calls cannot overlap. */
  async use<T>(
    items: readonly Item[],
    changes: readonly Item[],
    work: (tensors: Tensor[]) => T | Promise<T>,
  ): Promise<T> {
    this.borrowed.recycle();
    const tensors = items.map(({ resident, shape }) => resident ?? this.borrowed.allocate(shape));
    const spilled = items.flatMap((item, i) => (item.resident ? [] : [{ item, tensor: tensors[i] }]));
    if (spilled.length === 0) return work(tensors);
    this.file ??= await open(this.path, "wx+");
    const { file, path } = this;
    for (const { item, tensor } of spilled)
      if (item.saved) await fill(tensor, (bytes, at) => readAt(file, path, bytes, item.offset + at));
    const result = await work(tensors);
    for (const { item, tensor } of spilled.filter((entry) => changes.includes(entry.item))) {
      await drain(tensor, (bytes, at) => writeAt(file, bytes, item.offset + at));
      item.saved = true;
    }
    return result;
  }

  /** A view of an item's values, which must have been written. */
  asStored({ shape, resident, offset }: Item): StoredTensor {
    const read: StoredTensor["read"] = async (into, at) => {
      if (resident) downloadInto(resident, into, at);
      else if (this.file) await readAt(this.file, this.path, into, offset + at);
    };
    return { dtype: "F32", shape, read };
  }

  async close(): Promise<void> {
    this.lasting.free();
    this.borrowed.free();
    await this.file?.close();
    await rm(this.path, { force: true });
  }
}

export async function withShelf<T>(
  workspace: Workspace,
  allowance: number,
  work: (shelf: Shelf) => Promise<T>,
): Promise<T> {
  const shelf = new Shelf(workspace, allowance);
  try {
    return await work(shelf);
  } finally {
    await shelf.close();
  }
}
