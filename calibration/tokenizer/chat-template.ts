import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Template } from "@huggingface/jinja";
import { InputError, messageOf } from "../../common/errors.js";
import { isObject, type JsonObject, readJsonObject, readText } from "../../common/text.js";
import { MiB } from "../../common/units.js";
import type { Conversation } from "../data/conversation.js";
import { compileTemplate } from "./jinja.js";

const MAX_TEMPLATE_BYTES = MiB;

export type ChatTemplate = (conversation: Conversation, variables?: JsonObject) => string;

/** The texts by name. Files win over tokenizer_config.json, as in transformers. */
async function findTemplates(folder: string, config: JsonObject): Promise<Map<unknown, unknown>> {
  const legacy = join(folder, "chat_template.json");
  const listed =
    config.chat_template ?? (existsSync(legacy) ? (await readJsonObject(legacy)).chat_template : undefined);
  const entries = Array.isArray(listed) ? listed.filter(isObject) : [{ name: "default", template: listed }];
  const templates = new Map(entries.map(({ name, template }) => [name, template]));
  const files = { default: "chat_template.jinja", tool_use: "additional_chat_templates/tool_use.jinja" };
  for (const [name, file] of Object.entries(files)) {
    if (existsSync(join(folder, file))) templates.set(name, await readText(join(folder, file), MAX_TEMPLATE_BYTES));
  }
  return templates;
}

function parsedArguments(call: unknown): unknown {
  if (!isObject(call) || !isObject(call.function) || typeof call.function.arguments !== "string") return call;
  try {
    return { ...call, function: { ...call.function, arguments: JSON.parse(call.function.arguments) } };
  } catch {
    return call;
  }
}

/** OpenAI-style logs hold arguments as JSON text and null for content, and many templates take neither. */
function relaxed(message: JsonObject): JsonObject {
  const { content, tool_calls: calls, ...rest } = message;
  return {
    ...rest,
    content: content ?? "",
    ...(Array.isArray(calls) ? { tool_calls: calls.map(parsedArguments) } : {}),
  };
}

export async function loadChatTemplate(
  folder: string,
  config: JsonObject,
  specialTokens: JsonObject,
): Promise<ChatTemplate | undefined> {
  const texts = await findTemplates(folder, config);
  const usual = texts.get("default");
  if (typeof usual !== "string") return undefined;
  const compiled = new Map<string, Template>();
  return ({ messages, tools }, variables) => {
    const text = String((tools && texts.get("tool_use")) ?? usual);
    const render = (turns: JsonObject[]): string => {
      const template = compiled.get(text) ?? compileTemplate(text);
      compiled.set(text, template);
      const context = { ...specialTokens, tools: tools ?? null, documents: null, add_generation_prompt: false };
      return template.render({ ...context, ...variables, messages: turns });
    };
    try {
      return render(messages);
    } catch (error) {
      try {
        return render(messages.map(relaxed));
      } catch {
        throw new InputError(
          `the model's chat template rejects this row (${messageOf(error)}). Mend or remove the row.`,
        );
      }
    }
  };
}
