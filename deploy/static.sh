#!/usr/bin/env bash
# Builds a binary that needs no library, and prints its path.
# Usage: [CARGO_BUILD_TARGET=aarch64-unknown-linux-gnu] deploy/static.sh [CARGO_PROFILE]    The default is release.
set -euo pipefail

profile=${1:-release}
cd "$(dirname "$0")/.."
# shellcheck source=deploy/target.sh
. deploy/target.sh

# The flag goes to the last crate only, so whatever this profile has built is reused.
cargo rustc --locked --profile "$profile" --bin vpec -- -C target-feature=+crt-static
static=deploy/build/vpec-static${CARGO_BUILD_TARGET:+-$machine}
install -D --strip --strip-program "$strip" "$output/${profile/#dev/debug}/vpec" "$static"
realpath "$static"
