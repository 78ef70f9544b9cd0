import type { JsonObject } from "../../common/text.js";
import type { Conversation } from "../data/conversation.js";

// In training data, a token that the model is not taught to write is held as ~id, which is negative.

export function plainIds(marked: Int32Array): Int32Array {
  return marked.map((id) => (id < 0 ? ~id : id));
}

const STAND_IN = "\u2063\u00a4";

function sharedLength(a: Int32Array, b: Int32Array): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

/**
 * Marks all of a conversation but the assistant's turns. Few templates say where those are, so each turn is replaced
 * in turn: its tokens are those that then differ, and the one after them, which ends it.
 */
export function markAllButAssistant(
  conversation: Conversation,
  encode: (conversation: Conversation) => Int32Array,
  maxTokens: number,
): Int32Array {
  const { messages } = conversation;
  const ids = encode(conversation);
  const marked = ids.map((id) => ~id);
  const encodeWith = (turn: number, message: JsonObject): Int32Array =>
    encode({ ...conversation, messages: messages.with(turn, message) });
  for (const [turn, message] of messages.entries()) {
    if (message.role !== "assistant") continue;
    let other: Int32Array;
    try {
      other = encodeWith(turn, { role: "assistant", content: STAND_IN });
    } catch {
      // Some templates refuse a tool's answer once its call is gone.
      other = encodeWith(turn, { ...message, content: STAND_IN });
    }
    const start = sharedLength(ids, other);
    if (start >= maxTokens) break;
    const end = ids.length - sharedLength(ids.slice(start).reverse(), other.slice(start).reverse());
    marked.set(ids.subarray(start, end + 1), start);
  }
  return marked.slice(0, maxTokens);
}
