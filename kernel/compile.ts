import { execFileSync } from "node:child_process";
import { renameSync } from "node:fs";
import { basename, join } from "node:path";
import { codeOf, messageOf } from "../common/errors.js";
import { packagePath } from "../io/paths.js";

export const SOURCES = packagePath("kernel", "c");
const TIMEOUT_MS = 120_000;

/** The flags that decide what the kernel computes. */
export function targetFlags(): string[] {
  const native = process.arch === "x64" ? "-march=native -mprefer-vector-width=512" : "";
  const target = process.env.MOE_COMPRESS_CFLAGS ?? native;
  return ["-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", ...target.split(/\s+/).filter(Boolean)];
}

/** The flags that make a library of it. */
export function libraryFlags(compiler: string, platform = process.platform): string[] {
  if (platform !== "win32") return ["-shared", "-pthread", "-fPIC"];
  if (/clang/i.test(basename(compiler))) return ["-shared"];
  // MinGW would need libraries of its own beside the kernel, and spills vectors to a stack that it does not align.
  return ["-shared", "-static", "-Wa,-muse-unaligned-vector-move"];
}

/** Microsoft's `cl` has no vector extensions, so the clang that Visual Studio offers beside it is looked for. */
function compilers(): string[] {
  const { CC, ProgramFiles, VCINSTALLDIR } = process.env;
  if (CC) return [CC];
  if (process.platform !== "win32") return ["cc", "gcc", "clang"];
  const installed = [
    ProgramFiles && join(ProgramFiles, "LLVM"),
    VCINSTALLDIR && join(VCINSTALLDIR, "Tools", "Llvm", process.arch),
  ];
  return ["clang", ...installed.flatMap((folder) => (folder ? [join(folder, "bin", "clang.exe")] : [])), "gcc"];
}

/** With the first compiler that succeeds. */
export function compile(library: string): void {
  const partial = `${library}.${process.pid}`;
  let failure: string | undefined;
  for (const compiler of compilers()) {
    try {
      const args = [...targetFlags(), ...libraryFlags(compiler), join(SOURCES, "kernel.c"), "-o", partial];
      execFileSync(compiler, args, { stdio: "pipe", timeout: TIMEOUT_MS });
      renameSync(partial, library);
      return;
    } catch (error) {
      if (codeOf(error) === "ENOENT") continue;
      failure ??= `${compiler} failed: ${/error:? (.*)/.exec(messageOf(error))?.[1] ?? "it gave no reason"}`;
      if (codeOf(error) === "ETIMEDOUT") break;
    }
  }
  throw new Error(failure ?? "no C compiler was found");
}
