import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "./support/files.js";

const ROWS = [
  ["cli"],
  ["pipelines"],
  ["pruning", "merging", "finetune", "deploy", "eval"],
  ["criteria"],
  ["calibration"],
  ["model"],
  ["compute", "checkpoint", "hub"],
  ["common"],
];
const rowOf = (folder) => ROWS.findIndex((row) => row.includes(folder));

test.each(ROWS.flat().filter((folder) => existsSync(join(ROOT, folder))))(
  "%s imports only from the rows below it",
  (folder) => {
    const faults = [];
    for (const file of readdirSync(join(ROOT, folder), { recursive: true }).filter((name) => name.endsWith(".ts"))) {
      const path = join(ROOT, folder, file);
      for (const [, target] of readFileSync(path, "utf8").matchAll(/from "(\.[^"]+)"/g)) {
        const [other, ...rest] = relative(ROOT, join(dirname(path), target)).split(sep);
        const hidden = other === "compute" && rest.join() !== "index.js";
        if (other !== folder && (rowOf(other) <= rowOf(folder) || hidden)) faults.push(`${file}: ${target}`);
      }
    }
    expect(faults).toEqual([]);
  },
);
