"""Two network namespaces joined by links of 100 Mbit/s, with no route to anything else.

Link i joins a<i>, 10.77.<i>.1, at the sender to b<i>, 10.77.<i>.2, at the receiver.
Run as a program, this file is the delay line, since not every kernel has netem.
"""

from __future__ import annotations

import fcntl
import os
import random
import select
import struct
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from harness import Words, background, run

SEND, RECEIVE = f"vpec-send-{os.getpid()}", f"vpec-receive-{os.getpid()}"
PLACES: tuple[Words, Words] = (["ip", "netns", "exec", SEND], ["ip", "netns", "exec", RECEIVE])
SIDES = ((SEND, "a", 1), (RECEIVE, "b", 2))
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def inside(namespace: str, command: str) -> None:
    run(["ip", "netns", "exec", namespace, *command.split()])


@contextmanager
def links(count: int, delay: float = 0, loss: float = 0) -> Iterator[None]:
    """`delay` is one way, and `loss` is of the packets that go towards the receiver."""
    with ExitStack() as stack:
        for namespace, _, _ in SIDES:
            run(["ip", "netns", "add", namespace])
            stack.callback(run, ["ip", "netns", "del", namespace])
            inside(namespace, "ip link set lo up")
            inside(namespace, "ip mptcp limits set subflows 8 add_addr_accepted 8")
            # A drop on the way out is reported to the socket, so drop on arrival.
            inside(
                namespace,
                "nft add table inet lab ; add chain inet lab pre { type filter hook prerouting priority raw ; }",
            )
        if delay:
            words: Words = [*PLACES[0], sys.executable, __file__, str(count), str(delay), str(loss)]
            line = stack.enter_context(background(words, stdout=subprocess.PIPE))
            assert line.stdout and line.stdout.readline()
        for i in range(1, count + 1):
            inside(
                SEND,
                f"ip link set b{i} netns {RECEIVE}"
                if delay
                else f"ip link add a{i} type veth peer name b{i} netns {RECEIVE}",
            )
            for namespace, letter, host in SIDES:
                inside(namespace, f"ip addr add 10.77.{i}.{host}/24 dev {letter}{i}")
                inside(namespace, f"ip link set {letter}{i} gso_max_segs 1 up")
                inside(
                    namespace,
                    f"tc qdisc add dev {letter}{i} root tbf rate 100mbit burst 64k latency 20ms",
                )
            if i > 1:
                inside(RECEIVE, f"ip mptcp endpoint add 10.77.{i}.2 dev b{i} signal")
        yield


@contextmanager
def loopback(mtu: int) -> Iterator[tuple[Words, Words]]:
    """One namespace for both ends, with nothing in it but a loopback of this MTU."""
    run(["ip", "netns", "add", SEND])
    try:
        inside(SEND, f"ip link set lo mtu {mtu} up")
        yield PLACES[0], PLACES[0]
    finally:
        run(["ip", "netns", "del", SEND])


def black_hole(link: int) -> Words:
    """A command, so that the caller can go on watching while it runs."""
    rule = "ip netns exec {} nft add rule inet lab pre iifname {}{} drop"
    return ["sh", "-c", "; ".join(rule.format(name, letter, link) for name, letter, _ in SIDES)]


def heal() -> None:
    for namespace, _, _ in SIDES:
        inside(namespace, "nft flush chain inet lab pre")


def use_tcp_congestion(name: str) -> None:
    """Sets it for the routes of link 1, which needs no setting of the host's."""
    inside(SEND, f"ip route replace 10.77.1.0/24 dev a1 congctl {name}")


def open_tun(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


def delay_line(count: int, delay: float, loss: float) -> None:
    routes: dict[int, tuple[int, float]] = {}
    for i in range(1, count + 1):
        near, far = open_tun(f"a{i}"), open_tun(f"b{i}")
        routes |= {near: (far, loss), far: (near, 0)}
    print("ready", flush=True)
    queue: deque[tuple[float, int, bytes]] = deque()
    while True:
        readable = select.select(list(routes), [], [], 0.001)[0]
        now = time.monotonic()
        for device in readable:
            onward, share = routes[device]
            with suppress(OSError):
                while packet := os.read(device, 2048):
                    if random.random() >= share:
                        queue.append((now + delay, onward, packet))
        while queue and queue[0][0] <= now:
            with suppress(OSError):
                os.write(*queue.popleft()[1:])
        time.sleep(0.0005)


if __name__ == "__main__":
    delay_line(int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]))
