import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { afterEach, expect, test, vi } from "vitest";
import { computedTogether } from "../../checkpoint/computed.js";
import { measureRewriteRate } from "../../checkpoint/formats/speed.js";
import { readMatrix } from "../../checkpoint/matrix.js";
import { writeRecord } from "../../checkpoint/record-file.js";
import { readBytes, reinterpret, stack, take } from "../../checkpoint/stored-tensor.js";
import { bytesOf, range } from "../../common/arrays.js";
import { seededRandom } from "../../common/random.js";
import * as packing from "../../kernel/packing.js";
import { E2M1, E4M3, INT4, INT8, OFFSET_INTEGERS } from "../../kernel/quant-types.js";
import * as kernel from "../../kernel/weights.js";
import { editBlock, openBlock } from "../../model/edits/blocks.js";
import { withModel } from "../../model/open.js";
import { narrowExperts } from "../../pruning/neurons/narrow.js";
import { golden, temporaryFolder } from "../support/files.js";
import { compiled, withoutCompiler } from "../support/no-compiler.js";

setFlagsFromString("--expose-gc");
const gc = runInNewContext("gc");
const collect = async () => gc(await setImmediate());
const MATRICES = ["gate", "up", "down"];
afterEach(() => void vi.unstubAllEnvs());

/** Eighths make ties, and the cube spreads the values over many exponents. */
function weightsOf(length, seed, size) {
  const random = seededRandom(seed, "weights");
  const draw = seed % 2 ? () => Math.round(16 * random() - 8) / 8 : () => (2 * random() - 0.8) ** 3;
  return new Float32Array(length).map(() => size * draw());
}

const ORDER = [3, 0, 7, 1, 6, 2, 4, 5];

/** The bytes that every job gives for one matrix. */
function allJobs({ rows, columns, seed, size, scheme }) {
  const weights = weightsOf(rows * columns, seed, size);
  const picks = range(columns + 1).map((k) => (k * 7 + seed) % columns);
  const made = kernel.quantize(weights, columns, scheme, Math.ceil((columns * scheme.type.bits) / 8));
  const blockOf = range(rows).map((row) => Math.floor(row / scheme.blockRows));
  const groupOf = range(columns).map((column) => Math.floor(column / scheme.groupSize));
  const [scales, zeros] = [made.scales, made.zeros].map(
    (all) => all && kernel.pickRows(all, groupOf.at(-1) + 1, blockOf),
  );
  const words = bytesOf(weightsOf(8 * Math.ceil(rows / 8) * Math.ceil(columns / 8), seed, 1));
  const floats = [
    ["F16", weights],
    ["BF16", weights],
    [scheme.scaleType, made.scales],
  ].flatMap(([type, values]) => {
    const encoded = kernel.encodeFloats(type, values);
    return [encoded, kernel.decodeFloats(type, encoded.buffer)];
  });
  return [
    ...[made.codes, scales, zeros ?? scales, ...floats],
    kernel.dequantize({ ...made, scales, zeros }, scheme.type, rows, groupOf, picks),
    kernel.transposeValues(weights, rows),
    ...[1, 2, 4].map((unit) => kernel.gather(bytesOf(weights), columns, unit, picks)),
    kernel.addScaled(weights.toReversed(), 0.375, weights),
    kernel.columnSquares(weights, columns),
    ...[2, 4, 8].flatMap((bits) => {
      const integers = packing.unpackIntegers(words, bits, ORDER);
      const wider = packing.resizeCodes(words, bits, Math.min(8, 2 * bits));
      return [
        integers,
        packing.packIntegers(integers, bits),
        wider,
        packing.resizeCodes(wider, Math.min(8, 2 * bits), bits),
      ];
    }),
    packing.transposeNibbles(words, 8 * Math.ceil(rows / 8), ORDER, ORDER.toReversed()),
  ].map((values) => Buffer.from(bytesOf(values)).toString("base64"));
}

const SCHEMES = [
  ...[E4M3, E2M1, INT8].map((type) => ({ type })),
  ...Object.values(OFFSET_INTEGERS).flatMap((type) => [{ type }, { type, asymmetric: true }]),
  { type: INT4, asymmetric: true, leastZero: 1 },
];

