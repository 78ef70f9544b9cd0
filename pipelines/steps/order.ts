import { InputError } from "../../common/errors.js";
import type { Step } from "./step.js";

/** Refuses a step that cannot follow those before it. */
export function checkOrder(earlier: readonly Step[], { name, options }: Step): void {
  if (earlier.length === 0 && "objective" in options && `${options.objective}` === "distill") {
    throw new InputError(
      'there is nothing to recover yet. Put it after a step that compresses, with the uncompressed model as "model".',
    );
  }
  if (earlier.some((step) => step.name === "place")) {
    throw new InputError('it cannot follow "place", whose tables it would make stale. Put "place" last.');
  }
  if (name === "repair" && earlier.length === 0) {
    throw new InputError(
      'there is nothing to repair yet. Put it after "prune", "prune-neurons" or "merge", with the uncompressed model as "model".',
    );
  }
  if (!["repair", "finetune"].includes(name) && earlier.some((step) => step.name === "auto")) {
    throw new InputError(
      'it cannot follow "auto", whose count and width are not known beforehand. Put it before "auto", or in a second pipeline.',
    );
  }
}
