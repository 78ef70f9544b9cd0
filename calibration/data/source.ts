import type { Reading } from "./formats/format.js";
import { readFileRows } from "./formats/index.js";
import type { Row, RowShape } from "./row.js";
import { columnsFor, contentOf } from "./row.js";

const ROW_OVERHEAD_BYTES = 200;

export interface Source extends RowShape, Pick<Reading, "split"> {
  /** A file, a folder, a glob or hf://datasets/…. */
  path: string;
}

/** Streams the rows that are not empty, from the files that the source stands for. */
export async function readRows(source: Source, files: readonly string[], visit: (row: Row) => void): Promise<void> {
  const reading = { columns: columnsFor(source), split: source.split };
  for (const file of files) {
    await readFileRows(file, reading, (value, place, length) => {
      const content = contentOf(value, place, source);
      if (content) visit({ place, bytes: 2 * length + ROW_OVERHEAD_BYTES, content });
    });
  }
}
