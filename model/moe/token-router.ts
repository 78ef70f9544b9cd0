import { routeNatively } from "../../kernel/routing.js";
import type { TopKGating } from "../../kernel/set-errors.js";
import { canRoute, ownScoreOf, type RoutingRule } from "./rules.js";

/** A floor on logit − max, which keeps a softmax over far weaker experts from becoming 0 / 0. */
const LEAST_EXPONENT = -700;

/** Writes the positions of the `chosen.length` highest of the first `size` merits, best first. Ties go to the first. */
function selectInto(chosen: Int32Array, merits: Float64Array, size: number): void {
  const wanted = chosen.length;
  for (let at = 0; at < size; at++) {
    let slot = Math.min(at, wanted);
    for (; slot > 0 && merits[at] > merits[chosen[slot - 1]]; slot--)
      if (slot < wanted) chosen[slot] = chosen[slot - 1];
    if (slot < wanted) chosen[slot] = at;
  }
}

/** The experts that a token may go to, by its id. */
export type Candidates = (id: number) => Int32Array;

/** Routes one token at a time, among all of a layer's experts or as if only some were left. In double precision. */
export class TokenRouter {
  /** What the last `route` chose, and with what weights. */
  readonly experts: Int32Array;
  readonly gates: Float64Array;
  /** exp(logit − max) for a softmax, an expert's own score, or the logit itself for the sparse mixer. */
  private readonly raw: Float64Array;
  private readonly merits: Float64Array;
  private readonly groupBest: Float64Array[];
  private readonly groupsChosen: Int32Array;
  private rawTotal = 1;
  private allowed: Int32Array | undefined;
  /** Those that the last `route` chose among. */
  private members: Int32Array = new Int32Array();

  constructor(
    private readonly rule: RoutingRule,
    readonly count: number,
    /** Takes part in the selection, never in the weights. */
    private readonly bias?: Float32Array,
    private readonly candidates?: Candidates,
    /** Multiply the weights once they are normalized, and take no part in the selection. */
    readonly scales?: Float32Array,
  ) {
    this.experts = new Int32Array(rule.topK);
    this.gates = new Float64Array(rule.topK);
    this.raw = new Float64Array(count);
    this.merits = new Float64Array(count);
    this.groupBest = [0, 1].map(() => new Float64Array(rule.groups?.count ?? 0));
    this.groupsChosen = new Int32Array(rule.groups?.chosen ?? 0);
  }

  withoutScales(): TokenRouter {
    return new TokenRouter(this.rule, this.count, this.bias, this.candidates);
  }

  /** The rule in terms of `scores`, if members that are not chosen have no effect on the choice or the gates. */
  get topKGating(): TopKGating | undefined {
    const { topK, scoring, normalize, scale = 1, groups } = this.rule;
    if (this.candidates || this.scales || (groups && groups.chosen < groups.count)) return undefined;
    if (ownScoreOf(this.rule)) return { topK, bias: this.bias, scale, floor: normalize?.floor };
    // The best of a softmax is never small enough for the floor.
    return scoring === "softmax" && normalize && !this.bias ? { topK, scale, floor: 0 } : undefined;
  }

  /** The current token's. Those of a softmax are not yet divided by their sum. */
  get scores(): Float64Array {
    return this.raw;
  }

  /** Takes the logits of a token, from [tokens, count], and its id. */
  setToken(logits: Float32Array, token: number, id: number): void {
    this.allowed = this.candidates?.(id);
    const {
      raw,
      count,
      rule: { scoring },
    } = this;
    const [start, own] = [token * count, ownScoreOf(this.rule)];
    let top = Number.NEGATIVE_INFINITY;
    for (let e = 0; e < count; e++) top = Math.max(top, logits[start + e]);
    for (let e = 0; e < count; e++) {
      const logit = logits[start + e];
      if (scoring === "softmax") raw[e] = Math.exp(Math.max(LEAST_EXPONENT, logit - top));
      else raw[e] = own ? own.score(logit) : logit;
    }
  }

