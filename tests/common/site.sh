# shellcheck shell=bash
# A throwaway folder on a loopback address of its own, and processes that end with the script.

work=$(mktemp -d)
host=127.$((1 + RANDOM % 254)).$((RANDOM % 256)).$((1 + RANDOM % 254))
started=()

# Usage: finish STATUS [PID]...    Those processes get no time to tidy up.
finish() {
    local status=$1
    kill -KILL "${@:2}" 2>/dev/null || true
    kill "${started[@]}" 2>/dev/null || true
    wait
    [[ $status == 0 ]] || tail -n 20 "$work"/*.log >&2 || true
    rm -rf "$work"
}
trap 'finish $?' EXIT
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR
cd "$work" || exit

fail() {
    echo "failed: $*" >&2
    exit 1
}

# Usage: start NAME TEXT COMMAND...    Runs it in the background, until its log has TEXT.
start() {
    local log=$work/$1.log text=$2 tries
    shift 2
    : >"$log"
    "$@" >"$log" 2>&1 &
    started+=($!)
    for ((tries = 0; tries < 1200; tries++)); do
        ! grep -q "$text" "$log" || return 0
        sleep 0.05
    done
    fail "$* did not start"
}

# Usage: stop COUNT    Ends the processes that were started last.
stop() {
    local count
    for ((count = 0; count < $1; count++)); do
        kill "${started[-1]}" 2>/dev/null || true
        wait "${started[-1]}" || true
        unset 'started[-1]'
    done
}

# Usage: init BINARY    Writes keys for three paths, each through a relay.
init() {
    "$1" init --dir keys --path="$host:440"{1,2,3} --relay="$host:450"{1,2,3} >/dev/null
}
