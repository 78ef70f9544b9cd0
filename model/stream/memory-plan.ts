import { maximum, product, sum } from "../../common/arrays.js";
import { InputError } from "../../common/errors.js";
import { formatBytes, formatCount, MiB } from "../../common/units.js";
import { type Engine, STAGING_BYTES } from "../../compute/index.js";
import { type Layer, routedSublayer, type Sublayer } from "../layer.js";
import type { Model } from "../model.js";
import { expertBytes } from "../moe/experts.js";
import type { WeightGroup } from "../weights/weight-group.js";

/** Node, the libraries, file buffers, and garbage that waits for the collector. */
export const PROCESS_BYTES = 200 * MiB;
/** The part of that which is a margin of safety. Plans keep it free, and estimates leave it out. */
export const MARGIN_BYTES = 64 * MiB;
const BYTES_PER_THREAD = MiB;
/** The name and header of a tensor, in the source and in the models made from it. */
const BYTES_PER_TENSOR = 1500;
/** Larger chunks are no faster; smaller ones spend more time on packing weights. */
const CHUNK_SIZES = [1024, 512, 256, 128, 64];

/** On a GPU the host's work for each run is the ceiling, so experts take longer runs, in up to this share of its memory. */
const GPU_RUNS = { sizes: [32_768, 16_384, 8192, 4096, 2048], memoryShare: 0.15 };

/** How a pass over the data divides its memory. */
export interface PassPlan {
  /** Tokens whose hidden states are on the device together. The experts are read once for each block. */
  blockTokens: number;
  /** Tokens in one run of the engine. */
  chunkTokens: number;
  /** The same in a layer's routed experts, where it differs. */
  expertTokens?: number;
  peakBytes: number;
}

export interface MemoryBudget {
  engine: Engine;
  memoryBytes: number;
  /** Of the budget, what is held throughout, such as the token ids. */
  heldBytes: number;
}

export interface Workload {
  tokens: number;
  longest: number;
}

export interface PassNeeds {
  /** Tensors with a row for each token of a block: like the states, and like the experts' input. One each by default. */
  residuals?: number;
  buffers?: number;
  /** Another model whose layers run in the same pass. */
  teacher?: Model;
  /** What the pass holds beside a layer's own needs. */
  extraBytes?: number;
  bytesPerToken?: number;
}

export class BudgetError extends InputError {
  constructor(
    memoryBytes: number,
    readonly leastBytes: number,
    job: string,
  ) {
    const remedy = `Set "memory" to at least ${Math.ceil(leastBytes / MiB)}MiB.`;
    super(`a budget of ${formatBytes(memoryBytes)} is too small for ${job}.`, remedy);
  }
}

export function workloadOf(sequences: readonly Int32Array[]): Workload {
  const lengths = sequences.map(({ length }) => length);
  return { tokens: sum(lengths), longest: maximum(lengths) };
}

export function baseBytes(model: Model, { engine, heldBytes }: MemoryBudget): number {
  return (
    PROCESS_BYTES + BYTES_PER_THREAD * engine.threadCount + BYTES_PER_TENSOR * model.checkpoint.tensors.size + heldBytes
  );
}

/** What a model's layers take on the device, in bytes. Every plan is a sum of these. */
export interface Footprint {
  /** For each layer and sublayer: its weights outside the routed experts, its KV cache, and its largest expert. */
  layers: Record<"weights" | "cache" | "expert", number>[][];
  /** The most that one run of `chunk` tokens holds. */
  scratch: number;
}

export function weightGroupsOf({ moe }: Layer, { weights, routed }: Sublayer): WeightGroup[] {
  return routed && moe ? [weights, moe.weights] : [weights];
}

export function footprintOf(
  model: Model,
  layers: readonly Layer[],
  engine: Engine,
  chunk: number,
  longest: number,
): Footprint {
  let [values, largest] = [0, 0];
  const sizes = layers.map((layer) =>
    layer.sublayers.map((sublayer) => {
      const [{ mixer, mlp, weights }, moe] = [sublayer, sublayer.routed ? layer.moe : undefined];
      values = Math.max(
        values,
        mixer?.scratch(chunk, longest) ?? 0,
        chunk * (4 * Math.max(mlp?.width ?? 0, moe?.width ?? 0) + 2 * model.residualWidth),
      );
      largest = Math.max(largest, ...weights.matrixSizes, moe ? moe.width * moe.hidden : 0);
      return {
        weights: sum(weightGroupsOf(layer, sublayer).map((group) => group.bytesOn(engine))),
        cache: 4 * sum(mixer?.kvCacheShapes(longest).map(product) ?? []),
        expert: moe ? expertBytes(engine, moe.bank) : 0,
      };
    }),
  );
  return { layers: sizes, scratch: 4 * (values + 3 * chunk * model.residualWidth) + engine.productOverhead(largest) };
}

/** For what may lie on either side: the host's budget, or less where the device holds less. */
export function sharedBytes({ engine, memoryBytes }: MemoryBudget): number {
  return Math.min(memoryBytes, engine.limits.totalBytes + PROCESS_BYTES);
}

/** What a plan's peak may reach. A GPU's own memory is no part of the host's budget. */
export function usableBytes(budget: MemoryBudget): number {
  const { hasOwnMemory, limits } = budget.engine;
  return hasOwnMemory ? limits.totalBytes + PROCESS_BYTES : sharedBytes(budget);
}

