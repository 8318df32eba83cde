# shellcheck shell=bash disable=SC2034
# Says where Cargo leaves its binaries, and how to strip and run them. They are for this host, unless
# CARGO_BUILD_TARGET names another.

ARM=aarch64-unknown-linux-gnu
output=${CARGO_TARGET_DIR:-target}${CARGO_BUILD_TARGET:+/$CARGO_BUILD_TARGET}
machine=${CARGO_BUILD_TARGET:-$(uname -m)}
machine=${machine%%-*}
strip="strip" emulator=()
if [[ ${CARGO_BUILD_TARGET:-} == "$ARM" && $(uname -m) != aarch64 ]]; then
    # The Cortex-A53 has only the first ARMv8 instructions, as many routers do.
    strip=aarch64-linux-gnu-strip emulator=(qemu-aarch64 -cpu cortex-a53 -L /usr/aarch64-linux-gnu)
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=${emulator[*]}
fi
