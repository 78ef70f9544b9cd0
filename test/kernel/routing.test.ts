import fc from "fast-check";
import { expect, test } from "vitest";
import { range } from "../../common/arrays.js";
import { nativeTopK } from "../../kernel/top-k.js";

test("the native top-k is a stable sort's, with ties, signed zeros and any width", () => {
  const value = fc.oneof(fc.float({ noNaN: true }), fc.constantFrom(0, -0, 1, -1));
  const rows = fc.integer({ min: 1, max: 70 }).chain((width) => {
    const row = fc.array(value, { minLength: width, maxLength: width });
    return fc.tuple(fc.array(row, { minLength: 1, maxLength: 4 }), fc.integer({ min: 1, max: width }));
  });
  const agrees = ([table, count]) => {
    const best = (row) => range(row.length).sort((a, b) => Number(row[b] > row[a]) - Number(row[b] < row[a]));
    const picked = nativeTopK(Float32Array.from(table.flat()), table[0].length, count);
    expect([...picked]).toEqual(table.flatMap((row) => best(row).slice(0, count)));
  };
  fc.assert(fc.property(rows, agrees), { seed: 1, numRuns: 200 });
});
