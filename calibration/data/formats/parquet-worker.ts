import { stat } from "node:fs/promises";
import { type FileMetaData, parquetMetadataAsync, parquetReadObjects, parquetSchema } from "hyparquet";
import { compressors } from "hyparquet-compressors";
import { maximum, sum } from "../../../common/arrays.js";
import { readRange } from "../../../common/files.js";
import type { JsonObject } from "../../../common/text.js";
import { isObject } from "../../../common/text.js";
import { formatBytes, formatCount, GiB, MiB } from "../../../common/units.js";
import type { Reading } from "./format.js";
import { normalName } from "./format.js";

/** A row group is decoded whole. Writers aim at 128 MiB. */
const MAX_GROUP_BYTES = GiB;
const MAX_GROUP_VALUES = 200_000_000;
const BATCH_CHARACTERS = 4 * MiB;

/** Asks for the next rows of one reading of a file. */
export interface ParquetTask {
  id: string;
  path: string;
  reading: Reading;
}

/** Each row with its length. None are left when there are none. A fault is the user's to mend. */
export type ParquetBatch = { rows: [JsonObject, number][] } | { fault: string };

/** Parquet's 64-bit integers come as BigInt, which neither JSON nor a template takes. */
function plain(value: unknown): unknown {
  if (typeof value === "bigint") return Number(value);
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value as ArrayLike<unknown>, plain);
  if (!isObject(value) || value instanceof Date) return value;
  // Every message of a column has every key that any has, and templates test for keys.
  const entries = Object.entries(value).filter(([, child]) => child !== null && child !== undefined);
  return Object.fromEntries(entries.map(([key, child]) => [key, plain(child)]));
}

function isTooLarge({ columns, num_rows: rows }: FileMetaData["row_groups"][number], wanted: string[]): boolean {
  const chunks = columns.flatMap(({ meta_data: own }) => (own && wanted.includes(own.path_in_schema[0]) ? [own] : []));
  const values = maximum([rows, ...chunks.map((own) => own.num_values)].map(Number));
  return sum(chunks.map((own) => Number(own.total_uncompressed_size))) > MAX_GROUP_BYTES || values > MAX_GROUP_VALUES;
}

async function* batchesOf({ path, reading }: ParquetTask): AsyncGenerator<ParquetBatch> {
  const { size } = await stat(path);
  const slice = async (start: number, end = size): Promise<ArrayBuffer> => {
    if (!(start >= 0 && start <= end && end <= size)) throw new Error("a part lies outside the file");
    return readRange(path, start, end);
  };
  const file = { byteLength: size, slice };
  const metadata = await parquetMetadataAsync(file);
  const names = parquetSchema(metadata).children.map(({ element }) => element.name);
  const columns = names.filter((name) => reading.everyColumn || reading.columns.includes(normalName(name)));
  // The columns that are not read still show in a message about the row.
  const unread = Object.fromEntries(
    names.filter((name) => !columns.includes(name)).map((name) => [name, columns.length ? "" : true]),
  );
  if (columns.length === 0) yield { rows: [[unread, 0]] };

  let [rowStart, rows, characters] = [0, [] as [JsonObject, number][], 0];
  for (const group of columns.length ? metadata.row_groups : []) {
    if (isTooLarge(group, columns)) {
      const limit = `${formatBytes(MAX_GROUP_BYTES)} or ${formatCount(MAX_GROUP_VALUES)} values`;
      yield { fault: `a row group is over the limit of ${limit}. Write the file with smaller groups.` };
    }
    const rowEnd = rowStart + Number(group.num_rows);
    for (const stored of await parquetReadObjects({ file, metadata, compressors, columns, rowStart, rowEnd })) {
      const row = Object.fromEntries(columns.map((name) => [name, plain(stored[name]) ?? null]));
      const length = sum(
        Object.values(row).map((value) => (typeof value === "string" ? value : JSON.stringify(value ?? "")).length),
      );
      rows.push([{ ...row, ...unread }, length]);
      characters += length + 100;
      if (characters < BATCH_CHARACTERS) continue;
      yield { rows };
      [rows, characters] = [[], 0];
    }
    rowStart = rowEnd;
  }
  yield { rows };
}

let current: { id: string; batches: AsyncGenerator<ParquetBatch> } | undefined;

export default async function nextBatch(task: ParquetTask): Promise<ParquetBatch> {
  if (current?.id !== task.id) current = { id: task.id, batches: batchesOf(task) };
  return (await current.batches.next()).value ?? { rows: [] };
}
