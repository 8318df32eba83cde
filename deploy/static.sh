#!/usr/bin/env bash
# Builds a binary that needs no library, and prints its path.
# Usage: deploy/static.sh [CARGO_PROFILE]    The default is release.
set -euo pipefail

profile=${1:-release}
cd "$(dirname "$0")/.."

# The flag goes to the last crate only, so whatever this profile has built is reused.
cargo rustc --locked --profile "$profile" --bin vpec -- -C target-feature=+crt-static
install -D --strip "${CARGO_TARGET_DIR:-target}/${profile/#dev/debug}/vpec" deploy/build/vpec-static
realpath deploy/build/vpec-static
