import { constants } from "node:os";
import type { Listeners } from "../common/progress.js";
import { ProgressDisplay } from "./progress.js";

const SIGNALS = ["SIGINT", "SIGTERM"] as const;

export class Interrupted extends Error {
  readonly exitCode: number;

  constructor(signal: (typeof SIGNALS)[number]) {
    super("Stopped. Run the same command again to go on.");
    this.exitCode = 128 + constants.signals[signal];
  }
}

/** Gives `work` a progress display, and a signal for Ctrl-C. A second Ctrl-C ends the process at once. */
export async function withListeners<T>(work: (listeners: Listeners) => Promise<T>): Promise<T> {
  const display = new ProgressDisplay();
  const controller = new AbortController();
  const interrupt = (signal: (typeof SIGNALS)[number]): void => controller.abort(new Interrupted(signal));
  for (const signal of SIGNALS) process.once(signal, interrupt);
  try {
    return await work({
      onProgress: (progress) => display.update(progress),
      onWarning: (message) => display.warn(message),
      signal: controller.signal,
    });
  } finally {
    display.stop();
    for (const signal of SIGNALS) process.off(signal, interrupt);
  }
}
