"""Transfers over shaped links, beside TCP, Multipath TCP and rsync."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import lab
from harness import (
    Bench,
    Setup,
    Watcher,
    Words,
    background,
    check_and_remove,
    compare,
    interleave,
    random_file,
    run,
)
from peers import ssh_server

MB = 1_000_000


def setup_on(bench: Bench, paths: int, tolerate: int) -> Setup:
    addresses = [
        word for i in range(1, paths + 1) for word in ("--path", f"10.77.{i}.2:{4400 + i}")
    ]
    return Setup(
        bench, bench.memory / "out", "--tolerate", str(tolerate), *addresses, places=lab.PLACES
    )


def mbit(source: Path, copy: Callable[[Path], float]) -> float:
    return source.stat().st_size * 8 / MB / copy(source)


def iperf() -> float:
    """One link's Mbit/s over TCP."""
    with background([*lab.PLACES[1], "iperf3", "--server", "--one-off"]):
        time.sleep(0.3)
        client = ["iperf3", "--client", "10.77.1.2", "--time", "3", "--omit", "1", "--json"]
        return float(
            json.loads(run([*lab.PLACES[0], *client]))["end"]["sum_received"]["bits_per_second"]
            / MB
        )


def full_links(bench: Bench) -> None:
    for paths, tolerate, target in ((3, 1, "0.95"), (5, 2, "0.93")):
        quorum, setup = paths - tolerate, setup_on(bench, paths, tolerate)
        source = random_file(bench.memory / "file", quorum * 100 * MB)
        with lab.links(paths), setup.receiver():
            rates = interleave(
                bench.runs,
                {"vpec": partial(mbit, source, setup.send), "tcp": iperf},
            )
        limit = [rate * quorum for rate in rates["tcp"]]
        compare(
            f"{paths} links at ({paths}, {tolerate})",
            rates["vpec"],
            f"{quorum} × TCP",
            limit,
            "Mbit/s",
            f"≥ {target}",
        )


def black_hole(bench: Bench) -> None:
    setup, source = setup_on(bench, 3, 1), random_file(bench.memory / "file", 150 * MB)
    copy = setup.out / source.name

    def cut_midway(sender: Words) -> tuple[float, float]:
        watcher = Watcher(setup, source)
        with background(sender) as sending:
            watcher.follow(lambda size: size > 50 * MB)
            with background(lab.black_hole(2)):
                moment = time.perf_counter()
                watcher.follow(lambda _: False)
            sending.wait()
        check_and_remove(source, copy)
        lab.heal()
        pause, rate = watcher.after(moment, settle=1.5)
        return pause, rate * 8 / MB

    def multipath_tcp() -> tuple[float, float]:
        """The file is written under the same names, so that one watcher times both."""
        script = 'mptcpize run nc -ld 4744 >"$0.vpec-partial" && mv "$0.vpec-partial" "$0"'
        with background([*lab.PLACES[1], "sh", "-c", script, copy]):
            time.sleep(0.3)
            return cut_midway(
                [*lab.PLACES[0], "sh", "-c", 'mptcpize run nc -N 10.77.1.2 4744 <"$0"', source]
            )

    with lab.links(3), setup.receiver():
        ours, theirs = zip(
            *((cut_midway(setup.sender(source)), multipath_tcp()) for _ in range(bench.runs))
        )
    for index, (work, unit, target) in enumerate(
        (("the stall", "s", "< 1"), ("the rate after", "Mbit/s", "≥ 0.95"))
    ):
        mine, peer = [run[index] for run in ours], [run[index] for run in theirs]
        compare(f"3 links, one black-holed: {work}", mine, "Multipath TCP", peer, unit, target)


def long_lossy_links(bench: Bench) -> None:
    setup, out = setup_on(bench, 3, 1), bench.memory / "out"
    # Each gets a file that takes it some seconds, so that start-up costs each about the same share.
    large, medium, small = (
        random_file(bench.memory / f"{size}", size * MB) for size in (200, 60, 3)
    )
    with (
        lab.links(3, delay=0.05, loss=0.01),
        setup.receiver(),
        ssh_server(bench, "10.77.1.2", lab.PLACES) as ssh,
    ):

        def rsync(congestion: str, source: Path) -> float:
            lab.use_tcp_congestion(congestion)
            return mbit(source, lambda source: ssh.rsync(source, out))

        contenders: dict[str, Callable[[], float]] = {
            "vpec": partial(mbit, large, setup.send),
            "Cubic": partial(rsync, "cubic", small),
        }
        if "bbr" in run(["sysctl", "net.ipv4.tcp_available_congestion_control"]):
            contenders["BBR"] = partial(rsync, "bbr", medium)
        rates = interleave(bench.runs, contenders)
    for name in list(rates)[1:]:
        compare(
            "3 links, 100 ms, 1% loss",
            rates["vpec"],
            f"rsync on one, TCP {name}",
            rates[name],
            "Mbit/s",
            "≥ 5",
        )
