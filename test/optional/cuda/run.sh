#!/usr/bin/env bash
# Runs ggml's real CUDA libraries over stand-ins for NVIDIA's. Build first. Arguments: any of loading, steps and layer.
# The CUDA packages, 600 MB, are installed into CUDA_PACKAGES, outside the checkout.
set -euo pipefail
cd "$(dirname "$0")"
packages=${CUDA_PACKAGES:-${XDG_CACHE_HOME:-$HOME/.cache}/moe-compress-cuda}
version=$(node -p 'require("../../../package.json").optionalDependencies["@node-llama-cpp/linux-x64"]')
[ -d "$packages/node_modules/@node-llama-cpp/linux-x64-cuda-ext" ] ||
  npm install --prefix "$packages" --ignore-scripts "@node-llama-cpp/linux-x64-cuda"{,-ext}"@$version"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
for cuda in 12 13; do
  mkdir "$work/$cuda"
  echo "libcudart.so.$cuda { cuda*; __cuda*; }; libcublas.so.$cuda { cublas*; };" >"$work/versions"
  cc -O1 -shared -fPIC -DVERSION=$cuda -Wl,--version-script="$work/versions" stand-ins.c -o "$work/$cuda/libcuda.so.1"
  for name in cudart cublas; do ln -s libcuda.so.1 "$work/$cuda/lib$name.so.$cuda"; done
done
export NODE_PATH=$packages/node_modules LD_LIBRARY_PATH=$work/13 GGML_CUDA_DISABLE_GRAPHS=1 MOE_COMPRESS_CACHE=${MOE_COMPRESS_CACHE:-$work/cache}

# The pattern that `devices` must print, then its environment.
expect_devices() {
  local printed
  # A long remedy is wrapped, so indented lines are joined to the one before.
  printed=$(env "${@:2}" node ../../../dist/cli/main.js devices 2>&1 | sed -zE 's/\n +/ /g')
  grep -E "$1" <<<"$printed" || { echo "Expected /$1/ in: $printed"; exit 1; }
}

loading() {
  expect_devices '^cuda +Stand-in for CUDA 13'
  expect_devices '^cuda +Stand-in for CUDA 12' LD_LIBRARY_PATH="$work/12"
  expect_devices 'CUDA 13.*driver is too old.*CUDA 12.*libcudart.so.12' OLD_DRIVER=1
  expect_devices 'Using the CPU, because Stand-in for CUDA 13 disagrees'
}
steps() { node steps.mjs "$(mktemp -d -p "$work")"; }
layer() { node layer.mjs "$(mktemp -d -p "$work")"; }

for part in ${@:-loading steps layer}; do "$part"; done
