#!/usr/bin/env bash
# Usage: fuzz/run.sh TARGET SECONDS
# It needs no sanitizer, and so no nightly compiler: the only unsafe code works on checked slices.
set -euo pipefail
cd "$(dirname "$0")/.."
target=$1 seconds=$2

mkdir -p "fuzz/corpus/$target"
if [ "$target" = text ]; then cp config/*.toml fuzz/corpus/text; fi
if [ "$target" = stored ]; then find proto/golden/store -type f -exec cp {} fuzz/corpus/stored \;; fi
# Several targets write files, and sync them.
TMPDIR=/dev/shm exec cargo fuzz run --sanitizer none "$target" -- -max_total_time="$seconds" -timeout=60
