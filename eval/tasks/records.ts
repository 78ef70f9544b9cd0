import { lookUp } from "../../calibration/data/conversation.js";
import { findDataFiles } from "../../calibration/data/files.js";
import { readFileRows } from "../../calibration/data/formats/index.js";
import { InputError } from "../../common/errors.js";
import { Reporter } from "../../common/progress.js";
import { isObject, type JsonObject } from "../../common/text.js";
import { formatBytes, MiB } from "../../common/units.js";

/** The largest common task file, MMLU's test set, is 7 MiB. */
const MAX_TASK_BYTES = 64 * MiB;

/** One row of a task's file. The case of its keys does not matter. */
export class TaskRecord {
  constructor(
    readonly place: string,
    private readonly values: JsonObject,
  ) {}

  error(problem: string): InputError {
    return new InputError(`${this.place}: ${problem}`);
  }

  /** The value of the first of `keys` that the row has. */
  find(...keys: string[]): unknown {
    return keys.map((key) => lookUp(this.values, key)).find((value) => value !== undefined);
  }

  /** One string or number, or a list of them. */
  texts(...keys: string[]): string[] {
    const values = [this.find(...keys) ?? []].flat();
    if (values.length && values.every((value) => ["string", "number", "boolean"].includes(typeof value)))
      return values.map(String);
    const wanted = keys.map((key) => `"${key}"`).join(" or ");
    throw this.error(
      `the row has no text under ${wanted}. Its keys are: ${Object.keys(this.values).slice(0, 20).join(", ")}.`,
    );
  }

  text(...keys: string[]): string {
    return this.texts(...keys).join("\n");
  }

  get prompt(): string {
    return this.text(...PROMPT_KEYS);
  }
}

/** What marks the header of a table of tasks. A row may need any other column too. */
const PROMPT_KEYS = ["prompt", "question", "text"];

/** Takes every source that calibration does. Keeps the first `limit` rows. */
export async function readRecords(path: string, limit = Number.POSITIVE_INFINITY): Promise<TaskRecord[]> {
  const records: TaskRecord[] = [];
  let size = 0;
  const take = (value: unknown, place: string, length = 0): void => {
    if (!isObject(value))
      throw new InputError(`${place}: a row must be a JSON object, such as {"prompt": "…", "answer": "…"}.`);
    if (records.length >= limit || Object.values(value).every((entry) => entry === null || entry === "")) return;
    size += length;
    if (size > MAX_TASK_BYTES)
      throw new InputError(`${path}: more than the limit of ${formatBytes(MAX_TASK_BYTES)} of rows. Set "limit".`);
    records.push(new TaskRecord(place, value));
  };
  const { paths, download } = await findDataFiles(path, new Reporter(), "test");
  await download();
  for (const file of paths) await readFileRows(file, { columns: PROMPT_KEYS, everyColumn: true }, take);
  if (records.length === 0) throw new InputError(`${path}: the file holds no rows. Add some with "prompt".`);
  return records;
}
