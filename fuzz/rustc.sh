#!/usr/bin/env bash
# Wraps rustc, and traces only vpec and the parsers that it uses. Traced cryptography would take
# nearly all of a fuzzer's time.
set -euo pipefail
case "${CARGO_PKG_NAME:-}" in
    vpec* | libfuzzer-sys | postcard | humantime | bytesize) exec "$@" ;;
esac
words=()
for word in "$@"; do
    [ "$word" = -Cpasses=sancov-module ] || words+=("$word")
done
exec "${words[@]}"
