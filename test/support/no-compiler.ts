import { expect, vi } from "vitest";
import * as loader from "../../kernel/load.js";

export const compiled = typeof loader.loadKernel() !== "string";

/** Runs `work` as on a machine that cannot compile the kernel. */
export function withoutCompiler(work) {
  const spy = vi.spyOn(loader, "loadKernel").mockReturnValue("no C compiler was found");
  try {
    const result = work();
    expect(spy).toHaveBeenCalled();
    return result;
  } finally {
    spy.mockRestore();
  }
}