test.runIf(compiled)("the kernel and the fallback give the same bytes", () => {
  const upTo = (max) => fc.integer({ min: 1, max });
  const blocks = fc.record({
    blockRows: upTo(5),
    groupSize: upTo(70),
    scaleType: fc.constantFrom("F32", "F16", "BF16", "E8M0"),
    powersOfTwo: fc.boolean(),
  });
  const scheme = fc.tuple(fc.constantFrom(...SCHEMES), blocks).map(([kind, rest]) => ({ ...kind, ...rest }));
  const size = fc.constantFrom(0, 1e-7, 1e-4, 0.02, 1, 448, 1e5);
  fc.assert(
    fc.property(fc.record({ rows: upTo(40), columns: upTo(150), seed: fc.nat(999), size, scheme }), (job) => {
      expect(allJobs(job)).toEqual(withoutCompiler(() => allJobs(job)));
    }),
    { numRuns: 200 },
  );
});

test.runIf(compiled)("no result depends on the number of threads", () => {
  const scheme = { type: INT4, asymmetric: true, blockRows: 1, groupSize: 32, scaleType: "BF16" };
  const [one, many] = ["1", "7"].map((threads) => {
    vi.stubEnv("MOE_COMPRESS_THREADS", threads);
    return allJobs({ rows: 499, columns: 1001, seed: 2, size: 1, scheme });
  });
  expect(one.map((bytes, i) => bytes === many[i])).not.toContain(false);
});

test("every E4M3 code widens to its value", () => {
  const [codes, halves] = [Uint8Array.from(range(256 + 7)), new Uint16Array(256 + 7)];
  kernel.widenCodes(codes, E4M3, halves);
  expect([...kernel.decodeFloats("F16", halves.buffer)]).toEqual([...codes].map((code) => E4M3.values[code]));
});

test("quantizing rounds to the nearest E4M3 value", () => {
  const weights = Float32Array.of(448, -448, 1, 1.06, 1.07, 17.1, 2 ** -9, 0.0009);
  const { codes } = kernel.quantize(weights, 8, { type: E4M3, blockRows: 1, groupSize: 8, scaleType: "F32" }, 8);
  expect([...codes]).toEqual([0x7e, 0xfe, 0x38, 0x38, 0x39, 0x59, 0x01, 0x00]);
});

test.each(SCHEMES)("a weight that is NaN shows in its block's scale: %#", (kind) => {
  for (const scaleType of ["F16", "BF16", "E8M0"]) {
    const scheme = { ...kind, blockRows: 1, groupSize: 2, scaleType };
    expect([...kernel.quantize(Float32Array.of(1, NaN, 1, 2), 4, scheme, 4).scales].map(Number.isNaN)).toEqual([
      true,
      false,
    ]);
  }
});

test.each(["F16", "BF16"])("%s encoding takes the nearest value", (dtype) => {
  const decode = (half) => kernel.decodeFloats(dtype, Uint16Array.of(half).buffer)[0];
  fc.assert(
    fc.property(fc.nat(0x7bfe), fc.constantFrom(0, 0.25, 0.5, 0.75), fc.constantFrom(1, -1), (half, between, sign) => {
      const value = sign * (decode(half) + between * (decode(half + 1) - decode(half)));
      const nearest = between === 0.5 ? half + (half % 2) : half + Math.round(between);
      return kernel.encodeFloats(dtype, Float32Array.of(value))[0] === (sign < 0 ? nearest | 0x8000 : nearest);
    }),
    { numRuns: 2000 },
  );
});

