"""Transfers over shaped links, beside TCP, Multipath TCP and rsync."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Callable
from functools import partial
from itertools import groupby
from pathlib import Path

import lab
from harness import (
    Bench,
    Setup,
    Watcher,
    background,
    check_and_remove,
    compare,
    interleave,
    random_file,
    run,
)
from peers import ssh_server

MB = 1_000_000
INTERVAL = 0.1


def setup_on(bench: Bench, paths: int, tolerate: int) -> Setup:
    addresses = [
        word for i in range(1, paths + 1) for word in ("--path", f"10.77.{i}.2:{4400 + i}")
    ]
    return Setup(
        bench, bench.memory / "out", "--tolerate", str(tolerate), *addresses, places=lab.PLACES
    )


def mbit(source: Path, copy: Callable[[Path], float]) -> float:
    return source.stat().st_size * 8 / MB / copy(source)


def iperf(
    seconds: int, multipath: bool = False, midway: Callable[[], None] = lambda: None
) -> list[float]:
    """The Mbit/s that arrive in each interval."""
    wrapper = ["mptcpize", "run"] if multipath else []
    server = [
        *lab.PLACES[1],
        *wrapper,
        "iperf3",
        "--server",
        "--one-off",
        "--json",
        "--interval",
        str(INTERVAL),
    ]
    with background(server, stdout=subprocess.PIPE) as receiving:
        time.sleep(0.3)
        with background(
            [*lab.PLACES[0], *wrapper, "iperf3", "--client", "10.77.1.2", "--time", str(seconds)]
        ):
            time.sleep(seconds / 3)
            midway()
            report = json.loads(receiving.communicate(timeout=60)[0])
    return [interval["sum"]["bits_per_second"] / MB for interval in report["intervals"]][
        : int(seconds / INTERVAL)
    ]


def mean(values: list[float]) -> float:
    return sum(values) / len(values)


def full_links(bench: Bench) -> None:
    for paths, tolerate, target in ((3, 1, "0.95"), (5, 2, "0.93")):
        quorum, setup = paths - tolerate, setup_on(bench, paths, tolerate)
        source = random_file(bench.memory / "file", quorum * 100 * MB)
        with lab.links(paths), setup.receiver():
            rates = interleave(
                bench.runs,
                {"vpec": partial(mbit, source, setup.send), "tcp": lambda: mean(iperf(3)[5:])},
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
    ours: list[tuple[float, float]] = []
    theirs: list[tuple[float, float]] = []
    with lab.links(3), setup.receiver():
        for _ in range(bench.runs):
            watcher = Watcher(setup, source)
            with background(setup.sender(source)) as sender:
                watcher.follow(lambda size: size > 50 * MB)
                lab.black_hole(2)
                watcher.samples = [(time.perf_counter(), watcher.partial.stat().st_size)]
                watcher.follow(lambda _: False)
                sender.wait()
            check_and_remove(source, setup.out / source.name)
            pause, rate = watcher.after(watcher.samples[0][0], settle=1.5)
            ours.append((pause, rate * 8 / MB))
            lab.heal()
            rates = iperf(6, multipath=True, midway=partial(lab.black_hole, 2))
            stalls = [
                len(list(group))
                for is_stalled, group in groupby(rates, lambda rate: rate == 0)
                if is_stalled
            ]
            theirs.append((max(stalls, default=0.5) * INTERVAL, mean(rates[35:])))
            lab.heal()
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
