#!/usr/bin/env bash
# Checks all that is in deploy/ by running it, and installs the tools that this takes.
# Usage: deploy/check.sh BINARY [alerts] [units] [systemd] [package] [compose]    The default is all.
#
# BINARY is one that Cargo built, such as target/debug/vpec. Its folder names the profile that the
# container's binary is linked in, so no dependency is compiled again.
set -euo pipefail
shopt -s inherit_errexit

CARGO_DEB_VERSION=3.8.0

built=$(realpath -e -- "${1:?usage: deploy/check.sh BINARY [CHECK]...}")
shift
cd "$(dirname "$0")/.."
tools=${XDG_CACHE_HOME:-$HOME/.cache}/vpec-tools
PATH=$PATH:$tools/bin:/usr/sbin

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
# Linking the static binary replaces the one that Cargo built.
vpec=$work/vpec
install "$built" "$vpec"

# shellcheck source=deploy/waiting.sh
. deploy/waiting.sh

skip() {
    echo "SKIPPED: $*"
    exit 77
}

apt_get() {
    [[ $EUID == 0 ]] || fail "this needs root, or else install it yourself: apt-get $*"
    [[ -e $work/apt-updated ]] || apt-get update -qq
    touch "$work/apt-updated"
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 "$@" >/dev/null
}

# Usage: need COMMAND PACKAGE
need() {
    command -v "$1" >/dev/null || apt_get install --no-install-recommends "$2"
}

# Fails on warnings too, since an unknown setting is only that.
verify_units() {
    local complaints
    complaints=$(systemd-analyze verify --man=no "$1"/vpec-{send,receive,relay@1,store@1,tunnel@1,restic,scrub}.service \
        "$1"/vpec-scrub.timer 2>&1) ||
        fail "systemd-analyze verify: $complaints"
    ! grep vpec <<<"$complaints" || fail "systemd-analyze verify has warnings"
}

need_promtool() {
    if ! command -v promtool >/dev/null; then
        # Installing Debian's package would also start a server.
        (cd "$work" && apt_get download -o APT::Sandbox::User=root prometheus)
        dpkg-deb --extract "$work"/prometheus_*.deb "$work/prometheus"
        install -D -t "$tools/bin" "$work/prometheus/usr/bin/promtool"
    fi
}

check_alerts() {
    need_promtool
    promtool check rules deploy/prometheus/alerts.yml
    promtool test rules deploy/prometheus/alerts.test.yml
}

# Runs a unit's command as systemd would, but without its sandbox, and waits until it is ready.
start_unit() {
    local unit=$1 instance=$2 options=${3:-} line command socket=$root/$1$2.notify
    local drop_root=(setpriv --reuid 65534 --regid 65534 --clear-groups --no-new-privs)
    [[ $EUID == 0 ]] || drop_root=()
    line=$(sed -n "s/%i/$instance/; s/\$VPEC_OPTIONS/$options/; s/^ExecStart=//p" "$root/$unit.service")
    read -ra command <<<"$line"
    socat -u "UNIX-RECV:$socket,mode=666" "CREATE:$socket.log" &
    listeners+=($!)
    await "a notification socket" test -w "$socket"
    NOTIFY_SOCKET=$socket "${drop_root[@]}" "${command[@]}" 2>>"$root/log" &
    services+=($!)
    await "$unit$instance to be ready" grep READY=1 "$socket.log"
}

end_units() {
    local status=$?
    kill "${services[@]}" "${listeners[@]}" 2>/dev/null || true
    wait
    [[ $status == 0 ]] || cat "$root/log" >&2
}

