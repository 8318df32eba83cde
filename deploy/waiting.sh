# shellcheck shell=bash
# What check.sh shares with the script that it runs in a container.

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# Usage: await DESCRIPTION COMMAND...
await() {
    local deadline=$((SECONDS + 60))
    until "${@:2}" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "waited 60 s for $1"
        sleep 0.2
    done
}
