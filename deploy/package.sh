#!/usr/bin/env bash
# Builds the Debian package, and prints its path. Needs cargo-deb.
# Usage: [CARGO_BUILD_TARGET=aarch64-unknown-linux-gnu] deploy/package.sh [BINARY]
# Without BINARY, it makes a release build first.
set -euo pipefail

binary=${1:+$(realpath -e -- "$1")}
cd "$(dirname "$0")/.."
# shellcheck source=deploy/target.sh
. deploy/target.sh
if [[ -z $binary ]]; then
    cargo build --release --locked
    binary=$output/release/vpec
fi

# Cargo.toml lists these files under [package.metadata.deb].
build=deploy/build
rm -rf "$build/man" "$build/debian"
install -D --strip --strip-program "$strip" "$binary" "$build/vpec"
ln -sf vpec "$build/vpec-rsync"
"${emulator[@]}" "$binary" man --out "$build/man"
for shell in bash fish zsh; do
    "${emulator[@]}" "$binary" completions "$shell" >"$build/vpec.$shell"
done
mkdir "$build/debian"
# Its own compressors take minutes where it was built without optimisation.
# It would take the name target/vpec for a folder of its own, where .ci/run leaves a binary.
CARGO_TARGET_DIR=$build/work cargo deb --no-build --no-strip --compress-system --compress-type gzip \
    ${CARGO_BUILD_TARGET:+--target "$CARGO_BUILD_TARGET"} --output "$build/debian/" >&2
realpath "$build"/debian/*.deb
