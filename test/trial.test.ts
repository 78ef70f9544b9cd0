import { afterEach, expect, test, vi } from "vitest";
import { fastestRun } from "../common/trial.js";

afterEach(() => vi.restoreAllMocks());

test.each([
  [0, 0.02],
  [100, 0.005],
])("a trial of %d ms gives the fastest of the runs that it starts", (ms, seconds) => {
  const durations = [40, 20, 30, 5, 15, 1];
  let now = 0;
  vi.spyOn(performance, "now").mockImplementation(() => now);
  const work = () => {
    now += durations.shift() ?? 1000;
  };
  expect(fastestRun(work, ms)).toBe(seconds);
});
