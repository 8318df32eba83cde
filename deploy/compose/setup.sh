#!/usr/bin/env bash
# Makes the keys and folders that compose.yaml needs. Each container gets only its own keys.
set -euo pipefail
cd "$(dirname "$0")"

image=${VPEC_IMAGE:-vpec}
if [[ -e keys ]]; then
    echo "$PWD/keys exists: remove it to make new keys" >&2
    exit 2
fi
if ! docker image inspect "$image" >/dev/null; then
    echo "build the image $image with deploy/image.sh first" >&2
    exit 2
fi

# The containers run as you, so that both of you can use the folders. But they never run as root.
user=$(id -u):$(id -g)
[[ $EUID != 0 ]] || user=65532:65532
mkdir -p keys inbox outbox
chown "$user" keys inbox outbox

docker run --rm --network none --user "$user" --volume "$PWD/keys:/keys" "$image" init --dir /keys \
    --relay relay-1:4400 --relay relay-2:4400 --relay relay-3:4400 --receiver-dials >/dev/null

cd keys
for host in sender receiver relay-1 relay-2 relay-3; do
    mkdir -m 700 "$host"
    mv "$host.toml" "$host"
done
chown -R "$user" .

printf 'COMPOSE_PROFILES=honest\nVPEC_IMAGE=%s\nVPEC_USER=%s\n' "$image" "$user" >../.env
