import { lookUp } from "../../calibration/data/conversation.js";
import { best, range } from "../../common/arrays.js";
import { isObject } from "../../common/text.js";
import type { Shot } from "../generation/prompts.js";
import type { TaskRecord } from "./records.js";

export interface ChoiceQuestion extends Shot {
  choices: string[];
  right: number;
}

/**
 * `choices` is a list, or `{text, label}` as in ARC.
 * The answer is an index from 0, a label, or the choice's own text.
 */
export function choiceQuestion(record: TaskRecord): ChoiceQuestion {
  const given = record.find("choices", "options", "endings");
  const listOf = (key: string): string[] => (isObject(given) ? [lookUp(given, key) ?? []].flat().map(String) : []);
  const choices = isObject(given) ? listOf("text") : record.texts("choices", "options", "endings");
  if (choices.length < 2 || choices.includes(""))
    throw record.error('"choices" must list at least two texts. Mend the row.');
  const keys = ["answer", "answerKey", "label", "gold"];
  const answer = record.text(...keys).trim();
  const letters = range(choices.length, 65).map((code) => String.fromCharCode(code));
  const indices = range(choices.length).map(String);
  const ways =
    typeof record.find(...keys) === "number"
      ? [indices]
      : [listOf("label"), choices.map((choice) => choice.trim()), letters, indices];
  const right = ways.map((names) => names.indexOf(answer)).find((index) => index >= 0);
  if (right === undefined)
    throw record.error(
      `its answer, "${answer.slice(0, 40)}", is none of the choices. Give an index from 0, a letter, or the text.`,
    );
  return { prompt: record.text("prompt", "question", "text", "ctx"), answer: choices[right], choices, right };
}

/** The likeliest choice, and the likeliest for its length in characters. */
export function picksOf(
  { choices }: ChoiceQuestion,
  logLikelihoods: readonly number[],
): { plain: number; normalized: number } {
  const perCharacter = logLikelihoods.map((value, i) => value / [...choices[i]].length);
  return { plain: best(logLikelihoods, 1)[0], normalized: best(perCharacter, 1)[0] };
}