  /** Routes among `members`. Gives the number chosen, which is below top-k only if too few are open to the token. */
  route(among: Int32Array): number {
    const members = this.allowed?.filter((expert) => among.includes(expert)) ?? among;
    this.members = members;
    const { raw, merits, bias, experts, gates } = this;
    const { topK, scoring, normalize, scale = 1, groups } = this.rule;
    const size = members.length;
    let rawTotal = 0;
    if (scoring === "softmax") for (let at = 0; at < size; at++) rawTotal += raw[members[at]];
    this.rawTotal = rawTotal ||= 1;
    const share = 1 / rawTotal;
    for (let at = 0; at < size; at++) merits[at] = raw[members[at]] * share + (bias ? bias[members[at]] : 0);
    const open = groups && groups.chosen < groups.count && size > topK ? this.closeGroups(members) : size;
    selectInto(experts, merits, size);

    const used = Math.min(topK, open);
    let total = 0;
    for (let slot = 0; slot < used; slot++) {
      experts[slot] = members[experts[slot]];
      gates[slot] =
        typeof scoring === "object" ? 1 / this.mixerTotal(members, slot, scoring.margin) : raw[experts[slot]] * share;
      total += gates[slot];
    }
    const factor = normalize ? scale / Math.max(normalize.floor, total) : scale;
    for (let slot = 0; slot < used; slot++) gates[slot] *= factor * (this.scales?.[experts[slot]] ?? 1);
    return used;
  }

  /** `setToken` and `route` for all the tokens, among all experts, in native threads. False if it is not a rule for them. */
  routeAll(logits: Float32Array, into: { experts: Int32Array; gates: Float32Array }): boolean {
    const [{ count, bias, scales }, { topK, scoring, normalize, scale = 1, groups }] = [this, this.rule];
    if (this.candidates || typeof scoring === "object" || !canRoute(this.rule, count)) return false;
    return routeNatively({ count, scoring, topK, bias, scales, scale, floor: normalize?.floor, groups }, logits, into);
  }

  /** From the gradient of the gates of the last `route`, adds that of the logits to `into`. */
  backward(gateGradients: Float32Array, into: Float32Array): void {
    const { raw, experts, gates, members } = this;
    const { scoring, normalize, scale = 1 } = this.rule;
    const total = gates.reduce((sum, gate, slot) => sum + gate * gateGradients[slot], 0);
    gates.forEach((gate, slot) => {
      const expert = experts[slot];
      // The gradient with respect to the logarithm of the expert's score.
      const pull = gate * (gateGradients[slot] - (normalize ? total / (scale * (this.scales?.[expert] || 1)) : 0));
      into[expert] += pull * (ownScoreOf(this.rule)?.logSlope(raw[expert]) ?? 1);
      if (typeof scoring !== "object") return;
      for (const e of members) into[e] -= pull * gate * this.mixerTerm(e, slot, scoring.margin);
    });
    if (scoring === "softmax" && !normalize) for (const e of members) into[e] -= (total * raw[e]) / this.rawTotal;
  }

  /** Rules out the members of the groups that the token does not pick. Gives the number left. */
  private closeGroups(members: Int32Array): number {
    const {
      merits,
      groupsChosen,
      groupBest: [first, second],
    } = this;
    const groupSize = this.count / first.length;
    first.fill(Number.NEGATIVE_INFINITY);
    second.fill(Number.NEGATIVE_INFINITY);
    for (let at = 0; at < members.length; at++) {
      const group = Math.floor(members[at] / groupSize);
      second[group] = Math.max(second[group], Math.min(first[group], merits[at]));
      first[group] = Math.max(first[group], merits[at]);
    }
    if (this.rule.groups?.best === 2) {
      for (let group = 0; group < first.length; group++)
        if (Number.isFinite(second[group])) first[group] += second[group];
    }
    selectInto(groupsChosen, first, first.length);
    const isOpen = second.fill(0);
    for (const group of groupsChosen) isOpen[group] = 1;
    let open = 0;
    for (let at = 0; at < members.length; at++) {
      if (isOpen[Math.floor(members[at] / groupSize)]) open++;
      else merits[at] = Number.NEGATIVE_INFINITY;
    }
    return open;
  }

  /** The sparse mixer takes a softmax over the logits near its pick, without the earlier picks. */
  private mixerTerm(expert: number, slot: number, margin: number): number {
    const [top, logit] = [this.raw[this.experts[slot]], this.raw[expert]];
    for (let earlier = 0; earlier < slot; earlier++) if (this.experts[earlier] === expert) return 0;
    return (top - logit) / Math.max(Math.abs(logit), top) > margin ? 0 : Math.exp(logit - top);
  }

  private mixerTotal(members: Int32Array, slot: number, margin: number): number {
    return members.reduce((total, expert) => total + this.mixerTerm(expert, slot, margin), 0);
  }
}
