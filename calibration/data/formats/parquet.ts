import { maximum, sum } from "../../../common/arrays.js";
import { InputError, messageOf } from "../../../common/errors.js";
import type { ByteSource } from "../../../common/files.js";
import { openFile } from "../../../common/files.js";
import type { JsonObject } from "../../../common/text.js";
import { isObject } from "../../../common/text.js";
import { formatBytes, formatCount, GiB } from "../../../common/units.js";
import type { Reading, Visit } from "./format.js";
import { MAX_ROW_BYTES, normalName, rowTooLong } from "./format.js";

/** A row group is decoded whole. Writers aim at 128 MiB. */
const MAX_GROUP_BYTES = GiB;
const MAX_GROUP_VALUES = 200_000_000;

/** Parquet's 64-bit integers come as BigInt, which neither JSON nor a template takes. */
function plain(value: unknown): unknown {
  if (typeof value === "bigint") return Number(value);
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value as ArrayLike<unknown>, plain);
  if (!isObject(value) || value instanceof Date) return value;
  return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, plain(child)]));
}

async function readGroups(source: ByteSource, reading: Reading, visit: Visit): Promise<void> {
  const [{ parquetMetadataAsync, parquetReadObjects, parquetSchema }, { compressors }] = await Promise.all([
    import("hyparquet"),
    import("hyparquet-compressors"),
  ]);
  const slice = async (start: number, end = source.size): Promise<ArrayBuffer> => {
    if (!(start >= 0 && start <= end && end <= source.size)) throw new Error("a part lies outside the file");
    const bytes = new Uint8Array(end - start);
    await source.read(bytes, start);
    return bytes.buffer;
  };
  const file = { byteLength: source.size, slice };
  const metadata = await parquetMetadataAsync(file);
  const names = parquetSchema(metadata).children.map(({ element }) => element.name);
  const columns = names.filter((name) => reading.everyColumn || reading.columns.includes(normalName(name)));
  // The columns that are not read still show in a message about the row.
  const unread = Object.fromEntries(
    names.filter((name) => !columns.includes(name)).map((name) => [name, columns.length ? "" : true]),
  );
  if (columns.length === 0) return visit(unread, `${source.name} (row 1)`, 0);

  let rowStart = 0;
  for (const group of metadata.row_groups) {
    const chunks = group.columns.flatMap(({ meta_data: own }) =>
      own && columns.includes(own.path_in_schema[0]) ? [own] : [],
    );
    const [bytes, rowEnd] = [
      sum(chunks.map((own) => Number(own.total_uncompressed_size))),
      rowStart + Number(group.num_rows),
    ];
    if (
      bytes > MAX_GROUP_BYTES ||
      maximum([rowEnd - rowStart, ...chunks.map((own) => Number(own.num_values))]) > MAX_GROUP_VALUES
    ) {
      const limit = `${formatBytes(MAX_GROUP_BYTES)} or ${formatCount(MAX_GROUP_VALUES)} values`;
      throw new InputError(
        `${source.name}: a row group is over the limit of ${limit}. Write the file with smaller groups.`,
      );
    }
    for (const stored of await parquetReadObjects({ file, metadata, compressors, columns, rowStart, rowEnd })) {
      const [row, place] = [plain(stored) as JsonObject, `${source.name} (row ${++rowStart})`];
      const length = sum(
        Object.values(row).map((value) => (typeof value === "string" ? value : JSON.stringify(value ?? "")).length),
      );
      if (length > MAX_ROW_BYTES) throw rowTooLong(place);
      visit({ ...row, ...unread }, place, length);
    }
    rowStart = rowEnd;
  }
}

export async function readParquet(path: string, reading: Reading, visit: Visit): Promise<void> {
  const source = await openFile(path);
  let visiting = false;
  try {
    await readGroups(source, reading, (...row) => {
      visiting = true;
      visit(...row);
      visiting = false;
    });
  } catch (error) {
    if (visiting || error instanceof InputError) throw error;
    throw new InputError(`${path}: not a whole Parquet file (${messageOf(error)}). Download or write it again.`);
  } finally {
    await source.close();
  }
}
