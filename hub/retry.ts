import { setTimeout as sleep } from "node:timers/promises";
import { codeOf, RunError } from "../common/errors.js";
import type { Reporter } from "../common/progress.js";
import { formatDuration } from "../common/units.js";
import { hubUrl } from "./environment.js";

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 60_000;
/** The Hub counts requests in windows of five minutes. */
const LONGEST_ASKED_PAUSE_MS = 600_000;
/** Failures in a row, which with their pauses span about two minutes. */
const ATTEMPTS = 10;

/** A failure that another attempt may not have. */
export class Transient extends Error {
  constructor(
    message: string,
    readonly details: { pauseMs?: number; progressed?: boolean; unreachable?: boolean } = {},
  ) {
    super(message);
  }
}

/** No connection was ever made. */
export class Unreachable extends RunError {}

/** From Retry-After, as seconds or a date, or from the Hub's own RateLimit header. */
export function askedPause({ headers, status }: Response): number | undefined {
  const after =
    headers.get("retry-after") ?? (status === 429 ? /\bt=(\d+)/.exec(headers.get("ratelimit") ?? "")?.[1] : undefined);
  const ms = after && (/^[\d.]+$/.test(after) ? 1000 * Number(after) : Date.parse(after) - Date.now());
  return typeof ms === "number" && ms >= 0 ? Math.min(ms, LONGEST_ASKED_PAUSE_MS) : undefined;
}

/** fetch reports every fault of the network as a TypeError, with the reason as its cause. */
export function asTransient(error: unknown): unknown {
  if (!(error instanceof TypeError) || !(error.cause || /terminated/.test(error.message))) return error;
  const code = codeOf(error.cause) ?? "";
  const unreachable = ["ENOTFOUND", "EAI_AGAIN", "ECONNREFUSED", "ENETUNREACH", "UND_ERR_CONNECT_TIMEOUT"].includes(
    code,
  );
  return new Transient(`the connection failed${code && ` (${code})`}`, { unreachable });
}

/** Tries again with growing pauses. An attempt that got further than the one before starts the count anew. */
export async function withRetries<T>(
  subject: string,
  reporter: Reporter,
  attempt: () => Promise<T>,
  patient = true,
): Promise<T> {
  for (let failures = 0; ; ) {
    reporter.throwIfCancelled();
    try {
      return await attempt();
    } catch (thrown) {
      reporter.throwIfCancelled();
      const error = asTransient(thrown);
      if (!(error instanceof Transient)) throw error;
      const { pauseMs, progressed, unreachable } = error.details;
      failures = progressed ? 1 : failures + 1;
      if (unreachable && !patient && failures > 1)
        throw new Unreachable(`${subject}: ${hubUrl()} cannot be reached: ${error.message}.`);
      if (failures >= ATTEMPTS) {
        throw new RunError(
          `${subject}: ${error.message}, ${failures} times in a row. Run the same command again to go on.`,
        );
      }
      const pause =
        pauseMs ?? Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** (failures - 1) * (1 + Math.random() / 4));
      if (pause > 5000) reporter.note(`${subject}: ${error.message}. Trying again in ${formatDuration(pause / 1000)}`);
      await sleep(pause, undefined, { signal: reporter.signal }).catch(() => {});
    }
  }
}
