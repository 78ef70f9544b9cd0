import { InputError } from "../../common/errors.js";
import type { JsonObject } from "../../common/text.js";
import { isObject } from "../../common/text.js";
import type { Conversation } from "./conversation.js";
import { conversationOf, listAt, lookUp, withSystem } from "./conversation.js";
import { normalName } from "./formats/format.js";

export type Content = { ids: Int32Array } | { text: string } | Conversation;

export interface Row {
  /** File and line, for messages. */
  place: string;
  /** Roughly its size in memory. */
  bytes: number;
  content: Content;
}

/** For rows of none of the usual shapes. */
export interface RowShape {
  /** The column that holds the content. */
  field?: string;
  /** Text in which {column} stands for that column's value. */
  template?: string;
}

/** Columns that hold a whole row. The first that a row has is used, and then the first pair. */
const WHOLE = ["input_ids", "messages", "text", "conversations", "conversation"];
const PROMPTS = ["instruction", "prompt", "question", "problem"];
const ANSWERS = ["output", "completion", "response", "solution", "answer"];
const PLACEHOLDER = /\{\{\s*([^{}]+?)\s*\}\}|\{([^{}":\n]+)\}/g;

export function placeholdersOf(template: string): string[] {
  return [...template.matchAll(PLACEHOLDER)].map(([, double, single]) => double ?? single);
}

export function columnsFor({ field, template }: RowShape): string[] {
  if (template) return placeholdersOf(template).map(normalName);
  return field
    ? [normalName(field), "tools"]
    : [...WHOLE, ...PROMPTS, ...ANSWERS, "input", "context", "system", "tools"];
}

function isBlank(value: unknown): boolean {
  return value === null || value === undefined || (typeof value === "string" && !value.trim());
}

function asText(value: unknown): string {
  return typeof value === "object" ? JSON.stringify(value) : String(value ?? "");
}

function lacks(record: JsonObject, place: string, wanted: string, remedy: string): InputError {
  return new InputError(
    `${place}: the row has no ${wanted}. Its keys are: ${Object.keys(record).slice(0, 50).join(", ")}. ${remedy}`,
  );
}

function hasKey(record: JsonObject, name: string): boolean {
  return Object.keys(record).some((key) => normalName(key) === normalName(name));
}

function fromTemplate(record: JsonObject, place: string, template: string): Content {
  const missing = placeholdersOf(template).find((name) => !hasKey(record, name));
  if (missing) throw lacks(record, place, `"${missing}"`, 'Mend the "template".');
  return { text: template.replace(PLACEHOLDER, (_, double, single) => asText(lookUp(record, double ?? single))) };
}

function fromColumn(record: JsonObject, place: string, name: string, named: boolean): Content | undefined {
  const stored = lookUp(record, name);
  if (isBlank(stored)) return undefined;
  const isJsonList =
    name !== "text" && WHOLE.includes(name) && typeof stored === "string" && stored.trimStart().startsWith("[");
  if ((named || name === "text") && !isJsonList && ["string", "number"].includes(typeof stored))
    return { text: String(stored) };
  const value = isJsonList ? listAt(record, name, place) : stored;
  if (Array.isArray(value) && (named || name !== "text")) {
    if (value.length === 0) return undefined;
    if (named ? isObject(value[0]) : name !== "input_ids") {
      const conversation = conversationOf(record, value, place);
      return name.startsWith("conversation") ? withSystem(record, conversation) : conversation;
    }
    if (value.every((id) => Number.isInteger(id) && id >= 0 && id < 2 ** 31)) return { ids: Int32Array.from(value) };
  }
  const kinds = ["a string", "a list of messages", "a list of token ids"];
  const wanted = named ? kinds.join(", or ") : kinds[name === "text" ? 0 : name === "input_ids" ? 2 : 1];
  throw new InputError(`${place}: "${name}" must be ${wanted}. Mend the row.`);
}

/** Alpaca, prompt and completion, question and answer. Either side may be a list of messages instead of text. */
function fromPair(record: JsonObject, place: string, prompt: unknown, answer: unknown): Conversation {
  const input = ["input", "context"].map((name) => lookUp(record, name)).find((value) => !isBlank(value));
  const question = [prompt, input]
    .filter((part) => !isBlank(part))
    .map(asText)
    .join("\n\n");
  const turnsOf = (value: unknown, role: string, content: string): unknown[] =>
    Array.isArray(value) && isObject(value[0]) ? value : [{ role, content }];
  const turns = [...turnsOf(prompt, "user", question), ...turnsOf(answer, "assistant", asText(answer))];
  const plain = Array.isArray(prompt) ? undefined : [question, asText(answer)].join(/\s$/.test(question) ? "" : "\n");
  return { ...withSystem(record, conversationOf(record, turns, place)), plain };
}

/** What a record holds, or undefined if that is empty. */
export function contentOf(record: unknown, place: string, { field, template }: RowShape = {}): Content | undefined {
  if (!isObject(record)) throw new InputError(`${place}: a row must be a JSON object, such as {"text": "…"}.`);
  if (Object.values(record).every(isBlank)) return undefined;
  if (template) return fromTemplate(record, place, template);
  if (field && !hasKey(record, field)) throw lacks(record, place, `"${field}"`, 'Name one of them as "field".');
  if (field) return fromColumn(record, place, normalName(field) === "text" ? "text" : field, true);

  const whole = WHOLE.find((name) => !isBlank(lookUp(record, name)));
  if (whole) return fromColumn(record, place, whole, false);
  const [prompt, answer] = [PROMPTS, ANSWERS].map((names) => names.find((name) => hasKey(record, name)));
  if (prompt && answer) {
    const values = [prompt, answer].map((name) => lookUp(record, name));
    return values.every(isBlank) ? undefined : fromPair(record, place, values[0], values[1]);
  }
  if (WHOLE.some((name) => hasKey(record, name))) return undefined;
  const wanted = '"text", "messages" or "input_ids", and no prompt with an answer';
  throw lacks(record, place, wanted, 'Name one of them as "field", or join some in a "template".');
}
