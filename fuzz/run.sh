#!/usr/bin/env bash
# Usage: fuzz/run.sh TARGET SECONDS
# It uses no sanitizer, and so needs no nightly compiler. Only the kernels have unsafe code.
set -euo pipefail
cd "$(dirname "$0")/.."
target=$1 seconds=$2

corpus=fuzz/corpus/$target
mkdir -p "$corpus"

# Makes a seed of each `NAME HEX` line of a golden file. Given a prefix, it adds that and a length.
seed_lines() {
    local name hex
    while read -r name hex; do
        [ -z "${2:-}" ] || hex=$2$(printf %02x $((${#hex} / 2 % 256)))$hex
        basenc --base16 --decode <<<"${hex^^}" >"$corpus/$name${2:-}"
    done <"$1"
}

case $target in
    wire) for prefix in 000007 000047 000087; do seed_lines proto/golden/wire.txt "$prefix"; done ;;
    streams)
        seed_lines proto/golden/mux.txt 01
        seed_lines <(printf '%s\n' "socks 050100050100030161005061" "senders 0001$(printf %064d 0)")
        ;;
    records) seed_lines proto/golden/wire.txt 00 ;;
    text)
        cp proto/golden/store/client.secret "$corpus"
        # The target keeps a key file named k beside its input.
        for file in config/*.toml proto/golden/store/store.toml; do
            sed -E 's/"[^"]*\.(key|secret)"/"k"/; /^#/d' "$file" >"$corpus/${file##*/}"
        done
        ;;
    stored)
        seed_lines proto/golden/store/messages.txt
        find proto/golden/store/node-1 -type f -exec cp {} "$corpus" \;
        ;;
esac

# Several targets write files, and sync them.
export TMPDIR=/dev/shm RUSTC_WRAPPER=$PWD/fuzz/rustc.sh
exec cargo fuzz run --sanitizer none "$target" -- \
    -max_total_time="$seconds" -timeout=60 -len_control=0 -max_len=4096 -print_final_stats=1
