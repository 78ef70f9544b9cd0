import { expect, test } from "vitest";
import { computed, computedTogether } from "../../checkpoint/computed.js";
import { readBytes } from "../../checkpoint/stored-tensor.js";
import { consume } from "../../common/discard.js";

const LENGTH = 2 ** 18;
const header = { dtype: "U8", shape: [LENGTH] };
const ends = (bytes) => [bytes[0], bytes[LENGTH - 1]];

test("a large array is freed after its use, unless the result lies in it", () => {
  const array = new Uint8Array(LENGTH).fill(2);
  expect([...consume(array, (values) => values.subarray(0, 2))]).toEqual([2, 2]);
  expect([...consume(array, (values) => values.slice(0, 2))]).toEqual([2, 2]);
  expect(array.length).toBe(0);
});

test("computed codes are freed once read, and every reader still gets them", async () => {
  const made = [];
  const [codes, scales] = computedTogether([header, header], async () => {
    made.push(new Uint8Array(LENGTH).fill(7));
    return [made.at(-1), new Uint8Array(LENGTH).fill(9)];
  });
  const together = await Promise.all([readBytes(codes), readBytes(codes)]);
  expect([...together, await readBytes(scales)].flatMap(ends)).toEqual([7, 7, 7, 7, 9, 9]);
  expect(made.map(({ length }) => length)).toEqual([0]);
  expect(ends(await readBytes(codes))).toEqual([7, 7]);
});

test("an array that a computed tensor only borrows stays whole", async () => {
  const own = new Uint8Array(LENGTH).fill(5);
  await readBytes(computed(header, async () => own));
  expect(ends(own)).toEqual([5, 5]);
});
