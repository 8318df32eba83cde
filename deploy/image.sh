#!/usr/bin/env bash
# Links vpec statically, and builds a container image that holds nothing else.
# Usage: deploy/image.sh [TAG [CARGO_PROFILE]]    The defaults are vpec and release.
set -euo pipefail

tag=${1:-vpec}
profile=${2:-release}
cd "$(dirname "$0")/.."

binary=$(deploy/static.sh "$profile")
root=deploy/build/image
rm -rf "$root"
install -D "$binary" "$root/bin/vpec"
install -d -m 1777 "$root/tmp"
docker build --quiet --tag "$tag" --file deploy/Dockerfile "$root"
