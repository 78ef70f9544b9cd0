import { range } from "../../common/arrays.js";
import { sortByExpert } from "../../kernel/routing.js";
import type { TokenRouter } from "./token-router.js";

/** For each token, its `topK` experts and the weight on each one's output: both [tokens, topK]. */
export interface Routing {
  topK: number;
  experts: Int32Array;
  gates: Float32Array;
}

/** The tokens of one expert. */
export interface Assignment {
  rows: Int32Array;
  gates: Float32Array;
}

export function emptyRouting(tokens: number, topK: number): Routing {
  return { topK, experts: new Int32Array(tokens * topK), gates: new Float32Array(tokens * topK) };
}

/** Routes logits [tokens, count] among `members`, or all. It runs on the host, so every device follows the very same rule. */
export function route(
  router: TokenRouter,
  logits: Float32Array,
  ids: Int32Array,
  members: readonly number[] = range(router.count),
  routing = emptyRouting(ids.length, router.experts.length),
): Routing {
  const [tokens, { topK }, open] = [ids.length, routing, Int32Array.from(members)];
  if (open.length === router.count && router.routeAll(logits, routing)) return routing;
  for (let token = 0; token < tokens; token++) {
    router.setToken(logits, token, ids[token]);
    // In a trial of fewer experts, a hash router keeps those of the token's that are left. Others fill in, with no weight.
    for (let slot = router.route(open); slot < topK; slot++) {
      const idle = open.find((expert) => !router.experts.subarray(0, slot).includes(expert));
      if (idle === undefined) throw new Error(`cannot route among ${open.length} experts`);
      [router.experts[slot], router.gates[slot]] = [idle, 0];
    }
    routing.experts.set(router.experts, token * topK);
    routing.gates.set(router.gates, token * topK);
  }
  return routing;
}

/** From the gradients of the gates to those of the logits, both [tokens, count]. The choice of experts has none. */
export function routeBackward(
  router: TokenRouter,
  logits: Float32Array,
  ids: Int32Array,
  gateGradients: Float32Array,
): Float32Array {
  const { count, experts } = router;
  const [all, gradients] = [Int32Array.from(range(count)), new Float32Array(logits.length)];
  const chosen = new Float32Array(experts.length);
  for (let start = 0; start < logits.length; start += count) {
    router.setToken(logits, start / count, ids[start / count]);
    router.route(all);
    for (let slot = 0; slot < experts.length; slot++) chosen[slot] = gateGradients[start + experts[slot]];
    router.backward(chosen, gradients.subarray(start, start + count));
  }
  return gradients;
}

/** Sorts tokens by expert, so that each expert runs once on all of its tokens. */
export function assignTokens(routing: Routing, count: number): Assignment[] {
  const { rows, gates, ends } = sortByExpert(routing, count);
  return range(count).map((expert) => {
    const bounds = [ends[expert - 1] ?? 0, ends[expert]];
    return { rows: rows.subarray(...bounds), gates: gates.subarray(...bounds) };
  });
}
