"""Transfers over long, slow and lossy links, beside TCP and Multipath TCP."""

from __future__ import annotations

import json
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import lab
from harness import (
    Bench,
    Setup,
    Watcher,
    Words,
    background,
    check_and_remove,
    compare,
    random_file,
    run,
    spread,
    wait_for,
)
from lab import Link, Shape

MB = 1_000_000
# Each file would take this long if nothing but its packets crossed the links.
SECONDS = 20
NEAR, LOSSY = Shape(20, 40), Shape(50, 100, loss_percent=1)
SHAPES: dict[str, list[Shape]] = {
    "3 × 100 Mbit/s, 2 ms": [Shape(100, 2)] * 3,
    "5 × 100 Mbit/s, 2 ms, at (5, 2)": [Shape(100, 2)] * 5,
    "3 × 20 Mbit/s, 40 ms": [NEAR] * 3,
    "3 × 50 Mbit/s, 100 ms, 1% loss": [LOSSY] * 3,
    "3 × 20 Mbit/s, 600 ms, a queue of 200 ms": [Shape(20, 600, queue_ms=200)] * 3,
    "3 × 20 Mbit/s at 20, 40 and 300 ms, the last with a queue of 150 ms": [
        Shape(20, 20),
        NEAR,
        Shape(20, 300, queue_ms=150),
    ],
}
RESTLESS_SHAPES: dict[str, list[Shape]] = {
    f"3 × 20 Mbit/s, 40 ms, {trouble}": [shape] * 3
    for trouble, shape in {
        "2% of packets 10 ms early": Shape(20, 40, stray_percent=2, stray_ms=-10),
        "2% of packets 10 ms late": Shape(20, 40, stray_percent=2, stray_ms=10),
        "1% loss, jitter of 0 to 20 ms": Shape(20, 40, loss_percent=1, jitter_ms=20),
    }.items()
}


@dataclass(frozen=True)
class Sample:
    """One transfer: its speed, the share of bytes dropped at the routers, and of short blocks."""

    mbit: float
    dropped: float
    short: float
    liars: list[int]


