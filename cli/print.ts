import { join } from "node:path";
import { RESULTS_FOLDER } from "../checkpoint/side-files.js";
import { printable, terminalTable } from "../common/table.js";
import { toJsonText } from "../common/text.js";
import { evalTables } from "../eval/report/eval-tables.js";
import type { Report } from "../eval/report/report.js";
import { describeStep, placementTable, sizeTable } from "../eval/report/tables.js";
import { verdictOf } from "../eval/report/verdict.js";
import type { RunResult } from "../pipelines/results.js";

/** Results go to standard output, with an empty line between sections. */
export function print(...sections: (string | undefined)[]): void {
  process.stdout.write(`${printable(sections.filter(Boolean).join("\n\n"))}\n`);
}

export function printJson(value: unknown): void {
  process.stdout.write(toJsonText(value));
}

export function facts(entries: Record<string, string | number | undefined>): string {
  const known = Object.entries(entries).filter(([, value]) => value !== undefined);
  const width = Math.max(...known.map(([label]) => label.length));
  return known.map(([label, value]) => `${label.padEnd(width)}  ${value}`).join("\n");
}

export function reportSections(report: Report): string[] {
  const { headline, findings } = verdictOf(report);
  const tables = [
    sizeTable(report),
    ...report.steps.map(placementTable).filter((table) => table !== undefined),
    ...evalTables(report),
  ].map(terminalTable);
  return [report.steps.map(describeStep).join("\n"), ...tables, [headline, ...findings].join("\n")];
}

export function printResult({ output, report, url }: RunResult): void {
  print(
    ...reportSections(report),
    facts({ Checkpoint: output, Report: join(output, RESULTS_FOLDER, "report.html"), Uploaded: url }),
  );
}
