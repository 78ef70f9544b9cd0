import {
  add,
  addRows,
  assign,
  type Engine,
  fetch,
  gatherRows,
  Scope,
  slice,
  type Tensor,
  upload,
} from "../../compute/index.js";
import { project } from "../device-matrix.js";
import type { Layer } from "../layer.js";
import type { Model } from "../model.js";
import { activate } from "../moe/experts.js";
import { assignTokens, route } from "../moe/routing.js";
import type { Segment } from "../parts/mixer.js";
import { expectFinite } from "../stream/finite.js";
import { readEmbeddings } from "../stream/pass.js";
import type { WeightGroup } from "../weight-group.js";
import type { Caching } from "./expert-caches.js";
import { ExpertCaches } from "./expert-caches.js";
import type { GenerationPlan } from "./plan.js";

/** The next tokens of one sequence. */
export interface Feed extends Pick<Segment, "start" | "total"> {
  ids: Int32Array;
  /** From `newStates`: for each layer, what its mixer remembers. */
  states: Tensor[][];
}

/** Runs a whole model on a few tokens at a time. */
export class Decoder {
  private readonly scope: Scope;
  readonly caches: ExpertCaches;
  /** The hidden states of a step, and the experts' input. */
  private readonly states: Tensor;
  private readonly normed: Tensor;

  constructor(
    readonly model: Model,
    readonly engine: Engine,
    readonly plan: GenerationPlan,
    caching: Omit<Caching, "capacity">,
  ) {
    this.scope = new Scope(engine);
    [this.states, this.normed] = [0, 1].map(() => this.scope.allocate([plan.chunkTokens, model.hidden]));
    this.caches = new ExpertCaches(model, engine, { ...caching, capacity: plan.capacity });
  }

  async load(): Promise<void> {
    for (const group of [this.model.head.weights, ...this.plan.resident]) await group.hold(this.scope);
    await this.caches.start();
  }

  close(): void {
    for (const group of [this.model.head.weights, ...this.plan.resident]) group.release();
    this.caches.free();
    this.scope.free();
    this.engine.releaseScratch();
  }

  newStates(scope: Scope, capacity: number): Tensor[][] {
    return this.model.layers.map(({ mixing }) => mixing.mixer.stateShapes(capacity).map((shape) => scope.zeros(shape)));
  }

  /** Gives the logits after the last token of each feed that reaches its `total`. */
  async step(feeds: readonly Feed[]): Promise<Float32Array[]> {
    const ids = Int32Array.from(feeds.flatMap((feed) => [...feed.ids]));
    upload(this.states, await readEmbeddings(this.model, ids));
    for (const layer of this.model.layers) {
      const segments = feeds.map(({ start, total, ids: { length }, states }) => ({
        start,
        length,
        total,
        state: states[layer.index],
      }));
      const groups = [layer.mixing.weights, layer.feedForward.weights, ...(layer.moe ? [layer.moe.weights] : [])];
      await this.using(groups, () => this.runLayer(layer, segments, ids.length));
    }
    this.caches.noteTokens(ids.length);
    let end = 0;
    const lastRows = feeds.flatMap(({ start, total, ids: { length } }) => {
      end += length;
      return start + length === total ? [end - 1] : [];
    });
    return lastRows.length ? this.logitsOf(Int32Array.from(lastRows)) : [];
  }

  private using([first, ...rest]: WeightGroup[], work: () => Promise<void>): Promise<void> {
    return first ? first.use(this.engine, () => this.using(rest, work)) : work();
  }

  private async runLayer(layer: Layer, segments: Segment[], tokens: number): Promise<void> {
    const { engine, states, normed } = this;
    const { mixing, feedForward, moe } = layer;
    const logits = engine.run(() => {
      const [x, input] = [states, normed].map((buffer) => slice(buffer, 0, 0, tokens));
      const mixed = add(mixing.mixer.forward(mixing.norm(x), segments), x);
      assign(input, feedForward.norm(mixed));
      assign(x, feedForward.mlp ? add(feedForward.mlp.forward(input), mixed) : mixed);
      return moe && fetch(moe.logits(input));
    });
    if (!moe || !logits) return;
    expectFinite(logits, `layer ${layer.index}, or the one before it`);
    const routing = route(moe.router(), logits);
    const assignments = assignTokens(routing, moe.count);
    await this.caches.of(layer)?.use(routing, (wave) =>
      engine.run(() => {
        for (const [index, expert] of wave) {
          const { rows, gates } = assignments[index];
          const weights = engine.graph.input(gates, [rows.length, 1]);
          addRows(
            states,
            rows,
            project(activate(moe, expert, gatherRows(normed, rows), weights), expert.down),
            weights,
          );
        }
      }),
    );
  }

  private async logitsOf(rows: Int32Array): Promise<Float32Array[]> {
    const { engine, model } = this;
    const logits = Array.from(rows, () => new Float32Array(model.vocabulary));
    for (const { firstId, weights, matrix } of this.plan.head) {
      const tile = await weights.use(engine, async () =>
        engine.run(() => fetch(project(model.head.norm(gatherRows(this.states, rows)), matrix()))),
      );
      expectFinite(tile, "the last layer, or the output head");
      const width = tile.length / rows.length;
      for (const [i, row] of logits.entries()) row.set(tile.subarray(i * width, (i + 1) * width), firstId);
    }
    return logits;
  }
}
