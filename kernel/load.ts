import { createHash } from "node:crypto";
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { cpus, tmpdir } from "node:os";
import { dirname, join } from "node:path";
import koffi, { type LibraryHandle } from "koffi";
import { messageOf } from "../common/errors.js";
import { cachePath } from "../io/paths.js";
import { compile, SOURCES, targetFlags } from "./compile.js";

/** Our C code for the CPU, with the addresses of its ggml custom operations. */
export interface Kernel {
  /** Held because koffi unloads a library whose handle is collected. */
  library: LibraryHandle;
  /** Part of the key of saved state, so it keeps its released values. */
  isa: string;
  /** Whether BF16 products run on Intel's tile registers. */
  amx: boolean;
  matmul: bigint;
  rowDot: bigint;
  rowPeak: bigint;
  addRows: bigint;
  /** Where the processor has BF16 dot products. */
  bf16?: { matmul: bigint; attention: bigint };
}

const EXTENSION = process.platform === "win32" ? "dll" : "so";

/** Nodes of a cluster share a home folder but not always a CPU, and one CPU model can have features masked. */
function cpuIdentity(): string {
  const info = existsSync("/proc/cpuinfo") ? readFileSync("/proc/cpuinfo", "utf8") : "";
  return [process.platform, process.arch, cpus()[0]?.model, /^(flags|Features).*/m.exec(info)?.[0]].join();
}

function open(path: string): Kernel {
  const library = koffi.load(path);
  const address = (name: string): bigint => koffi.address(library.symbol(name));
  return {
    library,
    isa: library.func("const char *moe_isa()")(),
    amx: Boolean(library.func("int moe_has_amx()")()),
    matmul: address("moe_matmul"),
    rowDot: address("moe_row_dot"),
    rowPeak: address("moe_row_peak"),
    addRows: address("moe_add_rows"),
    bf16: library.func("int moe_has_bf16()")()
      ? { matmul: address("moe_matmul_bf16"), attention: address("moe_attention_bf16") }
      : undefined,
  };
}

function compileAndOpen(): Kernel {
  const key = createHash("sha256").update(cpuIdentity()).update(targetFlags().join(" "));
  for (const file of readdirSync(SOURCES).sort()) key.update(readFileSync(join(SOURCES, file)));
  const cached = cachePath("kernels", `${key.digest("hex").slice(0, 24)}.${EXTENSION}`);
  try {
    mkdirSync(dirname(cached), { recursive: true });
    if (!existsSync(cached)) compile(cached);
    return open(cached);
  } catch {
    // The cache may be read-only or damaged. Any other fault comes up again here.
    const folder = mkdtempSync(join(tmpdir(), "moe-compress-"));
    let opened: Kernel | undefined;
    try {
      const library = join(folder, `kernel.${EXTENSION}`);
      compile(library);
      opened = open(library);
      return opened;
    } finally {
      // Windows cannot remove a library that is loaded.
      if (!opened || process.platform !== "win32") rmSync(folder, { recursive: true, force: true });
    }
  }
}

let loaded: Kernel | string | undefined;

/** Compiles the kernel on first use, since npm may block install scripts. A string says why there is none. */
export function loadKernel(): Kernel | string {
  try {
    loaded ??= compileAndOpen();
  } catch (error) {
    loaded = messageOf(error);
  }
  return loaded;
}
