import { REMEMBERED_RESULTS } from "../../checkpoint/computed.js";
import { maximum, product, range, sum } from "../../common/arrays.js";
import { InputError } from "../../common/errors.js";
import { formatBytes, formatCount, MiB } from "../../common/units.js";
import type { Engine } from "../../compute/index.js";
import type { Layer } from "../layer.js";
import type { Model } from "../model.js";
import { expertBytes } from "../moe/experts.js";

/** Node, the libraries, file buffers, and garbage that waits for the collector. */
export const PROCESS_BYTES = 200 * MiB;
const BYTES_PER_THREAD = MiB;
/** The name and header of a tensor, in the source and in the models made from it. */
const BYTES_PER_TENSOR = 1500;
/** Larger chunks are no faster; smaller ones spend more time on packing weights. */
const CHUNK_SIZES = [1024, 512, 256, 128, 64];

/** How a pass over the data divides its memory. */
export interface PassPlan {
  /** Tokens whose hidden states are on the device together. The experts are read once for each block. */
  blockTokens: number;
  /** Tokens in one run of the engine. */
  chunkTokens: number;
  peakBytes: number;
}

export interface Budget {
  engine: Engine;
  memoryBytes: number;
  /** Of the budget, what is held throughout, such as the token ids. */
  heldBytes: number;
}

export interface Load {
  tokens: number;
  longest: number;
}

export interface Needs {
  /** Tensors of [blockTokens, hidden]. A plain pass has two: the states, and their normalized copy. */
  buffers?: number;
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
    super(`a budget of ${formatBytes(memoryBytes)} is too small for ${job}. ${remedy}`);
  }
}

export function loadOf(sequences: readonly Int32Array[]): Load {
  const lengths = sequences.map(({ length }) => length);
  return { tokens: sum(lengths), longest: maximum(lengths) };
}

export function baseBytes(model: Model, { engine, heldBytes }: Budget): number {
  return (
    PROCESS_BYTES + BYTES_PER_THREAD * engine.threadCount + BYTES_PER_TENSOR * model.checkpoint.tensors.size + heldBytes
  );
}

function layerBytes(
  { mixing, feedForward, moe }: Layer,
  hidden: number,
  chunk: number,
  longest: number,
  engine: Engine,
): number {
  const state = longest > chunk ? 4 * sum(mixing.mixer.stateShapes(longest).map(product)) : 0;
  const experts = moe
    ? moe.weights.bytesOn(engine) +
      2 * maximum(range(moe.count).map((index) => expertBytes(engine, moe.bank.expert(index))))
    : 0;
  const width = Math.max(feedForward.mlp?.width ?? 0, moe?.width ?? 0);
  const scratch = Math.max(mixing.mixer.scratch(chunk, longest), 4 * chunk * width) + 5 * chunk * hidden;
  const largest = Math.max(...mixing.weights.matrixSizes, width * hidden);
  return (
    Math.max(mixing.weights.bytesOn(engine) + state, feedForward.weights.bytesOn(engine) + experts) +
    4 * scratch +
    engine.productOverhead(largest)
  );
}

/** Depends only on the model, the load and the budget, so that a run can be repeated exactly. */
export function planPass(model: Model, budget: Budget, { tokens, longest }: Load, needs: Needs = {}): PassPlan {
  const { buffers = 2, extraBytes = 0, bytesPerToken = 0 } = needs;
  const { engine, memoryBytes } = budget;
  const base = baseBytes(model, budget) + extraBytes;
  const perToken = 4 * buffers * model.hidden + 24 * model.description.moe.rule.topK + bytesPerToken;
  let least = 0;
  for (const size of CHUNK_SIZES) {
    const chunkTokens = Math.min(size, tokens);
    const fixed =
      base +
      maximum(
        [...model.layers, ...model.mtpLayers].map((layer) =>
          layerBytes(layer, model.hidden, chunkTokens, longest, engine),
        ),
      );
    const room = Math.min(memoryBytes, engine.limits.totalBytes + PROCESS_BYTES) - fixed;
    const fits = Math.floor(Math.min(room / perToken, engine.limits.tensorBytes / (4 * model.hidden)));
    const blockTokens = Math.min(tokens, fits);
    const roomy = blockTokens >= Math.min(tokens, 4 * size) || size === CHUNK_SIZES.at(-1);
    if (blockTokens >= longest && roomy) return { blockTokens, chunkTokens, peakBytes: fixed + blockTokens * perToken };
    least = fixed + longest * perToken;
  }
  const job = `this model with sequences of ${formatCount(longest)} tokens`;
  if (least <= memoryBytes) throw new InputError(`${engine.description} is too small for ${job}. Set "device: cpu".`);
  throw new BudgetError(memoryBytes, least, job);
}

/** Floating-point operations per token, for progress and estimates. */
export function layerFlops(
  { mixing, feedForward, moe }: Layer,
  context: number,
): { mixing: number; feedForward: number } {
  const routed = moe ? 3 * moe.rule.topK * moe.width * moe.hidden : 0;
  return {
    mixing: 2 * sum(mixing.weights.matrixSizes) + mixing.mixer.flops(context),
    feedForward: 2 * (sum(feedForward.weights.matrixSizes) + routed),
  };
}

export function passFlops(layers: readonly Layer[], { tokens, longest }: Load): number {
  return tokens * sum(layers.flatMap((layer) => Object.values(layerFlops(layer, longest))));
}

/** The size of the file in which hidden states wait. */
export function spillBytes({ hidden }: Model, { blockTokens }: PassPlan, { tokens }: Load): number {
  return tokens > blockTokens ? 4 * tokens * hidden : 0;
}

/** Operations for one expert on one token. */
export function expertFlops({ hidden, moeLayers }: Model): number {
  return 6 * hidden * moeLayers[0].moe.width;
}

/** Memory for experts whose values are computed as they are read: the few that are remembered, and their garbage. */
export function editingBytes(model: Model): number {
  return 64 * MiB + 4 * 2 * REMEMBERED_RESULTS * model.hidden * model.moeLayers[0].moe.width;
}
