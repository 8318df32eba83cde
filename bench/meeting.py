"""Relays that the receiver dials, and paths that share one port."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import lab
from harness import (
    Bench,
    Setup,
    Words,
    background,
    check_and_remove,
    compare,
    interleave,
    random_file,
    run,
    spread,
    state,
    status_mib,
    timed,
    wait_for,
)
from lab import Shape
from links import LOSSY, MB, NEAR

HOME = f"vpec-home-{os.getpid()}"
FLOOD = """
import socket, sys
out = socket.socket(type=socket.SOCK_DGRAM)
while True:
    out.sendto(bytes(1300), (sys.argv[1], int(sys.argv[2])))
"""


def flood(place: Words, host: str, port: int) -> Words:
    return [*place, sys.executable, "-c", FLOOD, host, str(port)]


def each(flag: str, address: str) -> list[str]:
    return [word for path in (1, 2, 3) for word in (flag, address.format(path))]


def answers(setup: Setup) -> bool:
    ping: Words = [*setup.places[0], setup.vpec, "ping", "-c", setup.keys / "sender.toml"]
    return subprocess.run(ping, capture_output=True, check=False).returncode == 0


@contextmanager
def running(setup: Setup, place: Words, *flags: str) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Three relays at `place`, and the receiver."""
    with ExitStack() as stack:
        configs = [setup.keys / f"relay-{path}.toml" for path in (1, 2, 3)]
        relays = [
            stack.enter_context(setup.service("relay", "-c", it, place=place)) for it in configs
        ]
        stack.enter_context(setup.receiver(*flags))
        wait_for("the paths", partial(answers, setup))
        yield relays


def speed(bench: Bench) -> None:
    """The relays stand at the sender's end, so the hop that the receiver dials crosses the links."""
    relays = each("--relay", "10.77.{0}.1:450{0}")
    ways = {"dials": ["--receiver-dials"], "listens": each("--path", "10.77.{}.2:4400")}
    shapes = {"3 × 20 Mbit/s, 40 ms": NEAR, "3 × 50 Mbit/s, 100 ms, 1% loss": LOSSY}

    def measure(way: list[str], size: int) -> float:
        setup = Setup(bench, bench.memory / "out", *relays, *way, places=lab.PLACES)
        with running(setup, lab.PLACES[0]):
            return size * 8 / MB / setup.send(bench.memory / "file")

    for name, shape in shapes.items():
        size = int(shape.mbit * 2 * MB / 8 * 15)
        random_file(bench.memory / "file", size)
        with lab.links([shape] * 3):
            rates = interleave(bench.runs, {it: partial(measure, ways[it], size) for it in ways})
        work = f"{name}: the receiver dials its relays"
        compare(work, rates["dials"], "they dial it", rates["listens"], "Mbit/s")


def crowd(bench: Bench) -> None:
    """The flooding sender has 16 endless streams, and a tunnel that is fed datagrams at full speed."""
    source = random_file(bench.memory / "file", 8 * MB)
    with lab.loopback(1500) as places, ExitStack() as stack:
        setup = Setup(bench, bench.disk, "--relays", "--receiver-dials", places=places)
        files = [setup.keys / f"s{number}.toml" for number in range(32)]
        for file in files:
            run(
                [setup.vpec, "invite", file.stem, "-c", setup.keys / "receiver.toml", "--out", file]
            )
        relays = stack.enter_context(running(setup, places[0], "--permit", "udp:localhost:9"))
        sends: list[Words] = [[*places[0], setup.vpec, "send", "-c", file] for file in files]
        endless = ["--from-command", "yes", "--name"]
        stopped = stack.enter_context(background([*sends[0], *endless, "stopped"]))
        time.sleep(1)
        stopped.send_signal(signal.SIGSTOP)
        for number in range(16):
            stack.enter_context(background([*sends[1], *endless, str(number)]))
        tunnel: Words = ["tunnel", "-c", files[1], "-L", "udp:9000:localhost:9"]
        stack.enter_context(setup.service(*tunnel, place=places[0]))
        stack.enter_context(background(flood(places[0], "127.0.0.1", 9000)))
        with ThreadPoolExecutor(len(files)) as pool:
            seconds = list(pool.map(timed, ([*send, source] for send in sends[2:])))
        peak = max(status_mib(relay.pid, "VmHWM") for relay in relays)
    for file in files[2:]:
        check_and_remove(source, setup.out / file.stem / source.name)
    work = "32 senders on loopback, one stopped and one flooding: 8 MB from each of the others"
    state(work, f"{spread(seconds, 's')}; a relay peaks at {peak:.0f} MiB")