def setup_on(bench: Bench, paths: int, relays: bool = False) -> Setup:
    """Any relays stand at the receiver's end of the links."""
    words = ["--tolerate", str(paths // 2)]
    for i in range(1, paths + 1):
        words += ["--path", f"10.77.{i}.2:{4400 + i}"]
        words += ["--relay", f"10.77.{i}.2:{4500 + i}"] if relays else []
    return Setup(bench, bench.memory / "out", *words, places=lab.PLACES)


def timed_sample(links: Sequence[Link], send: Callable[[], list[dict[str, Any]]]) -> Sample:
    """`send` returns the `done` event of each of its transfers."""

    def totals() -> tuple[int, int]:
        offered, dropped = zip(*(link.counts() for link in links))
        return sum(offered), sum(dropped)

    before, start = totals(), time.perf_counter()
    done = send()
    seconds, after = time.perf_counter() - start, totals()
    return Sample(
        sum(one["bytes"] for one in done) * 8 / MB / seconds,
        (after[1] - before[1]) / (after[0] - before[0]),
        sum(one["short_blocks"] for one in done) / sum(one["blocks"] for one in done),
        sorted({liar for one in done for liar in one["liars"]}),
    )


def sample(setup: Setup, links: Sequence[Link], *sources: Path) -> Sample:
    """Sends all the sources at once, each with a command of its own."""
    with ThreadPoolExecutor(len(sources)) as pool:
        outputs = partial(pool.map, run, map(setup.sender, sources))
        result = timed_sample(links, lambda: [json.loads(text) for text in outputs()])
    for source in sources:
        check_and_remove(source, setup.out / source.name)
    return result


def sample_streams(setup: Setup, links: Sequence[Link], *sources: Path) -> Sample:
    """Sends all the sources at once through one `send --listen`, so on one connection a path."""
    address, log = setup.keys / f"socket-{time.monotonic_ns()}", setup.keys / "events"

    def stream(source: Path) -> None:
        with source.open("rb") as file:
            run(["nc", "-NU", address], file)

    def done() -> list[dict[str, Any]]:
        events = map(json.loads, log.read_text().split("\n")[:-1])
        return [event for event in events if event["event"] == "done"]

    def send() -> list[dict[str, Any]]:
        with ThreadPoolExecutor(len(sources)) as pool:
            list(pool.map(stream, sources))
        wait_for("the receipts", lambda: len(done()) == len(sources))
        return done()

    with (
        log.open("wb") as file,
        background(setup.sender("--listen", address), stdout=file.fileno()),
    ):
        wait_for("the sender", address.exists)
        result = timed_sample(links, send)
    copies = list(setup.out.iterdir())
    assert sorted(map(Path.read_bytes, copies)) == sorted(map(Path.read_bytes, sources))
    for copy in copies:
        copy.unlink()
    return result


def report(work: str, samples: Sequence[Sample], peer: str, theirs: Sequence[float]) -> None:
    ours = [one.mbit for one in samples]
    ratio = statistics.median(ours) / statistics.median(theirs)
    dropped, short = max(one.dropped for one in samples), max(one.short for one in samples)
    print(
        f"| {work} | {spread(ours, 'Mbit/s')} | {peer}: {spread(theirs, 'Mbit/s')} | {ratio:.2f} "
        f"| {dropped:.1%} dropped, {short:.1%} short |",
        flush=True,
    )


def iperf(congestion: str, link: int = 1, seconds: int = SECONDS) -> float:
    """One link's Mbit/s over TCP."""
    with background([*lab.PLACES[1], "iperf3", "--server", "--one-off"]):
        time.sleep(0.3)
        client = ["iperf3", "-c", f"10.77.{link}.2", "-t", str(seconds), "-C", congestion, "--json"]
        result = json.loads(run([*lab.PLACES[0], *client]))
        return float(result["end"]["sum_received"]["bits_per_second"] / MB)


def file_for(bench: Bench, shapes: Sequence[Shape]) -> Path:
    quorum, slowest = len(shapes) - len(shapes) // 2, min(shape.mbit for shape in shapes)
    return random_file(bench.memory / "file", int(quorum * slowest * MB / 8 * SECONDS))


def shapes(bench: Bench, table: dict[str, list[Shape]] = SHAPES) -> None:
    for work, each in table.items():
        setup, source = setup_on(bench, len(each)), file_for(bench, each)
        quorum = len(each) - len(each) // 2
        with lab.links(each) as links, setup.receiver():
            ours, theirs = zip(
                *((sample(setup, links, source), quorum * iperf("bbr")) for _ in range(bench.runs))
            )
        report(work, ours, f"{quorum} × TCP BBR", theirs)


def restless_shapes(bench: Bench) -> None:
    shapes(bench, RESTLESS_SHAPES)


def several_transfers(bench: Bench) -> None:
    setup, whole = setup_on(bench, 3), file_for(bench, [NEAR] * 3)
    parts = [random_file(bench.memory / f"part-{i}", whole.stat().st_size // 4) for i in range(4)]
    with lab.links([NEAR] * 3) as links, setup.receiver():
        streams, commands, one = zip(
            *(
                (
                    sample_streams(setup, links, *parts),
                    sample(setup, links, *parts),
                    sample(setup, links, whole).mbit,
                )
                for _ in range(bench.runs)
            )
        )
    report("3 × 20 Mbit/s, 40 ms, four streams of one sender", streams, "one transfer", one)
    report("3 × 20 Mbit/s, 40 ms, four senders", commands, "one transfer", one)


def neighbour(bench: Bench) -> None:
    join_with_tcp(bench, NEAR, "40 ms")
    join_with_tcp(bench, Shape(20, 200, queue_ms=8), "200 ms, a queue of 8 ms")


def join_with_tcp(bench: Bench, shape: Shape, name: str) -> None:
    """What a TCP Cubic flow gets when it joins a link that is full."""
    setup = setup_on(bench, 3)
    source = random_file(bench.memory / "file", 200 * MB)
    beside, alone = [], []
    with lab.links([shape] * 3):
        for _ in range(bench.runs):
            with setup.receiver(), background(setup.sender(source)):
                time.sleep(5)
                beside.append(iperf("cubic"))
            for leftover in setup.out.iterdir():
                leftover.unlink()
            alone.append(iperf("cubic"))
    compare(f"TCP Cubic joins one of 3 × 20 Mbit/s, {name}", beside, "alone", alone, "Mbit/s")


@contextmanager
def relays(setup: Setup, count: int) -> Iterator[None]:
    """Honest relays on the first `count` paths."""
    with ExitStack() as stack:
        for path in range(1, count + 1):
            config = setup.keys / f"relay-{path}.toml"
            stack.enter_context(setup.service("relay", "-c", config, place=lab.PLACES[1]))
        yield


def with_third_relay(
    bench: Bench, each: Sequence[Shape], source: Path, attack: str, honest: int
) -> tuple[list[Sample], list[float]]:
    """Transfers while the third relay attacks, and the speeds with `honest` relays alone."""
    setup, attacked, others = setup_on(bench, 3, relays=True), [], []
    with lab.links(each) as links, setup.receiver():
        for _ in range(bench.runs):
            with setup.chaos(3, attack, on=3):
                attacked.append(sample(setup, links, source))
            assert attacked[-1].liars == [3]
            with relays(setup, honest):
                others.append(sample(setup, links, source).mbit)
    return attacked, others


def slow_and_lying(bench: Bench) -> None:
    each = [Shape(8, 40), Shape(2, 40), Shape(8, 40)]
    ours, theirs = with_third_relay(bench, each, file_for(bench, each), "flip", honest=2)
    report("8, 2 and 8 Mbit/s, 40 ms, the last relay flipping bits", ours, "it is dead", theirs)


def forging_relay(bench: Bench) -> None:
    """The file is a real one: the Rust compiler's library."""
    libraries = Path(run(["rustc", "--print", "sysroot"]).strip()) / "lib"
    source = next(libraries.glob("librustc_driver-*.so"))
    ours, theirs = with_third_relay(bench, [LOSSY] * 3, source, "forge", honest=3)
    work = f"3 × 50 Mbit/s, 100 ms, 1% loss, a relay forging {source.stat().st_size // MB} MB"
    report(work, ours, "it is honest", theirs)


def black_hole(bench: Bench) -> None:
    setup, source = setup_on(bench, 3), random_file(bench.memory / "file", 150 * MB)
    copy = setup.out / source.name

    def cut_midway(link: Link, sender: Words) -> tuple[float, float]:
        watcher = Watcher(setup, source)
        with background(sender) as sending:
            watcher.follow(lambda size: size > 50 * MB)
            link.cut()
            moment = time.perf_counter()
            watcher.follow(lambda _: False)
            sending.wait()
        check_and_remove(source, copy)
        link.heal()
        pause, rate = watcher.after(moment, settle=1.5)
        return pause, rate * 8 / MB

    def multipath_tcp(link: Link) -> tuple[float, float]:
        """The file is written under the same names, so that one watcher times both."""
        script = 'mptcpize run nc -ld 4744 >"$0.vpec-partial" && mv "$0.vpec-partial" "$0"'
        with background([*lab.PLACES[1], "sh", "-c", script, copy]):
            time.sleep(0.3)
            sender = 'mptcpize run nc -N 10.77.1.2 4744 <"$0"'
            return cut_midway(link, [*lab.PLACES[0], "sh", "-c", sender, source])

    with lab.links([Shape(100, 20)] * 3) as links, setup.receiver():
        lab.use_multipath_tcp(3)
        ours, theirs = zip(
            *(
                (cut_midway(links[1], setup.sender(source)), multipath_tcp(links[1]))
                for _ in range(bench.runs)
            )
        )
    for index, (work, unit) in enumerate((("the stall", "s"), ("the rate after", "Mbit/s"))):
        mine, peer = [run[index] for run in ours], [run[index] for run in theirs]
        compare(f"3 × 100 Mbit/s, 20 ms, one cut: {work}", mine, "Multipath TCP", peer, unit)
