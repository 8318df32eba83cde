#!/usr/bin/env bash
# Usage: tests/real-programs.sh BINARY
# Runs ssh, rsync, git and curl through a tunnel, while one relay flips, forges, stalls or dies.
set -euo pipefail
vpec=$(realpath "$1")
# shellcheck source=tests/common/site.sh
. "${0%/*}/common/site.sh"

init "$vpec"
mkdir www
head -c 20M /dev/urandom >www/file
git -C www init --quiet
git -C www add file
git -C www -c user.name=test -c user.email=test@example.org commit --quiet --message "Add a file"

for key in host user; do ssh-keygen -q -t ed25519 -N "" -f $key; done
echo "far $(<host.pub)" >known
printf '%s\n' "ListenAddress $host:2222" "HostKey $work/host" "AuthorizedKeysFile $work/user.pub" \
    "PidFile none" "StrictModes no" "UsePAM no" "SetEnv HOME=$work" >sshd.conf
printf '%s\n' "IdentityFile $work/user" "UserKnownHostsFile $work/known" "BatchMode yes" \
    "ProxyCommand $vpec tunnel -c $work/keys/sender.toml -W $host:2222" >ssh.conf
[[ $EUID != 0 ]] || mkdir -p /run/sshd
start sshd listening /usr/sbin/sshd -D -e -f sshd.conf
start web Serving python3 -u -m http.server --bind "$host" --directory www 8000
start receiver listening "$vpec" receive -c keys/receiver.toml --permit="$host":{2222,8000}
export GIT_SSH_COMMAND="ssh -F $work/ssh.conf" RSYNC_RSH="ssh -F $work/ssh.conf"

use_programs() {
    rm -rf got && mkdir got
    curl --silent --show-error --noproxy '*' --limit-rate 10M --output got/by-curl "http://$host:8001/file"
    ssh -F ssh.conf far cat <www/file >got/by-ssh
    rsync www/file "far:$work/got/by-rsync"
    git clone --quiet "far:$work/www" got/clone
    for copy in got/by-* got/clone/file; do cmp www/file "$copy"; done
}

start_tunnel() { start tunnel "^ready" "$vpec" tunnel -c keys/sender.toml -L "$host:8001:$host:8000"; }

for attack in flip forge stall; do
    start chaos "standing in" "$vpec" chaos --config=keys/relay-{1,2,3}.toml --attack $attack --on 2
    start_tunnel
    use_programs 2>programs.log
    stop 2
    grep -q "($attack .* is over; it fired [1-9]" chaos.log || fail "$attack never fired"
    echo "ok: one relay runs $attack"
done

for path in 1 3 2; do start relay-$path relaying "$vpec" relay -c keys/relay-$path.toml; done
doomed=${started[-1]}
start_tunnel
(sleep 1 && kill -KILL "$doomed") &
use_programs 2>programs.log
grep -q "path 2 .* is down" programs.log tunnel.log || fail "the dead relay was not named"
echo "ok: one relay dies"