test.each([
  ["deepseek_v3-fp8-mtp", 1e-6],
  ["qwen3_moe-fp8-channel", 1e-6],
  ["qwen3_moe-fp8-fused", 1e-6],
  ["gpt_oss-mxfp4", 0],
  ["gpt_oss", 0],
  ["qwen3_moe-fused-f16", 0],
  ["deepseek_v3-int4", 0.08],
  ["qwen3_moe-int4-asymmetric", 0.1],
])("%s: writing a block computes each matrix once, and keeps its values within %d", (name, tolerance) =>
  withModel(golden(name), async (model) => {
    const [{ moe }, calls] = [model.moeLayers[0], []];
    const edit = (from, key) => ({
      async weights() {
        calls.push(`${from} ${key}`);
        if (from < 2) await collect();
        return readMatrix(moe.bank.expert(from)[key]);
      },
    });
    const experts = range(3).map((from) => ({
      from,
      ...Object.fromEntries(MATRICES.map((key) => [key, edit(from, key)])),
    }));
    const block = editBlock(moe, { experts });
    await writeRecord(join(temporaryFolder(), "block"), block);
    expect(calls.toSorted()).toEqual(range(3).flatMap((from) => MATRICES.toSorted().map((key) => `${from} ${key}`)));
    for (const key of MATRICES) {
      const [old, written] = [moe, openBlock(model, moe, block)].map(({ bank }) => bank.expert(2)[key]);
      const [before, after] = [await readMatrix(old), await readMatrix(written)];
      expect([old.values.computed, written.values.computed]).toEqual([undefined, true]);
      expect(Math.hypot(...before.map((value, i) => value - after[i]))).toBeLessThanOrEqual(
        tolerance * Math.hypot(...before),
      );
    }
    expect(measureRewriteRate(moe.bank.expert(0).up)).toBeGreaterThan(0);
  }),
);

test("a computed part is held only until its last byte is read, and never for a view that skips it", async () => {
  const made = [];
  const header = { dtype: "U8", shape: [4] };
  const [codes, scales] = computedTogether([header, header], async () => {
    const parts = [Uint8Array.of(1, 2, 3, 4), Uint8Array.of(5, 6, 7, 8)];
    made.push(...parts.map((part) => new WeakRef(part)));
    return parts;
  });
  const aliveAfter = async (reading) => {
    await reading;
    await collect();
    return made.map((part) => Number(part.deref() !== undefined)).join("");
  };
  expect(await aliveAfter(codes.read(new Uint8Array(2), 0))).toBe("11");
  expect(await aliveAfter(codes.read(new Uint8Array(2), 2))).toBe("01");
  expect(await aliveAfter(readBytes(scales))).toBe("00");
  expect(await aliveAfter(readBytes(take(stack([reinterpret(codes, [4, 1])]), 1, [0, 1])))).toBe("0000");
  expect(await aliveAfter(readBytes(take(codes, 0, [0, 1])))).toBe("000000");
  expect(await aliveAfter(readBytes(scales))).toBe("00000000");
  expect(await aliveAfter(readBytes(codes))).toBe("0000000000");
});

test.each([
  ["gpt_oss", MATRICES],
  ["llama4-text", MATRICES],
  ["qwen3_moe-fp8-channel", MATRICES],
  ["gpt_oss-mxfp4", ["gate", "up"]],
  ["deepseek_v3-int4", ["gate", "up"]],
  ["qwen3_moe-int4-asymmetric", ["gate", "up"]],
])("%s: narrowing selects the stored weights of %s exactly", (name, exact) =>
  withModel(golden(name), async (model) => {
    const { count, width, hidden, bank } = model.moeLayers[0].moe;
    // The MXFP4 model is only one group wide.
    const kept = range(width).filter((neuron) => name.includes("mxfp4") || [1, 2].includes(neuron % 4));
    const mask = new Uint8Array(width).map((_, neuron) => Number(kept.includes(neuron)));
    const masks = [...model.moeLayers, ...model.mtpLayers].map(() => range(count).map(() => mask));
    // Llama 4 cannot be uniform. Its experts are transposed on their way out of the fused tensor.
    const layout = name.includes("llama") ? "ragged" : "uniform";
    const narrow = narrowExperts(model, masks, layout).moeLayers[0].moe.bank.expert(3);
    for (const key of exact) {
      const old = await readMatrix(bank.expert(3)[key]);
      const expected =
        key === "down"
          ? range(hidden).flatMap((row) => kept.map((k) => old[row * width + k]))
          : kept.flatMap((k) => [...old.subarray(k * hidden, (k + 1) * hidden)]);
      expect([...(await readMatrix(narrow[key]))]).toEqual(expected);
      expect(Boolean(narrow[key].values.computed)).toBe(layout === "ragged");
    }
  }),
);
