#!/usr/bin/env bash
# Usage: tests/manual.sh BINARY [PAGE]...
# Runs the commands that the README and the manual show, and checks their links, flags and messages.
# "Testing the manual" in docs/development.md says how to write a page for it.
#
# Each page gets namespaces of its own. So its commands run exactly as they are written, its ports clash
# with nothing, it can reach only loopback, and whatever it starts ends with it.
set -euo pipefail
self=$(realpath "$0")
root=${self%/tests/*}
PATH=$PATH:/usr/sbin

# Seconds for one page. Only a page that hangs comes near it.
PAGE_LIMIT=120

manual() { python3 "$root/tests/common/manual.py" "$@"; }

# Usage: await WHAT PID TEST...    Waits until TEST succeeds, and fails if the process ends first.
await() {
    local what=$1 pid=$2
    shift 2
    until "$@"; do
        kill -0 "$pid" 2>/dev/null || "$@" || { echo "$what ended before it was ready" && exit 1; }
        sleep 0.02
    done
}

make_samples() {
    mkdir -p here/photos/2026 here/mail far/logs
    head -c 700k /dev/urandom >here/photos/harbour.jpg
    head -c 30k /dev/urandom >here/photos/2026/garden.jpg
    head -c 200k /dev/urandom >here/report.pdf
    seq 1000 | tee here/mail/{inbox,sent} far/logs/{web,mail}.log >/dev/null
    seq 100000 >far/dump.sql
}

# Gives each example host that the page names a loopback address.
make_hosts() {
    ip link set lo up
    {
        echo "127.0.0.1 localhost"
        grep -oE '[a-z0-9.-]*example\.(org|net|com)' commands | sort -u | awk '{ print "127.0.1." NR, $0 }' || true
    } >hosts
    mount --bind hosts /etc/hosts
}

# Every host logs in to the folder `far`. ssh has a wrapper, since it takes no notice of $HOME.
start_sshd() {
    for key in host user; do ssh-keygen -q -t ed25519 -N "" -f $key; done
    echo "far $(<host.pub)" >known
    printf '%s\n' "ListenAddress 0.0.0.0:22" "HostKey $PWD/host" "AuthorizedKeysFile $PWD/user.pub" \
        "PidFile none" "StrictModes no" "UsePAM no" "SetEnv HOME=$PWD/far" \
        "ForceCommand cd && PATH=$PWD/bin:\$PATH sh -c \"\$SSH_ORIGINAL_COMMAND\"" >sshd.conf
    printf '%s\n' "IdentityFile $PWD/user" "UserKnownHostsFile $PWD/known" "HostKeyAlias far" \
        "BatchMode yes" "KexAlgorithms curve25519-sha256" >ssh.conf
    printf '#!/bin/sh\nexec %s -F %s "$@"\n' "$(command -v ssh)" "$PWD/ssh.conf" >bin/ssh
    chmod +x bin/ssh
    [[ $EUID != 0 ]] || mkdir -p /run/sshd
    /usr/sbin/sshd -D -e -f sshd.conf 2>sshd.log &
    await sshd $! grep -qs listening sshd.log
    disown
}

# A service tells its manager when it is ready. This one writes a line to `ready` for each that does.
start_manager() {
    python3 -c '
import socket
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind("\0manager")
with open("ready", "wb", buffering=0) as ready:
    while True:
        if manager.recv(4096).startswith(b"READY=1"):
            ready.write(b"\n")' &
    await "the service manager" $! test -e ready
    disown
}

are_ready() { (($(wc -l <"$site/ready") >= ${#services[@]})); }

# Usage: stop_service PID    It must exit 0, now or earlier, unless the page has waited for it itself.
stop_service() {
    local status=0
    kill -- "-$1" 2>/dev/null || true
    wait "$1" 2>/dev/null || status=$?
    # A service exits 0 on SIGTERM. The rest of its pipeline may die of it.
    [[ $status =~ ^(0|127|143)$ ]] || { echo "this exited $status: ${services[$1]}" && exit 1; }
}

# Usage: start_services COMMAND    Runs a command that has `&`, and waits until each of its jobs is ready.
start_services() {
    local config pid
    config=$(grep -oE -m 1 ' -c [^ ]+ ' <<<"$1" | head -n 1) || config=
    for pid in "${!services[@]}"; do
        [[ -z $config || ${services[pid]} != *"$config"* ]] || stop_service "$pid"
    done
    NOTIFY_SOCKET=@manager eval "$1"
    for pid in $(jobs -p); do services[pid]=${services[pid]:-$1}; done
    await "it" $! are_ready
}

# Runs the file `commands` of the current folder. It is the first process of its namespaces.
run_page() {
    local site=$PWD services=() line typed='' pid
    local is_service='vpec .* &( |$)'
    mkdir bin
    ln -s "$1" bin/vpec
    make_samples
    make_hosts
    start_manager
    ! grep -qE 'ssh|vpec cp' commands || start_sshd
    export HOME=$site/here TMPDIR=$site PATH=$site/bin:$PATH no_proxy='*' NO_PROXY='*'
    unset NOTIFY_SOCKET RSYNC_RSH XDG_CACHE_HOME
    cd here
    # Each job gets a process group, as at a terminal.
    set -m
    while IFS= read -r -u 3 line; do
        typed+=$line
        # A command may have several lines.
        if [[ $line == *\\ || -n $(bash -n <<<"$typed" 2>&1) ]]; then
            typed+=$'\n'
            continue
        fi
        echo "\$ $typed"
        if [[ ${typed//$'\n'/ } =~ $is_service ]]; then start_services "$typed"; else eval "$typed"; fi
        typed=
    done 3<"$site/commands"
    [[ -z $typed ]] || { echo "this is no whole command: $typed" && exit 1; }
    for pid in "${!services[@]}"; do stop_service "$pid"; done
}

if [[ ${1:-} == --page ]]; then
    run_page "$2"
    exit
fi

vpec=$(realpath -e "${1:?usage: tests/manual.sh BINARY [PAGE]...}")
shift
pages=("$root/README.md" "$root"/docs/*.md)
(($# == 0)) || mapfile -t pages < <(realpath "$@")
# shellcheck source=tests/common/site.sh
. "$root/tests/common/site.sh"

isolate=(unshare --net --mount --pid --mount-proc --fork --kill-child)
[[ $EUID == 0 ]] || isolate+=(--map-current-user --keep-caps)
"${isolate[@]}" true 2>unshare.log || fail "this test needs root, or user namespaces"
rm unshare.log

names=()
for page in "${pages[@]}"; do
    name=${page##*/}
    mkdir "$name"
    manual commands "$page" >"$name/commands"
    [[ -s $name/commands ]] || continue
    env -C "$name" timeout --signal KILL $PAGE_LIMIT "${isolate[@]}" "$self" --page "$vpec" \
        </dev/null >"$name/output" 2>&1 &
    started+=($!)
    names+=("$name")
done

# The exit prints the end of each log, so only what has failed keeps one.
failed=()
if manual check "$vpec" "${pages[@]}" 2>check.log; then
    echo "ok: links, flags and messages"
    rm check.log
else
    failed+=("links, flags or messages")
fi
for index in "${!names[@]}"; do
    name=${names[index]}
    if wait "${started[index]}"; then
        echo "ok: $name"
    else
        mv "$name/output" "$name.log"
        failed+=("$name")
    fi
    unset 'started[index]'
done
((${#failed[@]} == 0)) || fail "${failed[*]}"
