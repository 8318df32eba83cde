"""Tunnels beside plain TCP and `ssh -L`, and transfers over TCP links."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lab
import links
import peers
from harness import (
    MIB,
    Bench,
    Setup,
    Words,
    background,
    compare,
    interleave,
    run,
    state,
    status_mib,
)
from lab import Shape

ECHO: Words = [sys.executable, Path(__file__).with_name("echo.py")]
# The server's ports, and those of vpec and ssh that lead to them. The second of each drops its input.
SERVER, VPEC, SSH = 4730, 4734, 4738


def forwards(port: int) -> list[str]:
    return [f"-L{port + offset}:127.0.0.1:{SERVER + offset}" for offset in (0, 1)]


@contextmanager
def until_ready(words: Words) -> Iterator[None]:
    with background(words, stdout=subprocess.PIPE) as process:
        assert process.stdout and process.stdout.readline()
        yield


@contextmanager
def tunnel(setup: Setup) -> Iterator[list[int]]:
    """Gives the process ids of its two ends."""
    near, far = setup.places
    receive = ["receive", "-c", str(setup.keys / "receiver.toml"), "--permit", "127.0.0.1:*"]
    dial = ["tunnel", "-c", str(setup.keys / "sender.toml"), *forwards(VPEC)]
    with (
        until_ready([*far, *ECHO, "serve", str(SERVER)]),
        setup.service(*receive, place=far) as receiver,
        setup.service(*dial, place=near) as entrance,
    ):
        yield [entrance.pid, receiver.pid]


def client(how: str, port: int, amount: int, host: str = "127.0.0.1") -> list[str | Path]:
    return [*ECHO, how, host, str(port), str(amount)]


def echoes(how: str, count: int, is_direct: bool = False) -> list[float]:
    """A direct one uses the second link."""
    words = client(how, SERVER, count, "10.77.2.2") if is_direct else client(how, VPEC, count)
    return [float(ms) for ms in json.loads(run([*lab.PLACES[0], *words]))]


def delay(bench: Bench) -> None:
    with (
        lab.links([Shape(20, 20), Shape(20, 40), Shape(20, 300)]),
        tunnel(links.setup_on(bench, 3)),
    ):
        for how, work in (("time", "a one-byte echo"), ("connect", "the same on a new connection")):
            ours, theirs = echoes(how, 200), echoes(how, 200, is_direct=True)
            compare(f"20, 40 and 300 ms: {work}", ours, "TCP at 40 ms", theirs, "ms")

    with lab.links([links.LOSSY] * 3), tunnel(links.setup_on(bench, 3)):
        tails = interleave(
            bench.runs,
            {
                "ours": lambda: statistics.quantiles(echoes("time", 500), n=100)[98],
                "tcp": lambda: statistics.quantiles(echoes("time", 500, True), n=100)[98],
            },
        )
    work = "3 × 100 ms, 1% loss: the echo's 99th percentile"
    compare(work, tails["ours"], "TCP", tails["tcp"], "ms")

    with lab.links([links.NEAR] * 3), tunnel(links.setup_on(bench, 3)):
        alone = echoes("time", 100)
        bulk = [*lab.PLACES[0], *client("bulk", VPEC + 1, 100)]
        with background(bulk, stdout=subprocess.PIPE) as sending:
            time.sleep(3)
            beside = echoes("time", 100)
            assert sending.stdout and sending.poll() is None
            mbit = 100 * MIB * 8 / links.MB / float(sending.stdout.readline())
    work = f"3 × 20 Mbit/s, 40 ms: the echo beside a stream of {mbit:.0f} Mbit/s"
    compare(work, beside, "alone", alone, "ms")


def loopback(bench: Bench) -> None:
    def speed(port: int) -> float:
        return 1024 * MIB / links.MB / float(run(client("bulk", port + 1, 1024)))

    setup = Setup(bench, bench.memory / "out")
    with tunnel(setup), peers.ssh_server(bench) as ssh:
        ciphers = {"ssh -L": "chacha20-poly1305@openssh.com", "with AES": "aes128-gcm@openssh.com"}
        for peer, cipher in ciphers.items():
            words: Words = ["ssh", "-F", ssh.config, "-c", cipher, *forwards(SSH), "peer"]
            with until_ready([*words, "echo ready; exec sleep 600"]):
                got = interleave(
                    bench.runs, {"ours": lambda: speed(VPEC), "ssh": lambda: speed(SSH)}
                )
            compare("1 GiB through a tunnel on loopback", got["ours"], peer, got["ssh"], "MB/s")
    with tunnel(setup) as ends, until_ready(client("hold", VPEC, 1000)):
        peaks = " and ".join(f"{status_mib(pid, 'VmHWM'):.0f}" for pid in ends)
    state("1,000 open connections: peak memory at each end", f"{peaks} MiB")


def tcp_links(bench: Bench) -> None:
    paths = [f"--path=tcp://10.77.{i}.2:{4400 + i}" for i in (1, 2, 3)]
    setup = Setup(bench, bench.memory / "out", *paths, places=lab.PLACES)
    source, speeds = links.file_for(bench, [links.NEAR] * 3), []
    with lab.links([links.NEAR] * 3) as made, setup.receiver():
        for _ in range(bench.runs):
            with background(["sh", "-c", f"sleep 5; kill -USR1 {made[1].process.pid}"]):
                speeds.append(source.stat().st_size * 8 / links.MB / setup.send(source))
            made[1].heal()
        theirs = [2 * links.iperf("cubic")]
    work = "3 × 20 Mbit/s, 40 ms over TCP, one cut after 5 s"
    compare(work, speeds, "2 × TCP Cubic", theirs, "Mbit/s")
