import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT, temporaryFolder } from "../support/files.js";

const cpuFlags = existsSync("/proc/cpuinfo") ? readFileSync("/proc/cpuinfo", "utf8") : "";
const installed = (program) => !spawnSync(program, ["--version"]).error;

const has = (flag) => new RegExp(`\\b${flag}\\b`).test(cpuFlags);
const native = (isa, bf16) => [{ name: bf16 ? `${isa} with BF16` : isa, command: [] }];

const TARGETS = [
  { isa: "AVX2", compiler: "cc", flags: ["-mavx2", "-mfma"], runs: has("avx2"), processors: native("AVX2", false) },
  {
    isa: "AVX-512",
    compiler: "cc",
    flags: has("avx512_bf16") ? ["-mavx512f", "-mavx512bf16"] : ["-mavx512f"],
    runs: has("avx512f"),
    processors: native("AVX-512", has("avx512_bf16")),
  },
  {
    isa: "AMX",
    compiler: "cc",
    flags: ["-mavx512f", "-mavx512bf16", "-mamx-tile", "-mamx-bf16"],
    runs: has("amx_bf16"),
    processors: [{ name: "AVX-512 with AMX", command: [] }],
  },
  process.arch === "arm64"
    ? { isa: "NEON", compiler: "cc", flags: [], runs: true, processors: native("NEON", has("bf16")) }
    : {
        isa: "NEON",
        compiler: "aarch64-linux-gnu-gcc",
        flags: ["-static"],
        runs: installed("qemu-aarch64"),
        processors: [
          { name: "NEON", command: ["qemu-aarch64", "-cpu", "cortex-a72"] },
          { name: "NEON with BF16", command: ["qemu-aarch64", "-cpu", "max"] },
        ],
      },
];

for (const { isa, compiler, flags, processors, runs } of TARGETS) {
  test.runIf(runs && installed(compiler))(`the ${isa} kernel equals plain loops`, () => {
    const program = join(temporaryFolder(), "check");
    const source = join(ROOT, "test", "kernel", "kernel-check.c");
    const strict = ["-O3", "-ffp-contract=fast", "-pthread", "-Wall", "-Werror"];
    execFileSync(compiler, [...strict, ...flags, source, "-o", program, "-lm"]);
    for (const { name, command } of processors) {
      const [first, ...rest] = [...command, program];
      expect(String(spawnSync(first, rest).stdout)).toBe(`${name}: 109 cases, 0 wrong\n`);
    }
  });
}
