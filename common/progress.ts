/** How far one phase of a run has come. */
export interface Progress {
  phase: string;
  /** From 0 to 1. */
  fraction: number;
}

/** Counts a phase's work. Throws when the run has been cancelled. */
export type Advance = (amount: number) => void;

export interface Listeners {
  onProgress?: (progress: Progress) => void;
  onWarning?: (message: string) => void;
  signal?: AbortSignal;
}

/** Carries progress and warnings out of a run, and cancellation into it. */
export class Reporter {
  readonly warnings: string[] = [];

  constructor(private readonly listeners: Listeners = {}) {}

  warn(message: string): void {
    if (this.warnings.includes(message)) return;
    this.warnings.push(message);
    this.listeners.onWarning?.(message);
  }

  /** Says something that is no fault, and that does not belong in a report. It shows as a phase with no work. */
  note(text: string): void {
    this.listeners.onProgress?.({ phase: text, fraction: 1 });
  }

  get signal(): AbortSignal | undefined {
    return this.listeners.signal;
  }

  throwIfCancelled(): void {
    this.listeners.signal?.throwIfAborted();
  }

  /** Runs `work` as a phase of `total` units. */
  async phase<T>(phase: string, total: number, work: (advance: Advance) => Promise<T>): Promise<T> {
    let done = 0;
    const advance: Advance = (amount) => {
      this.throwIfCancelled();
      done += amount;
      this.listeners.onProgress?.({ phase, fraction: Math.min(0.999, done / (total || 1)) });
    };
    advance(0);
    const result = await work(advance);
    this.listeners.onProgress?.({ phase, fraction: 1 });
    return result;
  }
}
