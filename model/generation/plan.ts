import { takeOutputs } from "../../checkpoint/matrix.js";
import { maximum, pieces, product, range, sum } from "../../common/arrays.js";
import { formatCount } from "../../common/units.js";
import type { DeviceMatrix } from "../device-matrix.js";
import type { Model } from "../model.js";
import { expertBytes } from "../moe/experts.js";
import { type Budget, BudgetError, baseBytes } from "../stream/budget.js";
import { WeightGroup } from "../weight-group.js";

const CHUNK_TOKENS = 256;
const HEAD_TILE_WEIGHTS = 2 ** 24;
/** Further sequences are added only while their states take less than this share of the spare memory. */
const STATE_SHARE = 0.4;

/** Part of the output head, which may be too large to hold at once. */
interface HeadTile {
  firstId: number;
  weights: WeightGroup;
  matrix(): DeviceMatrix;
}

export interface GenerationPlan {
  /** Sequences that are written side by side, and tokens in one step. */
  batch: number;
  chunkTokens: number;
  /** Experts that each layer holds. */
  capacity: number;
  /** The weights outside the experts that stay on the device. Any others are read at each step. */
  resident: WeightGroup[];
  head: HeadTile[];
  peakBytes: number;
}

function headTiles({ head, hidden, vocabulary }: Model): HeadTile[] {
  return pieces(vocabulary, Math.ceil(HEAD_TILE_WEIGHTS / hidden)).map(([firstId, width]) => {
    const weights = new WeightGroup();
    return { firstId, weights, matrix: weights.addMatrix(takeOutputs(head.matrix, range(width, firstId))) };
  });
}

/**
 * Memory goes first to one sequence and one expert a layer, then to more
 * sequences, the dense weights, and more experts.
 */
export function planGeneration(
  model: Model,
  budget: Budget,
  wanted: { batch: number; longest: number; capacity?: number },
): GenerationPlan {
  const { engine, memoryBytes } = budget;
  const { layers, moeLayers, hidden } = model;
  const head = headTiles(model);
  const byLayer = layers.map(({ mixing, feedForward, moe }) => [
    mixing.weights,
    feedForward.weights,
    ...(moe ? [moe.weights] : []),
  ]);
  const steps = [...byLayer, ...head.map(({ weights }) => [weights])];
  const bytesOf = (groups: WeightGroup[]): number => sum(groups.map((group) => group.bytesOn(engine)));

  const chunkTokens = Math.max(CHUNK_TOKENS, wanted.batch);
  const perSequence =
    4 * sum(layers.flatMap(({ mixing }) => mixing.mixer.stateShapes(wanted.longest).map(product))) +
    24 * model.vocabulary;
  const perSlot = sum(
    moeLayers.map(({ moe }) => maximum(range(moe.count).map((index) => expertBytes(engine, moe.bank.expert(index))))),
  );
  const scratch = maximum(
    layers.map(
      ({ mixing, feedForward, moe }) =>
        mixing.mixer.scratch(chunkTokens, wanted.longest) +
        chunkTokens * (8 * hidden + 4 * Math.max(feedForward.mlp?.width ?? 0, moe?.width ?? 0)),
    ),
  );
  const largest = maximum(steps.flat().flatMap(({ matrixSizes }) => matrixSizes));
  const least =
    baseBytes(model, budget) +
    4 * scratch +
    engine.productOverhead(largest) +
    maximum(steps.map(bytesOf)) +
    perSequence +
    perSlot;
  const limit = Math.min(memoryBytes, baseBytes(model, budget) + engine.limits.totalBytes);
  if (least > limit)
    throw new BudgetError(limit, least, `generating ${formatCount(wanted.longest)} tokens with this model`);

  let room = limit - least;
  const batch = Math.min(wanted.batch, 1 + Math.floor((STATE_SHARE * room) / perSequence));
  room -= (batch - 1) * perSequence;
  const resident = steps.flatMap((groups) => {
    if (bytesOf(groups) > room) return [];
    room -= bytesOf(groups);
    return groups;
  });
  const capacity = Math.min(wanted.capacity ?? model.experts, model.experts, 1 + Math.floor(room / perSlot));
  return { batch, chunkTokens, capacity, resident, head, peakBytes: limit - room + (capacity - 1) * perSlot };
}
