import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { InputError } from "../common/errors.js";
import { withHome } from "../common/paths.js";
import { readText } from "../common/text.js";
import { MiB } from "../common/units.js";

function variable(...names: string[]): string | undefined {
  return names.map((name) => process.env[name]?.trim()).find(Boolean);
}

function home(): string {
  return withHome(variable("HF_HOME") ?? join(variable("XDG_CACHE_HOME") ?? "~/.cache", "huggingface"));
}

/** The cache that the Python tools use too. */
export function hubCache(): string {
  return resolve(withHome(variable("HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE") ?? join(home(), "hub")));
}

export function hubUrl(): string {
  const url = variable("HF_ENDPOINT") ?? "https://huggingface.co";
  if (URL.canParse(url) && /^https?:\/\/[^@]+$/i.test(url)) return url.replace(/\/+$/, "");
  throw new InputError("HF_ENDPOINT is not a plain http or https address. Set it to one, or unset it.");
}

export function isOffline(): boolean {
  return /^(1|on|yes|true)$/i.test(variable("HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE") ?? "");
}

export async function hubToken(): Promise<string | undefined> {
  const [given, file] = [
    variable("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"),
    withHome(variable("HF_TOKEN_PATH") ?? join(home(), "token")),
  ];
  const token = given ?? (existsSync(file) ? (await readText(file, MiB)).trim() : "");
  // Checked here, since a failure further on might quote it.
  if (!token || /^hf_[!-~]+$/.test(token)) return token || undefined;
  throw new InputError(
    `${given ? "HF_TOKEN" : file} does not hold a Hub token, which starts with "hf_". Replace or remove it.`,
  );
}
