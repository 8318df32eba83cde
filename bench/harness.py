"""What all the benchmarks share: processes, vpec set-ups, interleaved runs and the table."""

from __future__ import annotations

import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

ROOT = Path(__file__).resolve().parent.parent
MIB = 1 << 20
Words = Sequence[str | Path]


@dataclass(frozen=True)
class Bench:
    vpec: Path
    memory: Path
    disk: Path
    runs: int


def run(words: Words, stdin: IO[bytes] | None = None) -> str:
    done = subprocess.run(
        words, stdin=stdin or subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, words))} exited {done.returncode}:\n{done.stderr}")
    return done.stdout


def timed(words: Words) -> float:
    start = time.perf_counter()
    run(words)
    return time.perf_counter() - start


def processor_seconds() -> float:
    """The time that the whole machine has worked, so that the kernel's work for a link counts."""
    user, nice, system, _, _, hard, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + hard + soft) / os.sysconf("SC_CLK_TCK")


@contextmanager
def background(
    words: Words, stdin: int = subprocess.DEVNULL, stdout: int = subprocess.DEVNULL
) -> Iterator[subprocess.Popen[bytes]]:
    process = subprocess.Popen(words, stdin=stdin, stdout=stdout, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(what: str, ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not ready():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.005)


def random_file(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(os.urandom(min(MIB, size - start)))
    return path


def check_and_remove(source: Path, copy: Path) -> None:
    run(["diff", "--brief", "--recursive", source, copy])
    if copy.is_dir():
        shutil.rmtree(copy)
    else:
        copy.unlink()


def status_mib(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


class Setup:
    """Keys and configuration, and commands that use them. `places` start each end's commands."""

    def __init__(
        self, bench: Bench, out: Path, *init: str, places: tuple[Words, Words] = ((), ())
    ) -> None:
        self.vpec, self.out, self.places = bench.vpec, out, places
        self.keys = bench.memory / f"keys-{time.monotonic_ns()}"
        run([self.vpec, "init", "--dir", self.keys, *init])

    def sender(self, *words: str | Path) -> Words:
        return [
            *self.places[0],
            self.vpec,
            "--json",
            "send",
            "-c",
            self.keys / "sender.toml",
            *words,
        ]

    @contextmanager
    def service(self, *words: str | Path, place: Words = ()) -> Iterator[subprocess.Popen[bytes]]:
        log = self.keys / f"log-{time.monotonic_ns()}"
        with (
            log.open("wb") as file,
            background([*place, self.vpec, "--json", *words], stdout=file.fileno()) as process,
        ):
            wait_for(
                "a service", lambda: b"ready" in log.read_bytes() or process.poll() is not None
            )
            yield process

    def receiver(self, *flags: str) -> Any:
        words: Words = ["-c", self.keys / "receiver.toml", "--out", self.out, *flags]
        return self.service("receive", *words, place=self.places[1])

    def chaos(self, paths: int, attack: str, on: int = 1) -> Any:
        """One proxy in place of all the relays, since some attacks must see whole blocks."""
        configs = [
            word
            for path in range(1, paths + 1)
            for word in ("-c", str(self.keys / f"relay-{path}.toml"))
        ]
        words = ["chaos", *configs, "--attack", attack, "--on", str(on)]
        return self.service(*words, place=self.places[1])

    def send(self, source: Path, *flags: str) -> float:
        """The seconds from command to exit. The copy is checked, and removed."""
        seconds = timed(self.sender(source, *flags))
        check_and_remove(source, self.out / source.name)
        return seconds

    def measure(self, source: Path) -> dict[str, Any]:
        """The `done` event of a transfer to a new receiver, with each end's peak memory in MiB."""
        peak = self.keys / "peak"
        with self.receiver() as receiver:
            done: dict[str, Any] = json.loads(
                run(["time", "-f", "%M", "-o", peak, *self.sender(source)])
            )
            done["peaks"] = (int(peak.read_text()) / 1024, status_mib(receiver.pid, "VmHWM"))
        check_and_remove(source, self.out / source.name)
        return done


def interleave(runs: int, contenders: dict[str, Callable[[], float]]) -> dict[str, list[float]]:
    results: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(runs):
        for name, measure in contenders.items():
            results[name].append(measure())
    return results


def spread(values: Sequence[float], unit: str) -> str:
    low, middle, high = (
        f"{float(f'{value:.3g}'):g}"
        for value in (min(values), statistics.median(values), max(values))
    )
    return f"{middle} {unit} ({low} to {high})"


def compare(
    work: str, ours: Sequence[float], peer: str, theirs: Sequence[float], unit: str
) -> None:
    ratio = statistics.median(ours) / statistics.median(theirs)
    print(
        f"| {work} | {spread(ours, unit)} | {peer}: {spread(theirs, unit)} | {ratio:.2f} |",
        flush=True,
    )


def state(work: str, figure: str) -> None:
    print(f"| {work} | {figure} | | |", flush=True)


class Watcher:
    """Follows a partial file as it grows."""

    def __init__(self, setup: Setup, source: Path) -> None:
        self.partial = setup.out / f"{source.name}.vpec-partial"
        self.samples: list[tuple[float, int]] = []

    def follow(self, until: Callable[[int], bool]) -> None:
        def sample() -> bool:
            try:
                size = self.partial.stat().st_size
            except FileNotFoundError:
                return bool(self.samples)
            if not self.samples or size > self.samples[-1][1]:
                self.samples.append((time.perf_counter(), size))
            return until(size)

        wait_for("the transfer", sample)

    def after(self, moment: float, settle: float) -> tuple[float, float]:
        """The longest pause since `moment`, and the bytes a second from `settle` seconds later."""
        pause = max(b[0] - a[0] for a, b in zip(self.samples, self.samples[1:]) if b[0] > moment)
        first, last = next(s for s in self.samples if s[0] > moment + settle), self.samples[-1]
        return pause, (last[1] - first[1]) / (last[0] - first[0])
