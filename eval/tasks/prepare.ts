import { InputError, placed } from "../../common/errors.js";
import { encodePrompt, type PromptStyle, renderPrompt, type Shot, usesChat } from "../generation/prompts.js";
import type { Voice, WritingSettings } from "../generation/writer.js";
import { code } from "./code.js";
import { exactMatch } from "./exact-match.js";
import type { Judging, Question } from "./kind.js";
import { type ChoiceQuestion, choiceQuestion } from "./multiple-choice.js";
import { numeric } from "./numeric.js";
import { findPython, runsToEnd } from "./python.js";
import { readRecords, type TaskRecord } from "./records.js";
import { rouge } from "./rouge.js";

const KINDS = { "exact-match": exactMatch, numeric, "rouge-l": rouge, code };
export const TASK_TYPES = ["exact-match", "numeric", "multiple-choice", "rouge-l", "code"] as const;
const CODE_SECONDS = 10;

/** The keys of everything that prompts a model. */
export interface PromptOptions extends PromptStyle {
  data: string;
  limit?: number;
  max_tokens: number;
  stop?: string[];
  temperature: number;
  top_k?: number;
  top_p?: number;
}

export interface TaskOptions extends PromptOptions {
  type: (typeof TASK_TYPES)[number];
  shots: number;
  shot_data?: string;
  ignore_case?: boolean;
  ignore_punctuation?: boolean;
  timeout?: number;
}

export interface Preparing {
  voice: Voice;
  vocabulary: number;
  seed: number;
}

/** Prompts that are ready for a model. */
export interface Prompts {
  texts: string[];
  ids: Int32Array[];
  settings: WritingSettings;
}

export interface WritingTask extends Prompts {
  questions: Question[];
}

export interface ChoiceTask {
  questions: ChoiceQuestion[];
  /** Every question's choices in turn: the prompt and the choice together, and where the choice starts. */
  sequences: { ids: Int32Array; from: number }[];
}

export type Task = { name: string; type: TaskOptions["type"]; options: TaskOptions } & (WritingTask | ChoiceTask);

function writingSettings(
  { max_tokens: maxTokens, stop, temperature, top_k: topK, top_p: topP }: PromptOptions,
  seed: number,
  usualStops: string[] = [],
): WritingSettings {
  return { maxTokens, stop: stop ?? usualStops, temperature, topK, topP, seed };
}

export async function preparePrompts(
  options: PromptOptions,
  { voice: { tokenizer }, vocabulary, seed }: Preparing,
): Promise<Prompts> {
  const records = await readRecords(options.data, options.limit);
  const texts = records.map(({ prompt }) => prompt);
  const ids = records.map(({ place }, i) =>
    placed(place, () => encodePrompt(tokenizer, options, renderPrompt(tokenizer, options, texts[i]), vocabulary)),
  );
  return { texts, ids, settings: writingSettings(options, seed) };
}

/** Each row's question, and its whole prompt. Shots are the first rows of their file, never the row itself. */
async function readQuestions<T extends Shot>(
  options: TaskOptions,
  { voice: { tokenizer } }: Preparing,
  parse: (record: TaskRecord) => T,
): Promise<{ question: T; text: string; place: string }[]> {
  const { data, limit, shots, shot_data: shotData = data } = options;
  const examples = shots ? (await readRecords(shotData, shots + 1)).map(parse) : [];
  return (await readRecords(data, limit)).map((record) => {
    const [question, { place }] = [parse(record), record];
    const others = examples.filter(({ prompt }) => prompt !== question.prompt).slice(0, shots);
    if (others.length < shots)
      throw new InputError(`${shotData}: too few other rows for ${shots} shots. Lower "shots", or set "shot_data".`);
    return { question, place, text: placed(place, () => renderPrompt(tokenizer, options, question.prompt, others)) };
  });
}

/**
 * As in lm-evaluation-harness, prompt and choice are tokenized together, and
 * space after the prompt goes to the choice.
 */
async function prepareChoices(options: TaskOptions, preparing: Preparing, chat: boolean): Promise<ChoiceTask> {
  const rows = await readQuestions(options, preparing, choiceQuestion);
  const sequences = rows.flatMap(({ question, text, place }) => {
    const encode = (whole: string): Int32Array =>
      placed(place, () => encodePrompt(preparing.voice.tokenizer, options, whole, preparing.vocabulary));
    const from = encode(text.trimEnd()).length;
    return question.choices.map((choice) => {
      const ids = encode(`${text}${chat || /\s$/.test(text) ? "" : " "}${choice}`);
      return { ids, from: Math.min(from, ids.length - 1) };
    });
  });
  return { questions: rows.map(({ question }) => question), sequences };
}

/** Reads and tokenizes a task, so that a bad row stops the run before calibration. */
export async function prepareTask(name: string, options: TaskOptions, preparing: Preparing): Promise<Task> {
  const { type, timeout = CODE_SECONDS } = options;
  const {
    voice: { tokenizer },
    vocabulary,
    seed,
  } = preparing;
  const chat = placed(`task "${name}"`, () => usesChat(tokenizer, options));
  if (type === "multiple-choice") return { name, type, options, ...(await prepareChoices(options, preparing, chat)) };
  const python = type === "code" ? findPython() : "";
  const judging: Judging = {
    chat,
    ignoreCase: options.ignore_case,
    ignorePunctuation: options.ignore_punctuation,
    passes: (program) => runsToEnd(python, program, timeout),
  };
  const rows = await readQuestions(options, preparing, (record) => KINDS[type](record, judging));
  const questions = rows.map(({ question }) => question);
  return {
    name,
    type,
    options,
    questions,
    texts: questions.map(({ prompt }) => prompt),
    ids: rows.map(({ text, place }) => placed(place, () => encodePrompt(tokenizer, options, text, vocabulary))),
    settings: writingSettings(options, seed, chat ? [] : questions[0].plainStops),
  };
}
