#!/usr/bin/env bash
# Usage: tests/restic.sh BINARY
# Runs restic over two buckets and two folders, while one of the four is garbage, rolled back or stopped.
# It needs restic, and SeaweedFS's `weed` as the S3 server.
set -euo pipefail
vpec=$(realpath "$1") tests=$(realpath "${0%/*}")
# shellcheck source=tests/common/site.sh
. "$tests/common/site.sh"

export AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY=right NO_PROXY='*'
export RESTIC_PASSWORD=restic RESTIC_REPOSITORY=rest:http://$host:8000/
store() { "$vpec" store -c keys/client.toml "$@"; }
restic() { command restic --quiet --no-cache "$@"; }
s3() {
    curl --silent --fail --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 --user tester:right \
        --header "x-amz-content-sha256: UNSIGNED-PAYLOAD" "$@"
}

cat >s3.json <<END
{"identities": [{"name": "tester", "actions": ["Admin", "Read", "List", "Write"],
                 "credentials": [{"accessKey": "tester", "secretKey": "right"}]}]}
END
mkdir weed
start weed "Start Seaweed S3" weed server -dir=weed -ip="$host" -ip.bind="$host" -master.telemetry=false \
    -master.volumeSizeLimitMB=256 -volume.max=32 -volume.preStopSeconds=0 -s3 -s3.config=s3.json
# Left to itself it takes half a minute to stop.
weed=${started[-1]}
trap 'finish $? "$weed"' EXIT
for bucket in one two; do
    s3 --retry 60 --retry-delay 1 --retry-all-errors --request PUT "http://$host:8333/$bucket" >/dev/null
    s3 --retry 60 --retry-delay 1 --retry-all-errors --upload-file s3.json "http://$host:8333/$bucket/probe"
done
"$vpec" store init --dir keys --tolerate 1 --keep 0s \
    --backend="s3://"{one,two}"/store?endpoint=http://$host:8333" --backend="file://$work/"{three,four} >/dev/null
cp keys/client.toml usual.toml

# Usage: use_restic ROUND
use_restic() {
    start server ^ready "$vpec" store serve -c keys/client.toml --restic "$host:8000"
    # What was backed up before the fault must be whole too.
    [[ ! -d data ]] || restic check --read-data
    mkdir -p data && rm -rf restored
    head -c 6M /dev/urandom >data/changing
    head -c 1M /dev/urandom >"data/$1"
    [[ $1 != sound ]] || restic init
    restic backup data
    [[ $1 != sound ]] || { head -c 6M /dev/urandom >data/changing && restic backup data; }
    restic forget --keep-last 1 --prune
    restic check --read-data
    restic restore latest --target restored
    diff -r data restored/data
    stop 1
} >>restic.log

use_restic sound
cp -a three three-before
echo "ok: four sound back ends"

s3 "http://$host:8333/two" | grep -oP '(?<=<Key>)store/(names|shares)[^<]+' >keys.txt
head -c 3M /dev/urandom >garbage
while read -r key; do s3 --upload-file garbage "http://$host:8333/two/$key"; done <keys.txt
use_restic garbage
grep -q "back end 2 sent false data" server.log || fail "the garbage was not named"
store scrub --mend >scrub.log 2>&1
echo "ok: a bucket is full of garbage"

rm -r three && mv three-before three
use_restic rolled-back
grep -q "back end 3 is behind" server.log || fail "the roll-back was not named"
store repair >repair.log 2>&1
echo "ok: a folder is rolled back"

sed -i '/s3:..one/s/8333/8334/' keys/client.toml
use_restic stopped
grep -q "back end 1 is down" server.log || fail "the stopped server was not named"
echo "ok: a bucket's server is stopped"

start throttle throttling python3 "$tests/common/throttle.py" "$host" 8334 8333
store repair >repair.log 2>&1
mv four four-away
store get restic/config - >/dev/null 2>&1
store put data throttled >put.log 2>&1
grep -q " 503 " throttle.log || fail "nothing was throttled"
mv four-away four && cp usual.toml keys/client.toml
echo "ok: a bucket that is needed throttles"

sed -i '/s3:..one/a access_key_id = "tester"\nsecret_access_key = "wrong"' keys/client.toml
store ls >/dev/null 2>wrong.log
grep -q "back end 1 .*check its credentials" wrong.log || fail "the wrong credentials were not named"
cp usual.toml keys/client.toml
echo "ok: wrong credentials"

mkdir many
(cd many && touch {1..1100})
store put many many >put.log 2>&1
rm -r three && mkdir three
store repair --backend 3 >repair.log 2>&1
store repair >repair.log 2>&1
store scrub >scrub.log 2>&1
# With one folder gone, a listing needs both buckets, and warns of any that lacks a name.
rm -r four
[[ $(store ls many/ 2>ls.log | wc -l) == 1100 ]] || fail "a listing was cut short"
! grep behind ls.log || fail "a bucket's listing was cut short"
echo "ok: an emptied folder is filled again, and listings have more than 1,000 keys"
