import { type Table, terminalTable } from "../common/table.js";
import { formatBytes } from "../common/units.js";
import type { Measurement } from "./measure.js";

/** Collects measurements and targets, and prints them together. */
export class Results {
  private readonly runs = [["Run", "Seconds", "Peak memory"]];
  private readonly targets = [["Target", "Measured", "Met"]];

  private readonly tables: Table[] = [];

  table(table: Table): void {
    this.tables.push(table);
  }

  add<T extends Pick<Measurement, "seconds"> & Partial<Measurement>>(name: string, run: T): T {
    const row = [name, run.seconds.toFixed(1), run.peakBytes ? formatBytes(run.peakBytes) : ""];
    process.stderr.write(`${row.join(", ")}\n`);
    this.runs.push(row);
    return run;
  }

  target(name: string, measured: string, met: boolean): void {
    const row = [name, measured, met ? "yes" : "NO"];
    process.stderr.write(`${row.join(", ")}\n`);
    this.targets.push(row);
    if (!met) process.exitCode = 1;
  }

  print(): void {
    const filled = [this.runs, ...this.tables, this.targets].filter(({ length }) => length > 1);
    process.stdout.write(`${filled.map(terminalTable).join("\n\n")}\n`);
  }
}
