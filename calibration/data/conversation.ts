import { InputError } from "../../common/errors.js";
import type { JsonObject } from "../../common/text.js";
import { isObject, parseJson } from "../../common/text.js";
import { normalName } from "./formats/format.js";

export interface Conversation {
  messages: JsonObject[];
  tools?: unknown[];
  /** For a model without a chat template. Only rows of a prompt and an answer have it. */
  plain?: string;
}

/** ShareGPT's names. */
const ROLES = new Map([
  ["human", "user"],
  ["gpt", "assistant"],
  ["chatgpt", "assistant"],
  ["bard", "assistant"],
  ["function_call", "assistant"],
  ["observation", "tool"],
]);

/** An exact match wins; otherwise case and surrounding spaces do not matter. */
export function lookUp(record: JsonObject, name: string): unknown {
  if (Object.hasOwn(record, name)) return record[name] ?? undefined;
  const key = Object.keys(record).find((other) => normalName(other) === normalName(name));
  return key === undefined ? undefined : (record[key] ?? undefined);
}

/** Tables cannot hold lists, and columnar formats no schemas of many shapes, so both store them as JSON text. */
export function listAt(record: JsonObject, name: string, place: string): unknown[] | undefined {
  const stored = lookUp(record, name);
  if (typeof stored === "string" && !stored.trim()) return undefined;
  const value = typeof stored === "string" ? parseJson(stored, `${place} ("${name}")`, "Mend the row.") : stored;
  if (value === undefined || Array.isArray(value)) return value;
  throw new InputError(`${place}: "${name}" must be a list. Mend the row.`);
}

function messageOfTurn(turn: unknown, number: number, place: string): JsonObject {
  const [role, from] = ["role", "from"].map((key) => (isObject(turn) ? lookUp(turn, key) : undefined));
  const speaker = role ?? from;
  if (!isObject(turn) || typeof speaker !== "string") {
    throw new InputError(`${place}: message ${number} has no "role". Write each as {"role": …, "content": …}.`);
  }
  const content = lookUp(turn, "content") ?? lookUp(turn, "value");
  const name = normalName(speaker);
  if (role === undefined) return { role: ROLES.get(name) ?? name, content };
  return { ...turn, role: name, ...(content === undefined ? {} : { content }) };
}

export function conversationOf(record: JsonObject, turns: unknown[], place: string): Conversation {
  return {
    messages: turns.map((turn, index) => messageOfTurn(turn, index + 1, place)),
    tools: listAt(record, "tools", place),
  };
}

/** Puts a row's `system` column first, unless its messages have such a turn. */
export function withSystem(record: JsonObject, conversation: Conversation): Conversation {
  const content = lookUp(record, "system");
  if (typeof content !== "string" || !content.trim() || conversation.messages[0].role === "system") return conversation;
  return { ...conversation, messages: [{ role: "system", content }, ...conversation.messages] };
}
