import { SingleBar } from "cli-progress";
import type { Progress } from "../common/progress.js";
import { printable } from "../common/table.js";
import { formatDuration } from "../common/units.js";

/** Without a terminal, a line is printed when both this much time and this much of the phase have passed. */
const LINE_SECONDS = 5;
const LINE_FRACTION = 0.01;

/** Shows progress and warnings on standard error: a bar on a terminal, and plain lines elsewhere. */
export class ProgressDisplay {
  private phase: string | undefined;
  private started = 0;
  private printed = { seconds: 0, fraction: 0 };
  private bar: SingleBar | undefined;

  constructor(private readonly stream: NodeJS.WriteStream = process.stderr) {}

  update({ phase, fraction }: Progress): void {
    if (phase !== this.phase && fraction === 1) {
      this.line(`${phase}.`);
      return;
    }
    if (phase !== this.phase) this.begin(phase);
    const seconds = (performance.now() - this.started) / 1000;
    if (fraction === 1) {
      this.stop();
      this.stream.write(`${phase}: done in ${formatDuration(seconds)}\n`);
      return;
    }
    const left =
      fraction > 0 && seconds > 1 ? `, about ${formatDuration((seconds * (1 - fraction)) / fraction)} left` : "";
    const status = `${Math.floor(100 * fraction)}%${left}`;
    if (this.bar) this.bar.update(fraction, { status });
    else if (seconds - this.printed.seconds >= LINE_SECONDS && fraction - this.printed.fraction >= LINE_FRACTION) {
      this.printed = { seconds, fraction };
      this.stream.write(`${phase}: ${status}\n`);
    }
  }

  warn(message: string): void {
    this.line(`Warning: ${message}`);
  }

  private line(text: string): void {
    this.stream.write(`${this.bar ? "\r\x1b[2K" : ""}${printable(text)}\n`);
  }

  stop(): void {
    this.bar?.stop();
    this.bar = this.phase = undefined;
  }

  private begin(phase: string): void {
    this.stop();
    this.phase = phase;
    this.started = performance.now();
    this.printed = { seconds: 0, fraction: 0 };
    if (!this.stream.isTTY) {
      this.stream.write(`${phase}...\n`);
      return;
    }
    const format = `${phase} [{bar}] {status}`;
    this.bar = new SingleBar({ stream: this.stream, format, barsize: 30, clearOnComplete: true, linewrap: true });
    this.bar.start(1, 0, { status: "" });
  }
}
