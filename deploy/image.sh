#!/usr/bin/env bash
# Links vpec statically, and builds a container image that holds nothing else.
# Usage: deploy/image.sh [TAG [CARGO_PROFILE]]    The defaults are vpec and release.
set -euo pipefail

tag=${1:-vpec}
profile=${2:-release}
cd "$(dirname "$0")/.."

# The flag goes to the last crate only, so whatever this profile has built is reused.
cargo rustc --locked --profile "$profile" --bin vpec -- -C target-feature=+crt-static
[[ $profile == dev ]] && folder=debug || folder=$profile

root=deploy/build/image
rm -rf "$root"
install -D --strip "${CARGO_TARGET_DIR:-target}/$folder/vpec" "$root/bin/vpec"
install -d -m 1777 "$root/tmp"
docker build --quiet --tag "$tag" --file deploy/Dockerfile "$root"
