import { setImmediate as nextTurn } from "node:timers/promises";
import type { Calibration } from "../../calibration/calibrate.js";
import type { Domain } from "../../calibration/data/domain.js";
import { blendOf } from "../../calibration/data/domain.js";
import { lowest, range, sum } from "../../common/arrays.js";
import type { Advance } from "../../common/progress.js";
import { seededRandom, shuffled } from "../../common/random.js";
import type { PlacementReport } from "../../common/step-reports.js";
import type { Model } from "../../model/model.js";
import { expertGroups } from "../../model/moe/counts.js";
import type { Move } from "./expert-order.js";
import { applyMove, improveOrder, movesFor } from "./expert-order.js";
import type { Placement } from "./placement.js";
import { PLACEMENT_VERSION } from "./placement.js";
import type { Goal, TokenTable } from "./token-table.js";
import { TokenKinds } from "./token-table.js";
import type { Orders, Traffic } from "./traffic.js";
import { measurePlacement, recordTraffic, transitionsOf } from "./traffic.js";

/** More tokens hardly change the tables, and all their routes are held in memory. */
export const MAX_PLACING_TOKENS = 2 ** 18;
const STARTS = 4;
const MAX_ROUNDS = 12;

interface Solution {
  orders: Orders;
  table: TokenTable;
  merit: number;
}

/** Sem-MoE's co-clustering (§3.3): the best table for the orders, then the best orders for the table, and so on. */
async function alternate(
  traffic: Traffic,
  kinds: TokenKinds,
  orders: Orders,
  moves: Move[],
  goal: Goal,
  advance: Advance,
): Promise<Solution> {
  let table = kinds.bestTable(orders, goal);
  let best: Solution = { orders, table, merit: Number.NEGATIVE_INFINITY };
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const homes = Uint16Array.from(kinds.at, (kind) => table.deviceOf[kind]);
    const penalties = orders.map((order, layer) =>
      improveOrder(order, traffic.chosen[layer], traffic, homes, moves, goal),
    );
    table = kinds.bestTable(orders, goal);
    const merit = table.merit - sum(penalties) / penalties.length;
    if (merit <= best.merit) break;
    best = { orders: structuredClone(orders), table, merit };
    await nextTurn();
    advance(0);
  }
  return best;
}

function firstTokens(domains: readonly Domain[]): Domain[] {
  const taken = new Set(blendOf(domains, MAX_PLACING_TOKENS));
  return domains.map((domain) => ({ ...domain, sequences: domain.sequences.filter((ids) => taken.has(ids)) }));
}

/** Finds the order of each MoE layer's experts, and the tables that go with it. */
export async function place(
  model: Model,
  goal: Goal,
  heldOut: readonly Domain[],
  { domains, seed, workspace }: Calibration,
): Promise<{ orders: Orders; placement: Placement; report: PlacementReport }> {
  const { devices } = goal;
  const [traffic, held] = await recordTraffic(model, [firstTokens(domains), heldOut], devices, workspace);
  const [kinds, moves] = [new TokenKinds(traffic), movesFor(model.experts, expertGroups(model).length, devices)];
  const oldOrders = (): Orders => model.moeLayers.map(() => range(model.experts));

  const solutions: Solution[] = [];
  await workspace.reporter.phase("Placing", STARTS, async (advance) => {
    for (let start = 0; start < STARTS; start++) {
      const [orders, random] = [oldOrders(), seededRandom(seed, `placement ${start}`)];
      for (const order of start ? orders : [])
        for (const move of shuffled(moves, random)) if (random() < 0.5) applyMove(order, move);
      solutions.push(await alternate(traffic, kinds, orders, moves, goal, advance));
      advance(1);
    }
  });
  const { orders, table } = solutions[lowest(solutions.map(({ merit }) => -merit))];

  const [tables, oldTables] = [table, kinds.bestTable(oldOrders(), goal)].map((own) =>
    kinds.byId(own, model.vocabulary, devices),
  );
  const report = {
    devices,
    tokens: held.ids.length,
    placed: measurePlacement(held, orders, devices, (at) => tables.token_device[held.ids[at]]),
    old_order: measurePlacement(held, oldOrders(), devices, (at) => oldTables.token_device[held.ids[at]]),
    round_robin: measurePlacement(held, oldOrders(), devices, (at) => at % devices),
  };
  const layers = model.moeLayers.map(({ index }) => index);
  return {
    orders,
    report,
    placement: {
      version: PLACEMENT_VERSION,
      devices,
      ...tables,
      layers,
      transitions: transitionsOf(traffic, orders, devices),
    },
  };
}
