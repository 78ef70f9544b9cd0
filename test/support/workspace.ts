import { afterAll } from "vitest";
import { Journal } from "../../checkpoint/journal.js";
import { Reporter } from "../../common/progress.js";
import { Engine } from "../../compute/index.js";
import { temporaryFolder } from "./files.js";

/** A workspace on the CPU, closed when the file's tests end. */
export function testWorkspace({ kernel = true } = {}) {
  const engine = new Engine({ device: "cpu", kernel });
  const journal = new Journal(temporaryFolder());
  afterAll(async () => {
    engine.close();
    await journal.close();
  });
  return {
    engine,
    memoryBytes: 2 ** 31,
    heldBytes: 0,
    scratchFolder: temporaryFolder(),
    journal,
    reporter: new Reporter(),
  };
}
