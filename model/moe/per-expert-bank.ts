import { floatsLike } from "../../checkpoint/computed.js";
import { hasMatrix, rewriteMatrix, tensorName, widestScale } from "../../checkpoint/formats/index.js";
import { byteSize, type StoredTensor } from "../../checkpoint/stored-tensor.js";
import { range, sum } from "../../common/arrays.js";
import { memoized } from "../../common/memo.js";
import type { Weights } from "../weights/weights.js";
import {
  type BankShape,
  type BankStyle,
  claimsOf,
  type Expert,
  type ExpertBank,
  type ExpertEdit,
  mapMatrices,
  matricesOf,
  type NamedTensors,
  sidesOf,
} from "./bank.js";
import { type ExpertKind, expertKindsOf } from "./expert-kinds.js";

export const USUAL_MODULES: Required<Expert<string>> = { gate: "gate_proj", up: "up_proj", down: "down_proj" };
export const MIXTRAL_MODULES: Required<Expert<string>> = { gate: "w1", up: "w3", down: "w2" };

/** The names that one network has for its matrices. */
export function modulesIn(network: Weights): Required<Expert<string>> {
  return hasMatrix(network, MIXTRAL_MODULES.down) ? MIXTRAL_MODULES : USUAL_MODULES;
}

/** The tensors of one network that `edit` replaces, named from its own prefix on. */
export function rewriteNetwork(
  weights: Weights,
  modules: Expert<string>,
  old: Expert,
  edit: Omit<ExpertEdit, "from">,
): NamedTensors {
  const rewritten = mapMatrices(old, ({ outputs, inputs, bias }, name): NamedTensors => {
    const [change, stem] = [edit[name], `${modules[name]}.weight`];
    if (!change) return [];
    const sides = sidesOf(name, edit.width ?? old.up.outputs, old.up.inputs);
    const joined = old.gate && name !== "down" ? (edit[name === "up" ? "gate" : "up"] ?? {}) : undefined;
    const parts = rewriteMatrix(weights.matrixSource(stem, outputs, inputs), { ...sides, ...change, joined });
    const tensors: NamedTensors = Object.entries(parts).map(([suffix, tensor]) => [tensorName(stem, suffix), tensor]);
    return bias && change.bias
      ? [...tensors, [`${modules[name]}.bias`, floatsLike(bias, [sides.outputs], change.bias)]]
      : tensors;
  });
  return matricesOf(rewritten).flat();
}

export function declareNetwork(
  weights: Weights,
  modules: Expert<string>,
  width: number,
  hidden: number,
  biased?: boolean,
): Expert {
  return mapMatrices(modules, (module, name) => {
    const { outputs, inputs } = sidesOf(name, width, hidden);
    return weights.matrix(module, outputs, inputs, biased);
  });
}

/** A module for each expert, and for each of its matrices. */
export function perExpertBank(
  bank: Weights,
  { count, width, hidden, ragged }: BankShape,
  { biased, gateless }: BankStyle,
): ExpertBank {
  const named = modulesIn(bank.at(0));
  const modules = gateless ? { ...named, gate: undefined } : named;
  const declare = (weights: Weights): Expert => {
    const own = ragged ? Math.min(width, weights.claim(`${modules.up}.weight`).shape[0] || width) : width;
    return declareNetwork(weights, modules, own, hidden, biased);
  };
  // A large model has tens of thousands of experts, so only the first of each kind is checked. The rest go by prefix.
  const kinds = new Map<ExpertKind | undefined, { names: string[]; bytes: number; expert: Expert }>();
  const all = range(count).map((index) => {
    const weights = bank.at(index);
    const id = expertKindsOf(bank.checkpoint.tensors).kinds.get(weights.prefix);
    const known = kinds.get(id);
    if (known) bank.claimed.add(weights.prefix);
    const names = known?.names ?? claimsOf(weights, declare);
    const kind = known ?? {
      names,
      bytes: sum(names.map((name) => byteSize(weights.claim(name)))),
      expert: declare(weights),
    };
    kinds.set(id, kind);
    return kind;
  });
  const expertAt = (index: number): Weights => bank.at(index).claimingInto(new Set());
  const tensorsOf = (edit: ExpertEdit): StoredTensor[] => {
    const weights = expertAt(edit.from);
    const changed = new Map(
      (edit.gate ?? edit.up ?? edit.down) ? rewriteNetwork(weights, modules, declare(weights), edit) : [],
    );
    const { serves } = edit;
    const widest = (name: string): StoredTensor | undefined =>
      serves &&
      widestScale(name, () =>
        serves.flatMap((own) => bank.checkpoint.tensors.get(`${bank.prefix}${own}.${name}`) ?? []),
      );
    return all[edit.from].names.map((name) => changed.get(name) ?? widest(name) ?? weights.claim(name));
  };
  return {
    layout: "per-expert",
    bytes: sum(all.map(({ bytes }) => bytes)),
    expert: (index) => declare(expertAt(index)),
    distinct: [...kinds.values()].map(({ expert }) => expert),
    rebuild: (edits) =>
      edits
        .map(memoized(tensorsOf))
        .flatMap((tensors, to) =>
          tensors.map((tensor, i): NamedTensors[number] => [
            `${bank.prefix}${to}.${all[edits[to].from].names[i]}`,
            tensor,
          ]),
        ),
  };
}
