const LEAST_RUNS = 3;

/** Seconds that the fastest run of `work` takes, of at least three, and of as many as start within `ms`. */
export function fastestRun(work: () => unknown, ms = 0): number {
  let fastest = Number.POSITIVE_INFINITY;
  for (let runs = 0, end = performance.now() + ms; runs < LEAST_RUNS || performance.now() < end; runs++) {
    const start = performance.now();
    work();
    fastest = Math.min(fastest, performance.now() - start);
  }
  return fastest / 1000;
}