check_units() {
    need systemd-analyze systemd
    need socat socat
    need curl curl
    root=$work/units services=() listeners=()
    local port=$((20000 + RANDOM % 10000)) unit path admin metric pid
    mkdir -p "$root"
    touch "$root/log"
    trap end_units EXIT
    for unit in deploy/systemd/*.service; do
        grep -qx User=vpec "$unit" || fail "$unit must run as the user vpec"
        sed "s|/usr/bin/vpec|$vpec|; s|/etc/vpec|$root/etc|; s|/var/lib|$root/lib|" "$unit" >"$root/${unit##*/}"
        mkdir -p "$root/lib/$(sed -n 's/^StateDirectory=//p' "$unit")"
    done
    cp deploy/systemd/*.timer "$root"
    verify_units "$root"

    "$vpec" init --dir "$root/etc" --relays --base-port "$port" >/dev/null
    "$vpec" store init --dir "$root/lib/vpec/store" --nodes 5 --read 4 --helpers 4 --tolerate 1 \
        --base-port $((port + 10)) >/dev/null
    [[ $EUID != 0 ]] || chown -R 65534:65534 "$root/etc" "$root/lib"
    start_unit vpec-store@ 1
    start_unit vpec-send "" "--admin $((port + 1))"
    for path in 1 2 3; do start_unit vpec-relay@ $path; done
    start_unit vpec-receive "" "--admin $port"

    kill -HUP "${services[@]}"
    install -m 644 "$vpec" "$root/lib/vpec/outbox/file"
    await "a file to cross after a reload" cmp "$vpec" "$root/lib/vpec/inbox/file"

    start_unit vpec-restic "" "--restic $((port + 2)) --admin $((port + 3))"

    need_promtool
    for admin in "$port" $((port + 1)) $((port + 3)); do
        curl -fsS --noproxy '*' "http://127.0.0.1:$admin/metrics" | tee -a "$root/metrics" | promtool check metrics
    done
    while read -r metric; do
        grep -q "^${metric}[ {]" "$root/metrics" || fail "an alert uses $metric, which is not served"
    done < <(grep -o 'vpec_[a-z_]*' deploy/prometheus/alerts.yml)

    kill -TERM "${services[@]}"
    for pid in "${services[@]}"; do wait "$pid" || fail "a service exited with $? on SIGTERM"; done
    services=()
}

need_docker() {
    timeout 20 docker info >/dev/null 2>&1 || skip "no Docker engine answers, so $1"
}

# Prints a root file system as a tar archive: this host's systemd and a few tools, and vpec as the
# package installs it. No unit is enabled, so nothing in it touches the host's kernel settings.
systemd_root() {
    local root=$work/root programs libraries
    mapfile -t programs < <(
        type -P bash cat chmod cmp env grep install journalctl ls mkdir mv rm sed setpriv sleep \
            systemctl systemd-sysusers umount
        find /lib/systemd/ -maxdepth 1 -regex '.*/systemd\(-journald\|-executor\)?'
    )
    mapfile -t libraries < <(ldd "$vpec" "${programs[@]}" | grep -oP '\s\K/\S+' | sort -u)
    mkdir -p "$root"/{etc,root,tmp,var/tmp,usr/{bin,lib,lib64}}
    ln -s usr/{bin,lib,lib64} "$root"
    cp --parents --dereference --force -t "$root" "${programs[@]}" "${libraries[@]}" /etc/os-release \
        /lib/systemd/system/{*.target,systemd-journald.{service,socket}}
    install "$vpec" "$root/usr/bin/vpec"
    install -m 644 -t "$root/usr/lib/systemd/system" deploy/systemd/*.service
    install -D -m 644 deploy/systemd/sysusers.conf "$root/usr/lib/sysusers.d/vpec.conf"
    install -t "$root/root" deploy/{under-systemd,waiting}.sh docs/operating.md
    tar -C "$root" -c .
}

end_systemd() {
    local status=$?
    [[ $status == 0 ]] || docker exec "$container" journalctl --no-pager --lines 60 >&2 || true
    docker rm --force --volumes "$container" >/dev/null
    docker rmi "$container" >/dev/null
}

check_systemd() {
    need_docker "the units were not run under systemd"
    need systemd-analyze systemd
    container=vpec-systemd-check-$$
    systemd_root | docker import - "$container" >/dev/null
    trap end_systemd EXIT
    # systemd mounts its own part of the control groups, and the units' sandboxes. Volumes are on
    # a real disk, which has leases and access lists.
    docker run --detach --name "$container" --network none --cgroupns private --cap-add SYS_ADMIN \
        --cap-add LEASE --security-opt apparmor=unconfined --env container=docker \
        --sysctl net.ipv4.ip_unprivileged_port_start=1024 --tmpfs /run --volume /var/lib --volume /srv \
        "$container" bash -c 'umount --recursive /sys/fs/cgroup &&
            exec /lib/systemd/systemd --unit systemd-journald.service' >/dev/null
    docker exec "$container" /root/under-systemd.sh
}

remove_package() {
    dpkg --purge vpec >/dev/null
    [[ $had_user == yes ]] || ! getent passwd vpec >/dev/null || userdel vpec
}

check_package() {
    [[ $EUID == 0 ]] || skip "installing the package needs root"
    ! dpkg --status vpec >/dev/null 2>&1 || skip "a vpec package is installed, and is not ours to replace"
    need systemd-analyze systemd
    need dpkg-shlibdeps dpkg-dev
    # Unoptimised and without xz, it builds in a fraction of the time.
    command -v cargo-deb >/dev/null || CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked \
        --debug --no-default-features --root "$tools" "cargo-deb@$CARGO_DEB_VERSION"

    local package contents file
    package=$(deploy/package.sh "$vpec")
    # Small systems tell dpkg to leave manuals out, so look in the package itself.
    contents=$(dpkg-deb --contents "$package")
    for file in man/man1/vpec{,-send,-receive,-relay,-store-node}.1.gz doc/vpec/docs/operating.md \
        bash-completion/completions/vpec fish/vendor_completions.d/vpec.fish \
        zsh/vendor-completions/_vpec vpec/alerts.yml; do
        grep -q "/usr/share/$file$" <<<"$contents" || fail "the package lacks $file"
    done

    getent passwd vpec >/dev/null && had_user=yes || had_user=no
    trap remove_package EXIT
    dpkg --install "$package" >/dev/null
    verify_units /usr/lib/systemd/system
    [[ $(readlink /usr/bin/vpec-rsync) == vpec ]] || fail "the package lacks the link vpec-rsync"
    bash -c '. /usr/share/bash-completion/completions/vpec && complete -p vpec' >/dev/null
    (cd / && runuser -u vpec -- /usr/bin/vpec drill --attack flip)
}

compose() {
    (cd "$stack" && "${compose_command[@]}" "$@")
}

end_compose() {
    local status=$?
    if [[ -e $stack/.env ]]; then
        [[ $status == 0 ]] || compose --profile honest --profile chaos logs --no-color --tail 12 >&2 || true
        compose --profile honest --profile chaos down --timeout 5 --remove-orphans 2>/dev/null
    fi
    docker rmi "$VPEC_IMAGE" >/dev/null
}

cross() {
    head -c 8000000 /dev/urandom >"$stack/next"
    chmod 644 "$stack/next"
    mv "$stack/next" "$stack/outbox/$1"
    await "the file $1" cmp "$stack/outbox/$1" "$stack/inbox/$1"
    echo "a file crossed: $1"
}

# Usage: receiver_shows JQ_TEST
receiver_shows() {
    compose exec -T receiver /bin/vpec status --admin 9400 --json </dev/null | jq --exit-status "$1"
}

check_compose() {
    need_docker "the image and the Compose stack were not run"
    need jq jq
    compose_command=(docker compose)
    if ! docker compose version >/dev/null 2>&1; then
        need docker-compose docker-compose
        compose_command=(docker-compose)
    fi
    local profile
    profile=$(basename "$(dirname "$built")")
    stack=$work/stack
    export COMPOSE_PROJECT_NAME=vpec-check-$$ VPEC_IMAGE=vpec-check:$$
    deploy/image.sh "$VPEC_IMAGE" "${profile/#debug/dev}"
    trap end_compose EXIT
    install -D -t "$stack" deploy/compose/{compose.yaml,setup.sh}
    "$stack/setup.sh"

    compose up --detach 2>&1
    cross with-all-relays
    await "three sound paths" receiver_shows '[.paths[] | .received_bytes > 0 and .lies == 0] == [true, true, true]'

    compose stop relay-2 2>&1
    cross with-relay-2-stopped
    receiver_shows '.paths[1].late_blocks > 0' >/dev/null || fail "path 2 was not missed"

    compose --profile chaos up --detach 2>&1
    # The sender redials after a pause, so the first files may cross before the liar is in place.
    local round
    for round in {1..15}; do
        cross "with-chaos-$round"
        if receiver_shows '[.paths[].lies > 0] == [false, true, false]' >/dev/null; then break; fi
        ((round < 15)) || fail "the receiver did not name path 2, and it alone, as a liar"
    done

    compose exec -T chaos /bin/vpec attack rm --all --admin 9200 </dev/null
    compose --profile chaos run --rm --no-deps -T drill --attack "${VPEC_DRILL:-flip,silent,reset}" </dev/null &
    local drill=$!
    for ((round = 0; round == 0 || $(jobs -pr | grep -cx "$drill"); round++)); do
        cross "beside-the-drill-$round"
        sleep 4
    done
    wait "$drill" || fail "the drill failed"
}

passed=0 failed=0 skipped=0
(($#)) || set -- alerts units systemd package compose
for name; do
    echo "== deploy: $name"
    # Testing the subshell's status with `if` or `||` would turn off `set -e` inside it.
    set +e
    (set -e; "check_$name")
    case $? in
        0) passed=$((passed + 1)) ;;
        77) skipped=$((skipped + 1)) ;;
        *) failed=$((failed + 1)); echo "FAILED: $name" >&2 ;;
    esac
    set -e
done
echo "deploy: $passed passed, $failed failed, $skipped skipped"
((failed == 0))