/** The longest run of experts that suits a GPU, and its scratch bytes. */
function gpuRun(
  { hidden, moeLayers: [{ moe }] }: Model,
  { engine }: MemoryBudget,
  tokens: number,
): [tokens: number, bytes: number] | undefined {
  const { totalBytes, tensorBytes } = engine.limits;
  const [widest, perToken] = [
    4 * Math.max(moe.width, moe.inputWidth),
    4 * (4 * moe.width + 6 * Math.max(hidden, moe.inputWidth)),
  ];
  const size = GPU_RUNS.sizes.find(
    (own) => own <= tokens && own * perToken <= GPU_RUNS.memoryShare * totalBytes && own * widest <= tensorBytes,
  );
  return engine.hasOwnMemory && size ? [size, size * perToken] : undefined;
}

/** Depends only on the model, the load and the budget, so that a run can be repeated exactly. */
export function planPass(
  model: Model,
  budget: MemoryBudget,
  { tokens, longest }: Workload,
  needs: PassNeeds = {},
): PassPlan {
  const { teacher = model, residuals = 1, buffers = 1, extraBytes = 0, bytesPerToken = 0 } = needs;
  const [{ engine, memoryBytes }, { moe }] = [budget, model.moeLayers[0]];
  const base = Math.max(baseBytes(model, budget), baseBytes(teacher, budget)) + extraBytes;
  const all = [...new Set([model, teacher])].flatMap(({ layers, mtpLayers }) => [...layers, ...mtpLayers]);
  const values =
    residuals * model.residualWidth +
    buffers * moe.inputWidth +
    (routedSublayer(model.moeLayers[0]).write ? moe.hidden : 0);
  const hostPerToken = 24 * moe.rule.topK + bytesPerToken;
  const perToken = 4 * values + hostPerToken;
  const [expertTokens, expertScratch = 0] = gpuRun(model, budget, tokens) ?? [];
  let least = 0;
  for (const size of CHUNK_SIZES) {
    const chunkTokens = Math.min(size, tokens);
    const { layers, scratch } = footprintOf(model, all, engine, chunkTokens, longest);
    const held = layers
      .flat()
      .map(({ weights, cache, expert }) => weights + (longest > chunkTokens ? cache : 0) + 2 * expert);
    const fixed = base + scratch + expertScratch + maximum(held);
    const widest = 4 * Math.max(model.residualWidth, moe.inputWidth);
    // Weights pass through the host, where some are decoded. What a method holds may lie on either side.
    const passing = maximum(layers.flat().map(({ weights, expert }) => weights + 2 * expert));
    const fetched = STAGING_BYTES + 4 * (expertTokens ?? chunkTokens) * Math.max(moe.width, moe.count);
    const host = engine.hasOwnMemory
      ? { fixed: base + passing + fetched, perToken: hostPerToken }
      : { fixed, perToken };
    const fits = Math.floor(
      Math.min(
        (usableBytes(budget) - fixed) / perToken,
        (memoryBytes - host.fixed) / host.perToken,
        engine.limits.tensorBytes / widest,
      ),
    );
    const blockTokens = Math.min(tokens, fits);
    const roomy = blockTokens >= Math.min(tokens, 4 * size) || size === CHUNK_SIZES.at(-1);
    if (blockTokens >= longest && roomy)
      return { blockTokens, chunkTokens, expertTokens, peakBytes: fixed + blockTokens * perToken };
    least = host.fixed + longest * host.perToken;
  }
  const job = `this model with sequences of ${formatCount(longest)} tokens`;
  if (least <= memoryBytes)
    throw new InputError(`${engine.description} is too small for ${job}.`, 'Set "device: cpu".');
  throw new BudgetError(memoryBytes, least, job);
}

/** Floating-point operations per token outside the routed experts, for progress and estimates. */
export function sublayerFlops({ weights, mixer }: Sublayer, context: number): number {
  return 2 * sum(weights.matrixSizes) + (mixer?.flops(context) ?? 0);
}

export function passFlops(layers: readonly Layer[], { tokens, longest }: Workload, flopsPerStop = 0): number {
  const dense = layers.flatMap(({ sublayers }) => sublayers.map((sublayer) => sublayerFlops(sublayer, longest)));
  const routed = layers.map(({ moe }) => (moe ? tokens * moe.rule.topK * moe.expertFlops + flopsPerStop : 0));
  return tokens * sum(dense) + sum(routed);
}

/** The size of the file in which hidden states wait. */
export function spillBytes({ residualWidth }: Model, { blockTokens }: PassPlan, { tokens }: Workload): number {
  return tokens > blockTokens ? 4 * tokens * residualWidth : 0;
}

/** Operations for one expert on one token. */
export function expertFlops({ moeLayers }: Model): number {
  return moeLayers[0].moe.expertFlops;
}

/** Memory for experts whose values are computed as they are read: two of three F32 matrices, and their garbage. */
export function editingBytes(model: Model): number {
  return 64 * MiB + 4 * 12 * model.hidden * model.moeLayers[0].moe.width;
}

/** The peak while such experts are stored, with no pass under way. */
export function planEditing(model: Model, budget: MemoryBudget): number {
  const peakBytes = baseBytes(model, budget) + editingBytes(model);
  if (peakBytes > budget.memoryBytes) throw new BudgetError(budget.memoryBytes, peakBytes, "this model's experts");
  return peakBytes;
}
