#!/usr/bin/env bash
# Installs what `npm run test:interop` and `npm run test:lts` need, from npm, conda-forge and Debian.
set -euo pipefail
cd "$(dirname "$0")/.."

# Not `npm ci`, which refuses a lockfile that lacks OpenDAL's binaries for other platforms.
npm install --no-save --legacy-peer-deps --prefix test/tools --no-audit --no-fund

# Debian's releases of these are years old, and its sccache has no WebDAV.
if ! command -v micromamba >/dev/null; then
  echo 'micromamba is missing: it installs Node 26 and the build tools from conda-forge.' >&2
  exit 1
fi
conda() {
  local prefix=$PWD/test/tools/$1 action=create
  shift
  [ -d "$prefix" ] && action=install
  micromamba "$action" --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$@"
}
conda programs nodejs=26 sccache ccache bazel=9 gradle=9 etcd kubernetes-server kubernetes-client
# Bun needs an older ICU than Node 26 does, so it cannot share a folder with it.
conda programs/runtimes bun deno

# TypeSpec's install script would fill a Python environment from PyPI. It is given one from conda-forge instead.
npm install --no-save --legacy-peer-deps --ignore-scripts --prefix test/tools/typespec --no-audit --no-fund
conda programs/python python=3.12 azure-core isodate black jinja2 docutils pyyaml tomli setuptools
ln -sfn "$PWD/test/tools/programs/python" test/tools/typespec/node_modules/@typespec/http-client-python/venv

declare -A packages=(
  [gcc]=gcc [prometheus]=prometheus [haproxy]=haproxy [chromium]=chromium
  [docker-compose]=docker-compose [curl]=curl [python3]=python3 [openssl]=openssl [git]=git
  [nginx]=nginx [buildah]=buildah [runc]=runc
)
missing=()
for tool in "${!packages[@]}"; do
  PATH="$PATH:/usr/sbin" command -v "$tool" >/dev/null || missing+=("${packages[$tool]}")
done
[ "${#missing[@]}" -eq 0 ] && exit

as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" -eq 0 ] || as_root=(sudo "${as_root[@]}")
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
