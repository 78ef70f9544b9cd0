import { join } from "node:path";
import fc from "fast-check";
import { afterAll } from "vitest";
import { ROOT, removeTemporaryFolders, temporaryFolder } from "./files.js";

fc.configureGlobal({ seed: 20_261, numRuns: 100 });
process.env.MOE_COMPRESS_CACHE = join(ROOT, "build", "test-cache");
// No test may reach the real Hub, or use the cache and the token of whoever runs it.
for (const name of Object.keys(process.env)) if (/^(HF_|HUGGING)/.test(name)) delete process.env[name];
Object.assign(process.env, { HF_HOME: temporaryFolder(), HF_HUB_OFFLINE: "1" });

afterAll(removeTemporaryFolders);
