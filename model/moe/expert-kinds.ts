import type { Checkpoint } from "../../checkpoint/checkpoint.js";
import type { StoredTensor } from "../../checkpoint/stored-tensor.js";
import { memoized } from "../../common/memo.js";
import { expertPrefixOf } from "./bank.js";

/** Experts whose tensors have the same names, types and shapes, in the same order. A large model has very few kinds. */
export interface ExpertKind {
  /** Those of its first expert. */
  tensors: Map<string, StoredTensor>;
  count: number;
}

/** A node of a trie: the tensors that an expert has shown so far. Names are without its prefix. */
interface Path {
  last?: { before: Path; name: string; tensor: StoredTensor };
  next: Path[];
  kind?: ExpertKind;
}

/** Past this many branches, a node is not searched, which keeps ragged or odd models linear. Kinds may then repeat. */
const MOST_BRANCHES = 64;

function follow(path: Path, name: string, prefix: string, tensor: StoredTensor): Path {
  const matches = ({ last }: Path): boolean =>
    last?.name.length === name.length - prefix.length &&
    name.endsWith(last.name) &&
    last.tensor.dtype === tensor.dtype &&
    last.tensor.shape.length === tensor.shape.length &&
    last.tensor.shape.every((length, axis) => length === tensor.shape[axis]);
  const known = path.next.find(matches);
  if (known) return known;
  const added = { last: { before: path, name: name.slice(prefix.length), tensor }, next: [] };
  if (path.next.length < MOST_BRANCHES) path.next.push(added);
  return added;
}

function kindAt(path: Path, prefix: string): ExpertKind {
  const tensors = new Map<string, StoredTensor>();
  for (let { last } = path; last; last = last.before.last) tensors.set(prefix + last.name, last.tensor);
  return { tensors, count: 0 };
}

/** The kind of each expert of the per-expert layout, by its prefix, and all the other tensors. */
export const expertKindsOf = memoized((tensors: Checkpoint["tensors"]) => {
  const [root, paths, others] = [{ next: [] }, new Map<string, { path: Path }>(), new Map<string, StoredTensor>()];
  let [prefix, expert]: [string | undefined, { path: Path }] = [undefined, { path: root }];
  for (const [name, tensor] of tensors) {
    // An expert's tensors mostly follow each other.
    if (prefix === undefined || !name.startsWith(prefix)) {
      prefix = expertPrefixOf(name) || undefined;
      if (prefix) expert = paths.get(prefix) ?? { path: root };
      if (prefix) paths.set(prefix, expert);
    }
    if (prefix) expert.path = follow(expert.path, name, prefix, tensor);
    else others.set(name, tensor);
  }
  const kinds = new Map<string, ExpertKind>();
  for (const [own, { path }] of paths) {
    path.kind ??= kindAt(path, own);
    path.kind.count++;
    kinds.set(own, path.kind);
  }
  return { kinds, others };
});
