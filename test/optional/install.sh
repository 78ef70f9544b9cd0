#!/usr/bin/env bash
# Installs the committed package outside the checkout, from a tarball with install scripts blocked and from a git URL.
# Runs the demo and the library on this Node and on the newest one, and once with no C compiler.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export MOE_COMPRESS_CACHE=$work/cache

install() { mkdir "$work/$1" && (cd "$work/$1" && npm init -y >/dev/null && npm install --silent "${@:2}"); }
install newest --ignore-scripts "node-$(node -p 'process.platform + "-" + process.arch')@latest"
install tarball --ignore-scripts "$work/$(cd "$root" && npm pack --silent --pack-destination "$work")"
install git "git+file://$root"

library='
  import { inspectModel, runPipeline } from "moe-compress";
  const set = ["output=" + process.cwd() + "/out", "calibration.samples=8", "eval=false"];
  const { output } = await runPipeline("node_modules/moe-compress/examples/demo.yaml", { set, overwrite: true });
  if ((await inspectModel(output)).experts >= 32) process.exit(1);'
check() {
  cd "$work/$1"
  "$2" node_modules/.bin/moe-compress demo >demo.log 2>&1 || { cat demo.log; exit 1; }
  "$2" node_modules/.bin/moe-compress pack moe-compress-demo packed --overwrite >/dev/null 2>&1
  "$2" --input-type=module -e "$library"
  echo "ok: $1, Node $("$2" --version), $("$2" -p 'require("./moe-compress-demo/moe-compress/report.json").run.device')"
}
for node in "$(command -v node)" "$work"/newest/node_modules/node-*/bin/node; do
  for source in tarball git; do check "$source" "$node"; done
done
node=$(command -v node)
MOE_COMPRESS_CACHE=$work/empty PATH=$work/empty check tarball "$node"
