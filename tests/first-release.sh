#!/usr/bin/env bash
# Usage: tests/first-release.sh BINARY [FIRST_RELEASE_BINARY]
# Puts the first release in each place of a set-up. Without its binary, builds it from git history.
set -euo pipefail
FIRST_RELEASE=dbbe1bc
new=$(realpath "$1") root=$(realpath "${0%/*}/..")
old=$(realpath -m "${2:-$root/target/first-release/target/debug/vpec}")
if [[ ! -x $old ]]; then
    mkdir -p "$root/target/first-release"
    git -C "$root" archive $FIRST_RELEASE | tar -x -C "$root/target/first-release"
    (cd "$root/target/first-release" && CARGO_TARGET_DIR=target cargo build --locked)
fi
# shellcheck source=tests/common/site.sh
. "$root/tests/common/site.sh"

init "$old"
mkdir -p tree/folder
head -c 30M /dev/urandom >tree/large
truncate -s 20M tree/sparse
ln -s large tree/link
for number in {1..200}; do echo "$number" >"tree/folder/$number"; done

# Usage: start_far_end RELAY RECEIVER [FLAG...]
start_far_end() {
    for path in 1 2 3; do start relay-$path relaying "$1" relay -c keys/relay-$path.toml; done
    start receiver listening "$2" receive -c keys/receiver.toml --out out "${@:3}"
}

# Usage: fails_with TEXT COMMAND...
fails_with() {
    ! "${@:2}" </dev/null >sender.log 2>&1 || fail "${*:2} passed"
    grep -q -- "$1" sender.log || fail "${*:2} did not say \"$1\""
}

for places in "old new new" "new old new" "new new old" "old old new" "new old old" "old new old"; do
    read -r sender relay receiver <<<"$places"
    send=("${!sender}" --json send -c keys/sender.toml)
    start_far_end "${!relay}" "${!receiver}"
    "${send[@]}" tree >sender.log 2>&1
    grep -q '"liars":\[\]' sender.log || fail "an honest path was called a liar"
    diff --recursive --no-dereference tree out/tree
    "${send[@]}" tree >sender.log 2>&1
    grep -q '"reused_bytes":[1-9]' sender.log || fail "nothing was reused"
    "${send[@]}" --pure --name stream - <tree/large >sender.log 2>&1
    cmp tree/large out/stream
    stop 4
    rm -r out
    echo "ok: sender, relays and receiver are $places"
done

start_far_end "$old" "$new" --permit "$host:9400" --admin "$host:9400"
"$new" ping -c keys/sender.toml >sender.log
printf 'GET /status HTTP/1.0\r\n\r\n' >request
{ cat request && sleep 1; } | "$new" tunnel -c keys/sender.toml -W "$host:9400" >reply
grep -q '"role":"receiver"' reply || fail "no reply came through the tunnel"
stop 4
echo "ok: a tunnel passes old relays"

start_far_end "$old" "$new" --permit "udp:$host:9401"
start tunnel "carrying datagrams" "$new" tunnel -c keys/sender.toml -L "udp:$host:9402:$host:9401" --latency 2s
python3 -c '
import socket, sys
target, client = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
target.bind((sys.argv[1], 9401))
target.settimeout(30)
client.sendto(bytes(5000), (sys.argv[1], 9402))
assert target.recv(9000) == bytes(5000)
' "$host"
stop 5
echo "ok: datagrams pass old relays"

start_far_end "$new" "$old"
"$new" ping -c keys/sender.toml >sender.log
fails_with "receiver is too old for tunnels; upgrade" "$new" tunnel -c keys/sender.toml -W a:1
fails_with "receiver is too old for tunnels; upgrade" "$new" tunnel -c keys/sender.toml -L 0:a:1
fails_with "UDP tunnels; upgrade" "$new" tunnel -c keys/sender.toml -L udp:0:a:1
fails_with "receiver is too old for --no-perms" "$new" send -c keys/sender.toml --no-perms tree
[[ -z $(ls -A out) ]] || fail "a refused sender wrote something"
stop 4
start_far_end "$old" "$new"
sed -i 's|^address = "|&tcp://|' keys/sender.toml
fails_with "which the first release cannot" "$new" ping -c keys/sender.toml
echo "ok: what an old end lacks is named"

stop 4
"$old" store init --dir store --alpha 2 --beta 1 --node="$host:460"{1,2,3,4,5} >/dev/null
sed -i "s/\*:/$host:/" store/node-*.toml
# Usage: start_nodes BINARY...
start_nodes() {
    local node=0 binary
    for binary; do
        node=$((node + 1))
        start node-$node listening "$binary" store node -c store/node-$node.toml
    done
}
# Usage: store BINARY WORD...
store() { "$1" store "${@:2}" -c store/client.toml 2>>client.log; }

start_nodes "$old" "$old" "$old" "$new" "$new"
for client in old new; do
    for name in kept gone; do store "${!client}" put tree/folder/7 $client/$name; done
done
store "$old" rm new/gone
store "$new" rm old/gone
for client in old new; do
    for folder in old new; do
        [[ $(store "${!client}" ls $folder/ | grep -c $folder/) == 1 ]] || fail "$client lists $folder wrongly"
        store "${!client}" get $folder/kept - | cmp - tree/folder/7
    done
    store "${!client}" scrub
done
rm -r store/node-5/objects
store "$new" repair --node 5
fails_with "must agree to a prune" "$new" store prune --sweep -c store/client.toml
stop 5
start_nodes "$new" "$new" "$new" "$new" "$new"
store "$new" prune --sweep
store "$old" put tree/folder/8 new/gone
store "$old" get old/kept - | cmp - tree/folder/7
store "$old" scrub
echo "ok: old and new nodes and clients share a store"