def one_port(bench: Bench) -> None:
    """The third path has no bottleneck. Its relay floods, and so does a program beside that relay."""
    shape, source = Shape(50, 20), random_file(bench.memory / "file", 150 * MB)
    words = [*each("--path", "10.77.3.2:4400"), *each("--relay", "10.77.{0}.2:450{0}")]
    setup = Setup(bench, bench.memory / "out", *words, places=lab.PLACES)
    far, third = lab.PLACES[1], setup.keys / "relay-3.toml"

    def measure(*third_path: str) -> float:
        with ExitStack() as stack:
            for config in ("relay-1.toml", "relay-2.toml"):
                stack.enter_context(setup.service("relay", "-c", setup.keys / config, place=far))
            stack.enter_context(setup.service(*third_path, "-c", third, place=far))
            stack.enter_context(setup.receiver())
            if "flood" in third_path:
                stack.enter_context(background(flood(far, "10.77.3.2", 4400)))
            return source.stat().st_size * 8 / MB / setup.send(source)

    flooding = partial(measure, "chaos", "--attack", "flood", "--on", "3")
    with lab.links([shape] * 3):
        rates = interleave(bench.runs, {"flood": flooding, "calm": partial(measure, "relay")})
    work = "3 × 50 Mbit/s, 20 ms, to one port: one path floods it"
    compare(work, rates["flood"], "none floods", rates["calm"], "Mbit/s")


@contextmanager
def behind_nat() -> Iterator[Words]:
    """A further namespace, which reaches the links through the one at their far end."""
    run(["ip", "netns", "add", HOME])
    try:
        inside = partial(lab.inside, lab.RECEIVE)
        inside(f"ip link add lan type veth peer name wan netns {HOME}")
        inside("ip addr add 192.168.1.1/24 dev lan")
        inside("ip link set lan up")
        run([*lab.PLACES[1], "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"])
        rule = "type nat hook postrouting priority 100; iifname lan masquerade random;"
        run([*lab.PLACES[1], "nft", f"table nat {{ chain out {{ {rule} }}; }}"])
        for step in ("addr add 192.168.1.2/24 dev wan", "link set wan up"):
            lab.inside(HOME, f"ip {step}")
        lab.inside(HOME, "ip route add default via 192.168.1.1")
        yield ["ip", "netns", "exec", HOME]
    finally:
        run(["ip", "netns", "del", HOME])


def nat(bench: Bench) -> None:
    """Linux forgets a NAT's flows when their address goes."""

    def measure(setup: Setup, host: int) -> float:
        for path in (1, 2, 3):
            lab.inside(lab.RECEIVE, f"ip -4 addr flush dev b{path}")
            lab.inside(lab.RECEIVE, f"ip addr add 10.77.{path}.{host}/24 dev b{path}")
        began = time.perf_counter()
        wait_for("the receiver", partial(answers, setup))
        return time.perf_counter() - began

    with lab.links([NEAR] * 3), behind_nat() as home:
        for kind, scheme in (("QUIC", ""), ("TCP", "tcp://")):
            words = ["--receiver-dials", *each("--relay", scheme + "10.77.{0}.1:450{0}")]
            setup = Setup(bench, bench.memory / "out", *words, places=(lab.PLACES[0], home))
            with running(setup, lab.PLACES[0]):
                forgotten = [measure(setup, 2) for _ in range(bench.runs)]
                moved = [measure(setup, 3 + turn) for turn in range(bench.runs)]
                measure(setup, 2)
            state(f"{kind}: all paths answer again after the NAT forgets", spread(forgotten, "s"))
            state("the same, after it gets a new address", spread(moved, "s"))


ROWS: dict[str, Callable[[Bench], None]] = {
    "speed": speed,
    "crowd": crowd,
    "one-port": one_port,
    "nat": nat,
}
