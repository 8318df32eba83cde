"""Two network namespaces joined by emulated links, with no route to anything else.

Link i joins a<i>, 10.77.<i>.1, at the sender to b<i>, 10.77.<i>.2, at the receiver. Each is a
process of wan.c, whose bottleneck is in the middle. A shaper on the sender's own interface would
push back on the socket, and hide what congestion control does to a router further on.
"""

from __future__ import annotations

import os
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

from harness import Words, background, run

SEND, RECEIVE = f"vpec-send-{os.getpid()}", f"vpec-receive-{os.getpid()}"
PLACES: tuple[Words, Words] = (["ip", "netns", "exec", SEND], ["ip", "netns", "exec", RECEIVE])
SIDES = ((SEND, "a", 1), (RECEIVE, "b", 2))


@dataclass(frozen=True)
class Shape:
    """The same in both directions. wan.c explains the figures."""

    mbit: float
    round_trip_ms: float
    loss_percent: float = 0
    queue_ms: float = 50
    jitter_ms: float = 0
    stray_percent: float = 0
    stray_ms: float = 0
    burst_ms: float = 0
    is_policer: int = 0


@dataclass(frozen=True)
class Link:
    process: subprocess.Popen[bytes]

    def cut(self) -> None:
        self.process.send_signal(signal.SIGUSR1)

    def heal(self) -> None:
        self.process.send_signal(signal.SIGUSR2)

    def set_rate(self, mbit: float) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{mbit}\n".encode())
        self.process.stdin.flush()

    def counts(self) -> tuple[int, int]:
        """The bytes offered towards the receiver so far, and those that found the queue full."""
        offered, dropped, *_ = self.counts_both_ways()
        return offered, dropped

    def counts_both_ways(self) -> list[int]:
        """As `counts`, and then the same two towards the sender."""
        assert self.process.stdout
        self.process.send_signal(signal.SIGHUP)
        return [int(word) for word in self.process.stdout.readline().split()]


def inside(namespace: str, command: str) -> None:
    run(["ip", "netns", "exec", namespace, *command.split()])


@contextmanager
def links(shapes: Sequence[Shape]) -> Iterator[list[Link]]:
    with ExitStack() as stack:
        wan = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "wan"
        run(["cc", "-O2", "-o", wan, Path(__file__).with_name("wan.c"), "-lm"])
        for namespace, _, _ in SIDES:
            run(["ip", "netns", "add", namespace])
            stack.callback(run, ["ip", "netns", "del", namespace])
            inside(namespace, "ip link set lo up")
        made = []
        for i, shape in enumerate(shapes, 1):
            figures = map(str, (shape.round_trip_ms, shape.mbit, *astuple(shape)[2:]))
            # A link that waits for the processor would add a delay of its own.
            words: Words = [*PLACES[0], "nice", "-n", "-20", wan, f"a{i}", f"b{i}", *figures]
            process = stack.enter_context(background(words, subprocess.PIPE, subprocess.PIPE))
            assert process.stdout and process.stdout.readline()
            inside(SEND, f"ip link set b{i} netns {RECEIVE}")
            for namespace, letter, host in SIDES:
                inside(namespace, f"ip addr add 10.77.{i}.{host}/24 dev {letter}{i}")
                # The device's own queue must never be the one that overflows.
                inside(namespace, f"ip link set {letter}{i} txqueuelen 10000 up")
            made.append(Link(process))
        yield made


def use_multipath_tcp(count: int) -> None:
    for namespace, _, _ in SIDES:
        inside(namespace, "ip mptcp limits set subflows 8 add_addr_accepted 8")
    for i in range(2, count + 1):
        inside(RECEIVE, f"ip mptcp endpoint add 10.77.{i}.2 dev b{i} signal")


@contextmanager
def loopback(mtu: int) -> Iterator[tuple[Words, Words]]:
    """One namespace for both ends, with nothing in it but a loopback of this MTU."""
    run(["ip", "netns", "add", SEND])
    try:
        inside(SEND, f"ip link set lo mtu {mtu} up")
        yield PLACES[0], PLACES[0]
    finally:
        run(["ip", "netns", "del", SEND])
