#!/usr/bin/env bash
# Uses the units as an operator and a second user would. `check.sh BINARY systemd` runs this as
# root in a container of its own making, and it must be run nowhere else.
set -euo pipefail
cd "${0%/*}"
# shellcheck source=deploy/waiting.sh
. ./waiting.sh
[[ ${container:-} == docker && $PWD == /root ]] || fail "run deploy/check.sh BINARY systemd instead"

inbox=/var/lib/vpec/inbox outbox=/var/lib/vpec/outbox

# Usage: as_alice UMASK SCRIPT
as_alice() {
    setpriv --reuid alice --regid alice --init-groups bash -ec "cd /; umask $1; $2"
}

# Usage: holds FILE TEXT
holds() { [[ $(cat "$1") == "$2" ]]; }

# Usage: logged UNIT LEVEL TEXT
logged() {
    journalctl --unit "$1" --priority "$2..$2" --output cat | grep -F -- "$3" >/dev/null
}

# Usage: override UNIT N    Applies the manual's Nth override, as `systemctl edit` would.
override() {
    local manual count
    manual=$(<operating.md)
    for ((count = 0; count < $2; count++)); do manual=${manual#*'```ini'}; done
    mkdir -p "/etc/systemd/system/$1.service.d"
    echo "${manual%%'```'*}" >"/etc/systemd/system/$1.service.d/$2.conf"
    systemctl daemon-reload
    systemctl restart "$1"
}

set_up() {
    await "systemd" systemctl is-active systemd-journald
    systemd-sysusers
    systemd-sysusers --inline 'u alice 1000' 'm alice vpec'
    vpec init --dir keys --relays >/dev/null
    install -D -o vpec -g vpec -m 600 -t /etc/vpec keys/*
    vpec store init --dir store --nodes 5 --read 4 --helpers 4 --tolerate 1 >/dev/null
    install -d -o vpec -g vpec /var/lib/vpec/store
    install -o vpec -g vpec -m 600 -t /var/lib/vpec/store store/node-1.*
    systemctl start vpec-{receive,send,relay@{1,2,3},store@1}
    vpec ping -c keys/sender.toml
}

members_fill_the_outbox_and_empty_the_inbox() {
    local mask
    for mask in 077 022; do
        as_alice $mask "mkdir -p $outbox/$mask/deep; echo $mask >$outbox/$mask/deep/file"
        await "a file made at umask $mask" holds $inbox/$mask/deep/file $mask
    done
    (umask 077 && mkdir -p private/deep && echo private >private/deep/file && chmod 500 private/deep)
    vpec send -c keys/sender.toml private >/dev/null
    [[ $(as_alice 077 "cat $inbox/private/deep/file") == private ]] || fail "a member cannot read the inbox"
    as_alice 077 "rm -r $inbox/*"
}

a_reload_fails_on_a_bad_file() {
    local pair unit file good pid
    for pair in receive:/etc/vpec/receiver send:/etc/vpec/sender relay@1:/etc/vpec/relay-1 \
        store@1:/var/lib/vpec/store/node-1; do
        unit=vpec-${pair%:*} file=${pair#*:}.toml
        good=$(<"$file") pid=$(systemctl show --property MainPID "$unit")
        echo "${good/tolerate =/tolerant =}" >"$file"
        ! systemctl reload "$unit" 2>/dev/null || fail "$unit reloaded a bad file"
        await "$unit to log an error" logged "$unit" err "unknown key \`tolerant\`"
        echo "$good" >"$file"
        systemctl reload "$unit"
        [[ $(systemctl show --property MainPID "$unit") == "$pid" ]] || fail "$unit did not carry on"
    done
}

levels_reach_the_journal() {
    systemctl stop vpec-relay@2
    await "a warning about path 2" logged vpec-send warning "path 2"
    logged vpec-send info "watching $outbox" || fail "the sender's start is not logged as information"
    systemctl start vpec-relay@2
}

# Usage: crosses_and_goes NAME    Shows that the watcher has been through the outbox.
crosses_and_goes() {
    as_alice 077 "echo $1 >$outbox/slow/$1"
    await "$1 to be removed" test ! -e "$outbox/slow/$1"
    holds "$inbox/slow/$1" "$1" || fail "$1 was removed and not delivered"
}

a_slow_writer_loses_nothing_across_a_restart() {
    local writer pipe round
    override vpec-send 2
    as_alice 077 "mkdir $outbox/slow"
    exec {pipe}> >(as_alice 077 "cat >$outbox/slow/dump")
    writer=$!
    for round in 1 2; do
        echo "part $round" >&"$pipe"
        await "the writer" grep "part $round" $outbox/slow/dump
        # The new process has seen no write, and may not look at another user's open files.
        systemctl restart vpec-send vpec-receive
        crosses_and_goes "first-$round"
        crosses_and_goes "second-$round"
        [[ -e $outbox/slow/dump ]] || fail "a file was removed while it was being written"
    done
    echo "part 3" >&"$pipe"
    exec {pipe}>&-
    wait "$writer"
    await "the finished file to be removed" test ! -e $outbox/slow/dump
    holds $inbox/slow/dump $'part 1\npart 2\npart 3' || fail "the slow file did not arrive whole"
    vpec status --admin 9401 >/dev/null
}

the_other_overrides_work() {
    sed -i s/:4400/:443/ /etc/vpec/{receiver,relay-1}.toml
    ! systemctl reload vpec-receive 2>/dev/null || fail "a reload passed, though a new port needs a restart"
    systemctl reload vpec-relay@1
    override vpec-receive 1
    vpec ping -c keys/sender.toml
    await "a JSON line at its level" logged vpec-receive info '"message":"listening on 127.0.0.1:443'

    as_alice 077 "echo secret >$outbox/secret.new; chmod 600 $outbox/secret.new; mv $outbox/secret{.new,}"
    await "a private file to be named" logged vpec-send warning secret
    override vpec-send 3
    await "the private file" holds /srv/incoming/secret secret
    as_alice 077 "rm /srv/incoming/secret"
    vpec status --admin 9400 >/dev/null
}

a_tunnel_reaches_what_is_permitted() {
    sed -i '/^\[\[sender/a permit = ["localhost:9400"]' /etc/vpec/receiver.toml
    systemctl reload vpec-receive
    echo "VPEC_OPTIONS=-L 9410:localhost:9400 --admin 9402" >/etc/vpec/tunnel-status.conf
    systemctl start vpec-tunnel@status
    [[ $(vpec status --admin 9410) == receiver:* ]] || fail "the receiver's status did not come through"
    systemctl reload vpec-tunnel@status
    [[ $(vpec status --admin 9402) == *"tunnels: 1 up"* ]] || fail "the tunnel does not say that it is up"
}

a_receiver_that_dials_takes_an_invited_sender() {
    vpec init --dir dials --relays --receiver-dials >/dev/null
    install -o vpec -g vpec -m 600 -t /etc/vpec dials/*
    systemctl restart vpec-{receive,relay@{1,2,3}}
    vpec invite laptop -c /etc/vpec/receiver.toml --out laptop.toml >/dev/null
    systemctl reload vpec-receive
    await "the relays to know the new sender" vpec ping -c laptop.toml
    echo invited >note
    vpec send -c laptop.toml note >/dev/null
    holds /srv/incoming/laptop/note invited || fail "the invited sender's file is not in its folder"
}

all_stop_cleanly() {
    systemctl stop 'vpec-*'
    [[ -z $(systemctl list-units --failed --no-legend 'vpec-*') ]] || fail "a unit failed as it stopped"
}

for step in set_up members_fill_the_outbox_and_empty_the_inbox a_reload_fails_on_a_bad_file \
    levels_reach_the_journal a_slow_writer_loses_nothing_across_a_restart the_other_overrides_work \
    a_tunnel_reaches_what_is_permitted a_receiver_that_dials_takes_an_invited_sender all_stop_cleanly; do
    "$step"
    echo "ok: ${step//_/ }"
done
