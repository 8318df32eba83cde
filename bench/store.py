#!/usr/bin/env python3
"""Times the store beside `vpec send` at the same N, and its listing and scrub as it fills.

Everything runs on loopback in a temporary folder, and every output is checked.
"""

from __future__ import annotations

import argparse
import filecmp
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

MEGABYTE = 1_000_000


@dataclass
class Result:
    """One finished command."""

    seconds: float
    peak_bytes: int
    events: list[dict[str, Any]]

    def done(self) -> dict[str, Any]:
        return next(event for event in self.events if event["event"] == "done")


@dataclass
class Bench:
    """A binary, and the folder that it runs in."""

    vpec: Path
    folder: Path

    def start(self, words: str) -> subprocess.Popen[bytes]:
        command = [str(self.vpec), "--json", "--quiet", *words.split()]
        return subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE)

    def run(self, words: str) -> Result:
        began = time.perf_counter()
        with self.start(words) as process:
            assert process.stdout is not None
            events = [json.loads(line) for line in process.stdout]
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - began
        check(process.returncode == 0, f"`vpec {words}` failed")
        return Result(seconds, usage.ru_maxrss * 1024, events)

    def store(self, words: str) -> Result:
        result = self.run(f"store {words} -c store/client.toml")
        blamed = [result.done()[nodes] for nodes in ("liars", "stale", "late")]
        check(not any(blamed), f"`vpec store {words}` went without some nodes: {blamed}")
        return result

    @contextmanager
    def service(self, words: str) -> Iterator[None]:
        with self.start(words) as process:
            try:
                assert process.stdout is not None
                check(b'"ready"' in process.stdout.readline(), f"`vpec {words}` did not start")
                yield
            finally:
                process.terminate()

    def consume(self, copy: str) -> None:
        """Checks a copy of the source, and removes it."""
        same = filecmp.cmp(self.folder / "source", self.folder / copy, shallow=False)
        check(same, f"{copy} differs from the source")
        (self.folder / copy).unlink()
        os.sync()


def check(holds: bool, otherwise: str) -> None:
    if not holds:
        sys.exit(otherwise)


def median_seconds(results: list[Result]) -> float:
    return statistics.median(result.seconds for result in results)


def speed(bench: Bench, megabytes: int, runs: int) -> None:
    """The three commands take turns, so that a change in the machine's load reaches them all."""
    with (bench.folder / "source").open("wb") as source:
        for _ in range(megabytes):
            source.write(os.urandom(MEGABYTE))
    os.sync()
    results: dict[str, list[Result]] = {"send": [], "put": [], "get": []}
    for _ in range(runs):
        with bench.service("receive -c paths/receiver.toml --out received"):
            results["send"].append(bench.run("send -c paths/sender.toml source"))
        bench.consume("received/source")
        results["put"].append(bench.store("put source object"))
        results["get"].append(bench.store("get object copy"))
        bench.store("rm object")
        bench.consume("copy")

    print(f"{megabytes} MB, median of {runs}")
    print("command     MB/s  of send  client's peak MB")
    for command, timed in results.items():
        ratio = median_seconds(results["send"]) / median_seconds(timed)
        rate = megabytes / median_seconds(timed)
        peak = max(result.peak_bytes for result in timed) / MEGABYTE
        print(f"{command:7} {rate:8.0f} {ratio:8.2f} {peak:17.0f}")


def growth(bench: Bench, counts: list[int], runs: int) -> None:
    (bench.folder / "small").write_bytes(os.urandom(1000))
    each: dict[str, list[float]] = {"ls": [], "scrub": []}
    print("\ncommand  objects  seconds  microseconds each")
    for stored, count in zip([0, *counts], counts):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(bench.store, (f"put small {n}" for n in range(stored, count))))
        for command, costs in each.items():
            timed = [bench.store(command) for _ in range(runs)]
            counted = all(result.done()["objects"] == count for result in timed)
            check(counted, f"{command} did not see {count} objects")
            seconds = median_seconds(timed)
            costs.append(seconds / count)
            print(f"{command:7} {count:8} {seconds:8.2f} {costs[-1] * 1e6:18.0f}", flush=True)
    for command, costs in each.items():
        print(f"{command}: each object costs {costs[-1] / costs[0]:.2f} times as much at the end")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vpec", type=Path, help="a release build")
    parser.add_argument("--nodes", type=int, default=8)
    parser.add_argument("--tolerate", type=int, default=1)
    parser.add_argument("--megabytes", type=int, default=1000)
    parser.add_argument("--objects", type=int, nargs=2, default=[1000, 10000])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", choices=["speed", "growth"])
    parser.add_argument("--base-port", type=int, default=24400, help="the first of 3N UDP ports")
    parser.add_argument("--dir", help="where to put the temporary folder")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory(dir=args.dir) as folder, ExitStack() as nodes:
        bench = Bench(args.vpec.resolve(), Path(folder))
        n, t, port = args.nodes, args.tolerate, args.base_port
        bench.run(f"init --dir paths --paths {n} --tolerate {t} --base-port {port}")
        bench.run(f"store init --dir store --nodes {n} --tolerate {t} --base-port {port + 2 * n}")
        for node in range(1, n + 1):
            nodes.enter_context(bench.service(f"store node -c store/node-{node}.toml"))
        print(f"N = {n}, T = {t}")
        if args.only != "growth":
            speed(bench, args.megabytes, args.runs)
        if args.only != "speed":
            growth(bench, args.objects, args.runs)


if __name__ == "__main__":
    main()
