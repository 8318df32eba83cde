"""Live datagrams beside SRT."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import lab
from datagrams import SIZE
from harness import Bench, Setup, Words, background, run, spread, state, status_mib
from lab import Shape
from links import setup_on

PROBE: Words = [sys.executable, Path(__file__).with_name("datagrams.py")]
NEAR_PORT, FAR_PORT, SRT_PORT = 4750, 4751, 4752
COUNT, PER_SECOND = 6000, 400
CLEAN, LOSSY = Shape(20, 100), Shape(20, 100, loss_percent=1)
Result = dict[str, float]


@contextmanager
def forward(setup: Setup, clock: Words = ()) -> Iterator[list[int]]:
    """Gives the process ids of its two ends. `clock` starts the receiver's command."""
    (near, far), target = setup.places, f"127.0.0.1:{FAR_PORT}"
    receive: Words = ["receive", "-c", setup.keys / "receiver.toml", "--permit", f"udp:{target}"]
    dial: Words = ["tunnel", "-c", setup.keys / "sender.toml", "--latency", "40ms"]
    with (
        setup.service(*receive, place=[*far, *clock]) as receiver,
        setup.service(*dial, f"-Ludp:{NEAR_PORT}:{target}", place=near) as entrance,
    ):
        yield [entrance.pid, receiver.pid]


@contextmanager
def srt(latency_ms: int) -> Iterator[None]:
    def transmit(place: Words, source: str, target: str) -> Words:
        return [*place, "srt-live-transmit", "-quiet", source, target]

    (near, far), options = lab.PLACES, f"{SRT_PORT}?latency={latency_ms}"
    with (
        background(transmit(far, f"srt://:{options}", f"udp://127.0.0.1:{FAR_PORT}")),
        background(transmit(near, f"udp://127.0.0.1:{NEAR_PORT}", f"srt://10.77.1.2:{options}")),
    ):
        time.sleep(2)
        yield


def probe(
    places: tuple[Words, Words],
    count: int = COUNT,
    per_second: int = PER_SECOND,
    meanwhile: Callable[[], object] = lambda: None,
) -> Result:
    take = [*places[1], *PROBE, "take", str(FAR_PORT), str(count)]
    with background(take, stdout=subprocess.PIPE) as taking:
        assert taking.stdout and taking.stdout.readline()
        with background([*places[0], *PROBE, "send", str(NEAR_PORT), str(count), str(per_second)]):
            meanwhile()
            result: Result = json.loads(taking.communicate()[0])
    assert result["wrong"] == 0
    return result


def describe(results: Sequence[Result]) -> str:
    lost, median, p99 = ([one[name] for one in results] for name in ("lost", "median", "p99"))
    return f"{spread(lost, 'lost')}; median {spread(median, 'ms')}; 99% in {spread(p99, 'ms')}"


def lossy(bench: Bench) -> None:
    setup, ours, costs = setup_on(bench, 3), [], []
    theirs: dict[int, list[Result]] = {40: [], 120: []}
    with lab.links([LOSSY] * 3) as links:
        for _ in range(bench.runs):
            before = sum(link.counts()[0] for link in links)
            with forward(setup):
                ours.append(probe(lab.PLACES))
            costs.append((sum(link.counts()[0] for link in links) - before) / (COUNT * SIZE))
            for latency_ms, results in theirs.items():
                with srt(latency_ms):
                    results.append(probe(lab.PLACES))
    state("3 × 100 ms, 1% loss", describe(ours))
    state("the same: on the links, with all headers", spread(costs, "times the source"))
    for latency_ms, results in theirs.items():
        state(f"SRT on one of them, with a latency of {latency_ms} ms", describe(results))


def cut_after(seconds: float, link: lab.Link) -> None:
    time.sleep(seconds)
    link.cut()


def faults(bench: Bench) -> None:
    direct, relayed = setup_on(bench, 3), setup_on(bench, 3, relays=True)
    results: dict[str, list[Result]] = {"cut": [], "flip": [], "forge": []}
    with lab.links([CLEAN] * 3) as links:
        for _ in range(bench.runs):
            with forward(direct):
                results["cut"].append(probe(lab.PLACES, meanwhile=lambda: cut_after(7, links[0])))
            links[0].heal()
            for attack in ("flip", "forge"):
                with relayed.chaos(3, attack), forward(relayed):
                    results[attack].append(probe(lab.PLACES))
    for fault, each in results.items():
        state(f"3 × 100 ms, one path: {fault}", describe(each))


def video(bench: Bench) -> None:
    """ffmpeg sends a stream at its own pace, key frames and all, while a link is cut."""
    setup, source, copy = setup_on(bench, 3), bench.memory / "sent.ts", bench.memory / "got.ts"
    ffmpeg = ["ffmpeg", "-v", "error", "-y"]
    picture = ["-f", "lavfi", "-i", "testsrc2=1280x720:30:duration=12", "-preset", "veryfast"]
    run([*ffmpeg, *picture, "-c:v", "libx264", "-b:v", "4M", source])
    into: Words = ["-c", "copy", "-f", "mpegts"]
    take = [*ffmpeg, "-i", f"udp://127.0.0.1:{FAR_PORT}?timeout=4000000", *into, copy]
    send = [*ffmpeg, "-re", "-i", source, *into, f"udp://127.0.0.1:{NEAR_PORT}?pkt_size={SIZE}"]
    with lab.links([CLEAN] * 3) as links, forward(setup), ExitStack() as stack:
        taking = stack.enter_context(background([*lab.PLACES[1], *take]))
        time.sleep(1)
        stack.enter_context(background([*lab.PLACES[0], *send]))
        cut_after(6, links[1])
        taking.wait()

    def frames(file: Path) -> list[str]:
        lines = run([*ffmpeg, "-i", file, "-f", "framemd5", "-"]).splitlines()
        return [line.split()[-1] for line in lines if not line.startswith("#")]

    sent = frames(source)
    same = sum(ours == theirs for ours, theirs in zip(frames(copy), sent))
    state("H.264 in MPEG-TS at 4 Mbit/s, one link cut", f"{same} of {len(sent)} frames the same")


def loopback(bench: Bench) -> None:
    setup, per_second = Setup(bench, bench.memory / "out"), 100_000_000 // 8 // SIZE + 1
    with forward(setup):
        results = [probe(setup.places, 10 * per_second, per_second) for _ in range(bench.runs)]
    state("100 Mbit/s on loopback, for 10 s", describe(results))


def drift(bench: Bench) -> None:
    """One path has no relay, so every block waits for its deadline."""
    hops = [f"--relay=127.0.0.1:{port}" for port in (4501, 4502, 4503)]
    setup, memory = Setup(bench, bench.memory / "out", *hops), []
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    clock = ["env", f"LD_PRELOAD={library}", "FAKETIME=+0 x1.0001"]

    def watch(pids: list[int]) -> None:
        for seconds in (60, 535):
            time.sleep(seconds)
            memory.append(" and ".join(f"{status_mib(pid, 'VmRSS'):.1f}" for pid in pids))

    with ExitStack() as stack:
        for path in (1, 2):
            stack.enter_context(setup.service("relay", "-c", setup.keys / f"relay-{path}.toml"))
        pids = stack.enter_context(forward(setup, clock))
        result = probe(setup.places, 600 * PER_SECOND, meanwhile=lambda: watch(pids))
    state("ten minutes, a path dead, clocks 100 ppm apart", describe([result]))
    state("the same: the two ends' MiB after 1 minute, and after 10", "; ".join(memory))
