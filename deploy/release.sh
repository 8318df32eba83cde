#!/usr/bin/env bash
# Checks the commit that is checked out, and packages it as a release. It neither tags nor uploads.
# Usage: deploy/release.sh [--tested]    With --tested, .ci/run has passed on this commit, and is left out.
set -euo pipefail
shopt -s inherit_errexit

refuse() {
    echo "release: $*" >&2
    exit 1
}

[[ $# == 0 || $* == --tested ]] || refuse "usage: deploy/release.sh [--tested]"
cd "$(dirname "$0")/.."
version=$(cargo pkgid --locked)
version=${version##*[#@]}

[[ -z $(git status --porcelain) ]] || refuse "the tree has changes; commit or remove them"
[[ $(grep --max-count=1 '^## ' CHANGELOG.md) == "## $version" ]] ||
    refuse "the first section of CHANGELOG.md must be \"## $version\""
if tagged=$(git rev-parse --quiet --verify "v$version^{commit}"); then
    [[ $tagged == $(git rev-parse HEAD) ]] || refuse "v$version is another commit; raise the version in Cargo.toml"
fi

# The package check would otherwise be skipped.
[[ $EUID == 0 ]] || refuse "the package check needs root"
! dpkg --status vpec &>/dev/null || refuse "remove the vpec package that is installed"
hash aarch64-linux-gnu-gcc qemu-aarch64 || refuse "install the tools that deploy/arm.sh lists"
[[ -d $(rustc --print target-libdir --target aarch64-unknown-linux-gnu) ]] || refuse "this Rust lacks the aarch64 target"

[[ $# == 1 ]] || .ci/run
target=${CARGO_TARGET_DIR:-target}
out=deploy/build/release
rm -rf "$out"
mkdir -p "$out"

cargo build --release --locked
"$target/release/vpec" drill
# This check also installs cargo-deb, where that is missing.
deploy/check.sh "$target/release/vpec" package
PATH=$PATH:${XDG_CACHE_HOME:-$HOME/.cache}/vpec-tools/bin
package=$(deploy/package.sh "$target/release/vpec")
static=$(deploy/static.sh)
[[ $("$static" --version) == "vpec $version" ]] || refuse "the static binary does not run, or has another version"
cargo package --locked

cp "$package" "$target/package/vpec-$version.crate" "$out"
cp "$static" "$out/vpec-$version-$(uname -m)-linux"
arm=$(deploy/arm.sh "$static")
cp "${arm%$'\n'*}" "$out"
cp "${arm#*$'\n'}" "$out/vpec-$version-aarch64-linux"
(cd "$out" && sha256sum vpec* >SHA256SUMS && cat SHA256SUMS)
echo "release: these are in $out. Their tag is v$version"
