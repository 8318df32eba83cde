#!/usr/bin/env bash
# Builds the Debian package and the static binary for aarch64, checks them under emulation, and prints their paths.
# Usage: deploy/arm.sh BINARY    BINARY is a vpec for this host, with which they exchange a file.
#
# It needs cargo-deb, a Rust that has the target, and Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user.
set -euo pipefail
shopt -s inherit_errexit

native=$(realpath -e -- "${1:?usage: deploy/arm.sh BINARY}")
cd "$(dirname "$0")/.."
export CARGO_BUILD_TARGET=aarch64-unknown-linux-gnu
# shellcheck source=deploy/target.sh
. deploy/target.sh
# shellcheck source=deploy/waiting.sh
. deploy/waiting.sh

[[ -d $(rustc --print target-libdir --target "$ARM") ]] ||
    fail "this Rust lacks the target; run rustup target add $ARM, or install conda-forge's rust-std-$ARM"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Usage: exchange SENDER RECEIVER
exchange() {
    local keys
    keys=$(mktemp -d -p "$work")
    "$1" init --dir "$keys" --base-port $((20000 + RANDOM % 10000)) >/dev/null
    timeout 120 "$2" receive -c "$keys/receiver.toml" --out "$keys/out" --once &
    "$1" send -c "$keys/sender.toml" "$work/file"
    wait $!
    cmp "$work/file" "$keys/out/file"
}

package=$(deploy/package.sh)
static=$(deploy/static.sh)
{
    [[ $(dpkg-deb --field "$package" Architecture) == arm64 ]] || fail "the package is not for arm64"
    dpkg-deb --extract "$package" "$work/root"
    head -c 8000000 /dev/urandom >"$work/file"
    for binary in "$work/root/usr/bin/vpec" "$static"; do
        printf '#!/bin/sh\nexec %s "%s" "$@"\n' "${emulator[*]}" "$binary" >"$work/vpec"
        chmod +x "$work/vpec"
        "$work/vpec" drill --attack flip,forge,silent
        exchange "$work/vpec" "$native"
        exchange "$native" "$work/vpec"
        "$work/vpec" cp "$work/file" "$work/copy"
        cmp "$work/file" "$work/copy"
        rm "$work/copy"
    done
    cargo test --locked --lib -- golden code::
    # The tests that start vpec run on this host, and find the static binary in the place of this host's.
    unset CARGO_BUILD_TARGET
    swap="mount --bind $work/vpec $(realpath -m "${CARGO_TARGET_DIR:-target}")/debug/vpec && exec \"\$@\""
    cargo test --locked --test shares --test store --config \
        "target.'cfg(unix)'.runner = ['unshare', '--map-root-user', '--mount', 'sh', '-c', '$swap', 'sh']" golden
} >&2
printf '%s\n' "$package" "$static"
