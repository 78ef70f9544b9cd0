import { statSync } from "node:fs";
import { extname } from "node:path";
import { InputError } from "../../../common/errors.js";
import { openFile } from "../../../common/files.js";
import { refuseLfsPointer } from "../../../common/text.js";
import type { Reading, Visit } from "./format.js";
import { streamLines } from "./format.js";
import { readJsonLines, readJsonRows } from "./json.js";
import { readParquet } from "./parquet.js";
import { readPlainText } from "./plain-text.js";
import { readTable } from "./table.js";

/** Enough to hold a table's title and header. */
const SNIFFED_CHARACTERS = 65_536;
const OTHER_FORMATS: [magic: string, what: string][] = [
  ["PK\x03\x04", "a zip archive or a spreadsheet"],
  ["\xff\xff\xff\xff", "an Arrow file"],
  ["ARROW1", "an Arrow file"],
  ["\x28\xb5\x2f\xfd", "compressed with zstd"],
];

async function magicOf(path: string): Promise<string> {
  const file = await openFile(path);
  const bytes = Buffer.alloc(Math.min(8, file.size));
  await file.read(bytes, 0).finally(file.close);
  return bytes.toString("latin1");
}

async function startOf(path: string): Promise<string> {
  let start = "";
  for await (const chunk of streamLines(path)) {
    start += chunk;
    if (start.length >= SNIFFED_CHARACTERS) break;
  }
  return start;
}

/** Streams the rows of one file. Its content tells Parquet and JSON, and its name tells a table from plain text. */
export async function readFileRows(path: string, reading: Reading, visit: Visit): Promise<void> {
  // A pipe can be read only once, so its start cannot be looked at.
  if (statSync(path).isFIFO()) return readJsonLines(path, visit);
  const extension = extname(path.toLowerCase().replace(/\.gz$/, ""));
  const magic = await magicOf(path);
  const other = OTHER_FORMATS.find(([mark]) => magic.startsWith(mark));
  if (other) throw new InputError(`${path}: this is ${other[1]}. Save the data as JSON Lines, CSV or Parquet.`);
  if (magic.startsWith("PAR1")) return readParquet(path, reading, visit);
  const start = await startOf(path);
  refuseLfsPointer(path, start);
  if (extension === ".parquet") return readParquet(path, reading, visit);
  if ([".csv", ".tsv", ".tab"].includes(extension)) return readTable(path, start, reading, visit);

  const first = start.trimStart();
  const isJson =
    [".json", ".jsonl", ".ndjson"].includes(extension) || (!reading.split && /^(\[\s*)?\{\s*"/.test(first));
  if (!isJson)
    return readPlainText(path, reading.split ?? (extension === ".txt" || !extension ? "line" : "file"), visit);
  return (/^(\[|\{[ \t]*\n)/.test(first) ? readJsonRows : readJsonLines)(path, visit);
}
