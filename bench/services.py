"""A receiver that stays up: after many transfers, under many senders, and under a flood."""

from __future__ import annotations

import json
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor

from harness import MIB, Bench, Setup, check_and_remove, random_file, run, state, status_mib

LISTEN = ("127.0.0.1", 4733)


def many_transfers(bench: Bench) -> None:
    setup, payload = Setup(bench, bench.memory / "out"), os.urandom(20_000)

    def stream(_: int) -> None:
        with socket.create_connection(LISTEN) as client:
            client.sendall(payload)
            client.shutdown(socket.SHUT_WR)
            assert client.recv(1) == b""

    listen = ("send", "-c", str(setup.keys / "sender.toml"), "--listen", str(LISTEN[1]))
    with (
        setup.receiver() as receiver,
        setup.service(*listen) as sender,
        ThreadPoolExecutor(4) as pool,
    ):
        done = 0
        for total in (1000, 10_000):
            list(pool.map(stream, range(total - done)))
            copies = list(setup.out.iterdir())
            assert len(copies) == total and all(copy.read_bytes() == payload for copy in copies)
            done = total
            time.sleep(3)
            usage = [
                f"{name} {status_mib(process.pid, 'VmRSS'):.0f} MiB and {len(os.listdir(f'/proc/{process.pid}/fd'))} open files"
                for name, process in (("receiver", receiver), ("sender", sender))
            ]
            state(f"after {total:,} transfers", "; ".join(usage))


def many_senders(bench: Bench) -> None:
    setup = Setup(bench, bench.memory / "out")
    sources = [random_file(bench.memory / f"file-{index}", 64 * MIB) for index in range(32)]
    with setup.receiver() as receiver, ThreadPoolExecutor(len(sources)) as pool:
        seconds = [
            json.loads(done)["seconds"] for done in pool.map(run, map(setup.sender, sources))
        ]
        peak = status_mib(receiver.pid, "VmHWM")
    for source in sources:
        check_and_remove(source, setup.out / source.name)
    state(
        "32 senders of 64 MiB at once",
        f"receiver {peak:.0f} MiB; each took {min(seconds):.1f} to {max(seconds):.1f} s",
    )


def flood(bench: Bench) -> None:
    setup, source = (
        Setup(bench, bench.memory / "out", "--relays"),
        random_file(bench.memory / "file", 256 * MIB),
    )
    with setup.chaos(3, "flood"):
        done = setup.measure(source)
    state(
        "256 MiB, one relay flooding",
        f"receiver {done['peaks'][1]:.0f} MiB; {256 * MIB / 1e6 / done['seconds']:.0f} MB/s",
    )
