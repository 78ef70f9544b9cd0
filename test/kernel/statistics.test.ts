import { describe, expect, test } from "vitest";
import { addPairs, addWeightedRows, expertSums, pairIndex } from "../../kernel/statistics.js";
import { withoutCompiler } from "../support/no-compiler.js";

describe.each([
  ["with the kernel", (work) => work()],
  ["without a compiler", withoutCompiler],
])("%s", (_, run) => {
  test("an expert's sums go to its rows' domains", () => {
    const measures = {
      gates: Float32Array.of(0.5, 1, 0.25, 2),
      squaredNorms: Float32Array.of(4, 81, 16, 0),
      inputNorms: Float32Array.of(1, 1, 4, 1),
      overlaps: Float32Array.of(1, 1, -8, 0),
      peaks: Float32Array.of(2, 9, 1.5, 0),
    };
    const sums = run(() => expertSums(Int32Array.of(0, 2, 3, 4), measures, Int16Array.of(1, 0, -1, 1, 0), 2));
    // The cosines of the first and third are 1 / 2 and −8 / 8.
    expect([...sums]).toEqual([...[1, 2, 0, 0, 0, 0], ...[2, 0.75, 6, 2, 1 * 0.5 + 1 * 2, 2]]);
  });

  test("rows are added by their weights, with or without their signs", () => {
    const totals = Float64Array.of(1, 1, 1, 1, 1);
    const [rows, weights] = [Float32Array.of(1, -2, -3, 4), Float64Array.of(10, 0.5)];
    run(() => addWeightedRows(totals.subarray(0, 2), rows, weights, false));
    run(() => addWeightedRows(totals.subarray(2, 4), rows, weights, true));
    expect([...totals]).toEqual([9.5, -17, 12.5, 23, 1]);
  });

  test("pairs are weighted by their tokens' domains, in whatever order the experts ran", () => {
    const routed = {
      experts: Int32Array.of(2, 0, 0, 1, 0, 2),
      gates: Float32Array.of(1, 2, 1, 1, 0.5, 3),
      // Expert 1 ran first, then 2, then 0. So g·‖f‖ is 2 and 6 for the first token, and 2 and 3 for the last.
      squaredNorms: Float32Array.of(49, 4, 1, 9, 25, 16),
      starts: Int32Array.of(3, 0, 1),
    };
    const pairs = new Float64Array(pairIndex(3, 0));
    run(() => addPairs(pairs, routed, Int16Array.of(0, -1, 1), Float64Array.of(1, 10)));
    const of = (i, j) => [...pairs.subarray(pairIndex(i, j), pairIndex(i, j) + 2)];
    expect([of(0, 0), of(0, 2), of(2, 2)]).toEqual([
      [36 + 40, 11],
      [12 + 60, 11],
      [4 + 90, 11],
    ]);
    expect([of(0, 1), of(1, 1), of(1, 2)].flat()).toEqual([0, 0, 0, 0, 0, 0]);
  });
});
