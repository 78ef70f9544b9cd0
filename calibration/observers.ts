import { discard } from "../common/discard.js";
import { fetch, mul, rowDot, rowPeak, widthOf } from "../compute/index.js";
import { addPairs, addWeightedRows, expertSums } from "../kernel/statistics.js";
import type { Hooks, Observer } from "../model/moe/routed.js";
import { fetchSquaredNorms } from "../model/stream/finite.js";
import { projectBack } from "../model/weights/device-matrix.js";
import { type ExpertSums, type NeuronMeasure, SUM_NAMES } from "./statistics.js";

/** For a row that does not count. */
export const NO_DOMAIN = -1;

export function sumsObserver(sums: readonly ExpertSums[], domainOfRow: Int16Array): Observer {
  return ({ index, rows, gates, input, output, squaredNorms }) => {
    const [inputNorms, overlaps, peaks] = [
      fetchSquaredNorms(input),
      fetch(rowDot(input, output)),
      fetch(rowPeak(output)),
    ];
    return () => {
      const own = expertSums(rows, { gates, squaredNorms, inputNorms, overlaps, peaks }, domainOfRow, sums.length);
      for (const [domain, totals] of sums.entries()) {
        for (const [position, name] of SUM_NAMES.entries()) {
          const [before, value] = [totals[name][index], own[domain * SUM_NAMES.length + position]];
          totals[name][index] = name === "peak" ? Math.max(before, value) : before + value;
        }
      }
    };
  };
}

/** Adds to `totals` [experts, stride]. One more product gives ⟨down[:, k], f⟩ for every neuron at once. */
export function neuronObserver(
  measure: NeuronMeasure,
  totals: Float64Array,
  stride: number,
  weightOfRow: (row: number) => number,
): Observer {
  return ({ index, expert, rows, activation, output, squaredNorms }) => {
    const width = widthOf(activation);
    const projecting = measure === "projection";
    const values = fetch(projecting ? mul(projectBack(output, expert.down), activation) : activation);
    return () => {
      const weights = new Float64Array(rows).map(
        (row, i) => weightOfRow(row) / (projecting ? Math.sqrt(squaredNorms[i]) || 1 : 1),
      );
      addWeightedRows(totals.subarray(index * stride, index * stride + width), values, weights, !projecting);
      discard(values);
    };
  };
}

/** Adds to `pairs`. A token's experts run one after another, so that waits until the last expert has run. */
export function pairHooks(
  pairs: Float64Array,
  count: number,
  domainOfRow: Int16Array,
  weights: Float64Array,
): Required<Pick<Hooks, "onRouting" | "observer">> {
  let routed: Parameters<typeof addPairs>[1];
  let filled = 0;
  return {
    onRouting({ experts, gates }) {
      routed = { experts, gates, squaredNorms: new Float32Array(gates.length), starts: new Int32Array(count) };
    },
    observer:
      ({ index, start, squaredNorms }) =>
      () => {
        if (start === 0) routed.starts[index] = filled;
        routed.squaredNorms.set(squaredNorms, filled);
        filled += squaredNorms.length;
        if (filled === routed.gates.length) addPairs(pairs, routed, domainOfRow, weights);
      },
  };
}

export function together(...observers: Observer[]): Observer {
  return (call) => {
    const records = observers.map((observe) => observe(call));
    return () => {
      for (const record of records) record?.();
    };
  };
}
