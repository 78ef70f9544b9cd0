import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { packagePath } from "../io/paths.js";
import { loadKernel } from "../kernel/load.js";
import { BENCH_FOLDER, benchRows, SEQ_LEN } from "./fixtures.js";
import { hasLlamaCpp, llamaCpp, NO_LLAMA_CPP, THREADS } from "./llama-cpp.js";
import { commandFor, type Measurement, OUTPUT, timed } from "./measure.js";
import { findPython } from "./python.js";

export type PeerRun = Pick<Measurement, "seconds"> & Partial<Measurement>;

/** Prepares another tool's run of the job, or says why there is none. A run may be stopped after `mostSeconds`. */
type Peer = (model: string) => ((mostSeconds?: number) => PeerRun) | string;

const SEQUENCES = 8;

export function hasBf16(): boolean {
  const kernel = loadKernel();
  return typeof kernel !== "string" && kernel.bf16 !== undefined;
}

/** The same weights, with the demo's tokenizer, which has as many tokens. */
function withTokenizer(model: string): string {
  const [folder, demo] = [`${model}-tokenizer`, packagePath("examples", "tiny-qwen3-moe")];
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder);
  for (const name of readdirSync(model)) symlinkSync(join(model, name), join(folder, name));
  for (const name of ["tokenizer.json", "tokenizer_config.json"]) symlinkSync(join(demo, name), join(folder, name));
  return folder;
}

function runPython(python: string, script: string, model: string, dtype: string, mostSeconds?: number): PeerRun {
  const args = [packagePath("bench", script), model, benchRows(SEQUENCES), OUTPUT, dtype];
  const { seconds, result } = timed<{ peak_memory_bytes: number; kept: number[][] }>(python, args, mostSeconds);
  return { seconds, peakBytes: result.peak_memory_bytes, kept: result.kept };
}

const pyTorch =
  (dtype: string): Peer =>
  (model) => {
    const python = findPython();
    return python ? (most) => runPython(python, "baseline.py", model, dtype, most) : "no PyTorch: set PYTHON";
  };

const llmCompressor: Peer = (model) => {
  // It pins its own transformers, so it has a Python of its own.
  const python = process.env.LLM_COMPRESSOR_PYTHON;
  if (!python) return "no llm-compressor: set LLM_COMPRESSOR_PYTHON";
  const folder = withTokenizer(model);
  return (most) => runPython(python, "baseline_llmcompressor.py", folder, hasBf16() ? "bfloat16" : "float32", most);
};

function ggufOf(model: string): string {
  const output = `${model}-gguf`;
  if (!existsSync(output)) {
    const command = commandFor(withTokenizer(model), 1, { output, steps: [{ quantize: { type: "BF16" } }] });
    const { status, stderr } = spawnSync(process.execPath, command, { encoding: "utf8" });
    if (status !== 0) throw new Error(`${output} could not be written:\n${stderr}`);
  }
  return join(output, readdirSync(output).find((name) => name.endsWith(".gguf")) ?? "");
}

/** It only gathers statistics, and writes no model. The conversion to GGUF is not counted. */
const llamaImatrix: Peer = (model) => {
  if (!hasLlamaCpp) return NO_LLAMA_CPP;
  const [text, matrix] = ["imatrix.txt", "imatrix.gguf"].map((name) => join(BENCH_FOLDER, name));
  writeFileSync(text, readFileSync(packagePath("examples", "data", "prose.jsonl")));
  const files = ["-m", ggufOf(model), "-f", text, "-o", matrix];
  const sizes = `-c ${SEQ_LEN} --chunks ${SEQUENCES} -b 2048 -ub 512 -t ${THREADS} --no-ppl`.split(" ");
  return () => {
    const { seconds, output } = llamaCpp("imatrix", [...files, ...sizes]);
    if (!output.includes(`over ${SEQUENCES} chunks`)) throw new Error(`llama-imatrix took other tokens:\n${output}`);
    return { seconds };
  };
};

/** The likely fastest come first. */
export const PEERS = {
  "llama-imatrix": llamaImatrix,
  "PyTorch BF16": pyTorch("bfloat16"),
  "llm-compressor": llmCompressor,
  "PyTorch F32": pyTorch("float32"),
};
