import { afterAll } from "vitest";
import { Journal } from "../../checkpoint/journal.js";
import { Reporter } from "../../common/progress.js";
import { Engine } from "../../compute/index.js";
import { temporaryFolder } from "./files.js";

/** A workspace that is closed when the file's tests end. */
export function testWorkspace({ kernel = true, device = "cpu" } = {}) {
  const engine = new Engine({ device, kernel });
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
