import { formatBytes, GiB } from "../common/units.js";
import { Engine, withScope } from "../compute/index.js";
import { withModel } from "../model/open.js";
import { runEveryExpert } from "../model/stream/every-expert.js";
import { project } from "../model/weights/device-matrix.js";
import { benchModel, SEQ_LEN } from "./fixtures.js";
import { fastestInTurn, runOurs } from "./measure.js";
import type { Results } from "./results.js";

const [LAYERS, TOKENS] = [2, 8 * SEQ_LEN];
const MEMORY = 2 * GiB;

/** For one layer, with its weights read once and the outputs thrown away. */
async function secondsForEveryExpert(folder: string): Promise<number> {
  const engine = new Engine({ device: "cpu" });
  const seconds = await withModel(folder, ({ moeLayers: [{ moe }] }) =>
    withScope(engine, async (scope) => {
      const input = scope.from(new Float32Array(TOKENS * moe.hidden).map(Math.random), [TOKENS, moe.hidden]);
      const run = {
        input,
        logits: scope.zeros([TOKENS, moe.count]),
        first: 0,
        tokens: TOKENS,
        chunkTokens: 1024,
        advance(): void {},
      };
      const start = performance.now();
      await runEveryExpert(moe, run, ({ expert, activation }) => project(activation, expert.down));
      return (performance.now() - start) / 1000;
    }),
  );
  engine.close();
  return seconds;
}

export async function search(results: Results): Promise<void> {
  const model = await benchModel(LAYERS);
  const steps = [{ prune: { method: "coarse-to-fine", remove: 0.5 } }];
  const { report, peakBytes } = results.add("coarse-to-fine", runOurs(model, 8, { steps, memory: `${MEMORY}B` }));
  const [[{ seconds, layers }], floor] = [report.steps, await secondsForEveryExpert(model)];
  const evaluations = layers.map((layer) => layer.evaluations ?? 0);
  results.target(
    "coarse-to-fine: about 1,290 evaluations a layer",
    evaluations.join(", "),
    evaluations.every((n) => Math.abs(n - 1290) < 130),
  );
  const measured = `${(seconds / LAYERS / floor).toFixed(2)}x of ${floor.toFixed(1)} s`;
  results.target("coarse-to-fine: at most 1.5x every expert on every token", measured, seconds / LAYERS <= 1.5 * floor);
  results.target(
    "coarse-to-fine: all tokens, within 2 GiB",
    formatBytes(peakBytes),
    peakBytes <= MEMORY && report.warnings.every((warning) => !warning.includes("calibration tokens")),
  );
}

/** Repair is always F32, so the calibration that it is held against is too. */
export async function repair(results: Results): Promise<void> {
  const model = await benchModel(LAYERS);
  const steps = [{ prune: { remove: 0.5 } }, { repair: { steps: 0 } }];
  const [run] = fastestInTurn(2, [() => runOurs(model, 8, { steps, memory: `${MEMORY}B`, precision: "f32" })]);
  const { report, peakBytes } = results.add("reap, then closed-form repair", run);
  const [calibration, closedForm] = report.steps.map(({ seconds }) => seconds);
  const measured = `${(closedForm / calibration).toFixed(1)}x of ${calibration.toFixed(1)} s`;
  results.target("closed-form repair: at most 5x a calibration", measured, closedForm <= 5 * calibration);
  results.target("closed-form repair: within 2 GiB", formatBytes(peakBytes), peakBytes <= MEMORY);
}
