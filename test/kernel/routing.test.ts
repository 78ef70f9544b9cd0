import fc from "fast-check";
import { expect, test } from "vitest";
import { range } from "../../common/arrays.js";
import { seededRandom } from "../../common/random.js";
import { assignTokens, emptyRouting, route } from "../../model/moe/routing.js";
import { TokenRouter } from "../../model/moe/token-router.js";
import { compiled, withoutCompiler } from "../support/no-compiler.js";

const TOKENS = 5;
const upTo = (max) => fc.integer({ min: 1, max });

/** Few distinct logits make ties. */
const routers = fc
  .record({
    scoring: fc.constantFrom("softmax", "sigmoid", "sqrtsoftplus"),
    floor: fc.constantFrom(undefined, 1e-20, 0.9),
    groups: fc.record({ count: upTo(8), chosen: upTo(8), best: fc.constantFrom(1, 2) }),
    size: fc.integer({ min: 2, max: 50 }),
    topK: upTo(24),
    distinct: fc.constantFrom(1, 3, 9999),
    spread: fc.constantFrom(0.1, 4, 40),
    biased: fc.boolean(),
    scaled: fc.boolean(),
    seed: fc.nat(),
  })
  .map(({ scoring, floor, groups, size, topK, distinct, spread, biased, scaled, seed }) => {
    const [random, count, chosen] = [
      seededRandom(seed, "router"),
      size * groups.count,
      Math.min(groups.chosen, groups.count),
    ];
    const draw = (length) => new Float32Array(length).map(random);
    const rule = { scoring, topK: Math.min(topK, size * chosen), scale: 2.5, normalize: floor && { floor } };
    const [bias, scales] = [biased, scaled].map((has) => (has ? draw(count) : undefined));
    const logits = draw(TOKENS * count).map((value) => spread * (Math.floor(value * distinct) / distinct - 0.57));
    return {
      router: new TokenRouter({ ...rule, groups: { ...groups, chosen } }, count, bias, undefined, scales),
      logits,
    };
  });

test.runIf(compiled)("the kernel routes as the rule does, token by token", () => {
  const agrees = ({ router, logits }) => {
    const native = emptyRouting(TOKENS, router.experts.length);
    expect(router.routeAll(logits, native)).toBe(true);
    const { experts, gates } = withoutCompiler(() => route(router, logits, new Int32Array(TOKENS)));
    expect(native.experts).toEqual(experts);
    expect(Math.max(...gates.map((gate, slot) => Math.abs(native.gates[slot] / gate - 1)))).toBeLessThan(2 ** -22);
  };
  fc.assert(fc.property(routers, agrees), { seed: 1, numRuns: 1000 });
});

test.runIf(compiled)("damaged logits still give distinct experts that exist", () => {
  const damage = fc.array(fc.constantFrom(Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY, 3e38, 1), {
    minLength: 1,
  });
  const exist = ({ router, logits }, values) => {
    const damaged = logits.map((_, at) => values[at % values.length]);
    const { experts, topK } = route(router, damaged, new Int32Array(TOKENS));
    for (const start of range(TOKENS, 0, topK))
      expect(new Set(experts.slice(start, start + topK).filter((e) => e >= 0 && e < router.count)).size).toBe(topK);
  };
  fc.assert(fc.property(routers, damage, exist), { seed: 1, numRuns: 200 });
});

test("each expert gets its tokens in order, with or without a compiler", () => {
  const routing = { topK: 2, experts: Int32Array.of(3, 0, 0, 1, 3, 1), gates: Float32Array.of(1, 2, 3, 4, 5, 6) };
  const assign = () => assignTokens(routing, 4).map(({ rows, gates }) => `${rows}: ${gates}`);
  for (const assigned of [assign(), withoutCompiler(assign)])
    expect(assigned).toEqual(["0,1: 2,3", "1,2: 4,6", ": ", "0,2: 1,5"]);
});
