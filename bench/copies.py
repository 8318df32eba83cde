"""`vpec cp` beside rsync, over the same ssh, in network namespaces with an MTU of 1,500."""

from __future__ import annotations

import json
import os
import platform
import shutil
import signal
import subprocess
import sysconfig
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import lab
from harness import (
    Bench,
    Words,
    background,
    check_and_remove,
    compare,
    interleave,
    random_file,
    run,
    state,
    timed,
    wait_for,
)
from lab import Link, Shape
from links import LOSSY, MB
from peers import Ssh, ssh_server

TOOLS = ("vpec", "rsync")
RSYNC_SECONDS = 30


@dataclass(frozen=True)
class Copier:
    vpec: Path
    ssh: Ssh
    out: Path
    links: Sequence[Link] = ()

    def command(self, tool: str, source: Path, flags: str = "-a", far: Path | None = None) -> Words:
        vpec: Words = [self.vpec, "cp", "--remote-vpec", far or self.vpec]
        program = vpec if tool == "vpec" else ["rsync"]
        shell = f"ssh -F {self.ssh.config}"
        return [*self.ssh.place, *program, *flags.split(), "-e", shell, source, f"peer:{self.out}/"]

    def seconds(self, tool: str, source: Path, flags: str = "-a") -> float:
        """From command to exit. The copy is checked, and removed."""
        seconds = timed(self.command(tool, source, flags))
        check_and_remove(source, self.out / source.name)
        return seconds

    def peaks(self, bench: Bench, source: Path, flags: str = "-a") -> str:
        """The peak memory of each end in one `vpec cp`. The copy is left in place."""
        # The wrapper is on disk since /dev/shm often forbids running programs.
        near, far, wrapper = bench.memory / "near", bench.memory / "far", bench.disk / "timed-vpec"
        wrapper.write_text(f'#!/bin/sh\nexec /usr/bin/time -f %M -o "{far}" "{self.vpec}" "$@"\n')
        wrapper.chmod(0o755)
        run(["time", "-f", "%M", "-o", near, *self.command("vpec", source, flags, wrapper)])
        wait_for("the far end to exit", lambda: far.stat().st_size > 0)
        sender, receiver = (int(file.read_text()) / 1024 for file in (near, far))
        return f"sender {sender:.0f} MiB, receiver {receiver:.0f} MiB"


def end_processes(namespace: str) -> None:
    """An ssh session that outlived its link would wait for hours."""
    for pid in run(["ip", "netns", "pids", namespace]).split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


@contextmanager
def copier(
    bench: Bench, out: Path, shape: Shape | None = None, tcp: str = "cubic"
) -> Iterator[Copier]:
    """Copies into `out`, over a link of this shape, with this kind of TCP, or else on loopback."""
    out.mkdir()
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, out)
        links = []
        if shape:
            links = stack.enter_context(lab.links([shape]))
            stack.callback(end_processes, lab.RECEIVE)
            lab.inside(lab.SEND, f"ip route add 10.77.1.2 dev a1 congctl {tcp}")
            host, places = "10.77.1.2", lab.PLACES
        else:
            host, places = "127.0.0.1", stack.enter_context(lab.loopback(mtu=1500))
        stack.callback(end_processes, lab.SEND)
        yield Copier(bench.vpec, stack.enter_context(ssh_server(bench, host, places)), out, links)


def race(runs: int, measure: Callable[[str], float]) -> dict[str, list[float]]:
    return interleave(runs, {tool: partial(measure, tool) for tool in TOOLS})


def report(work: str, results: dict[str, list[float]], unit: str) -> None:
    compare(work, results["vpec"], "rsync", results["rsync"], unit)


def on_the_wire(copy: Callable[[], float]) -> tuple[int, float]:
    """The bytes of the IP packets both ways on loopback, and the seconds."""

    def count() -> int:
        (lo,) = json.loads(run(["ip", "-n", lab.SEND, "-json", "-stats", "link", "show", "lo"]))
        return int(lo["stats64"]["tx"]["bytes"])

    # Otherwise up to 64 KiB of segments would pass as one packet, with one header.
    lab.inside(lab.SEND, "ip link set lo gso_max_segs 1")
    before, seconds = count(), copy()
    return count() - before, seconds


def compare_unchanged(
    bench: Bench, work: str, flags: str, prepare: Callable[[Path, Path], None]
) -> None:
    """Copies 100,000 files. Before each run, `prepare` gets the tree and the destination."""
    tree = bench.memory / "tree"
    for folder in range(1000):
        (tree / str(folder)).mkdir(parents=True, exist_ok=True)
        for file in range(100):
            random_file(tree / str(folder) / str(file), 100)

    def measure(tool: str) -> float:
        prepare(tree, cp.out)
        seconds = timed(cp.command(tool, tree, flags))
        run(["diff", "--brief", "--recursive", tree, cp.out / tree.name])
        return seconds

    with copier(bench, bench.memory / "out") as cp:
        report(work, race(bench.runs, measure), "s")
        prepare(tree, cp.out)
        state("the same: peak memory", cp.peaks(bench, tree, flags))


def copy_once(tree: Path, folder: Path) -> None:
    if not (folder / tree.name).exists():
        folder.mkdir(exist_ok=True)
        run(["cp", "-a", tree, folder])


def unchanged(bench: Bench) -> None:
    compare_unchanged(bench, "100,000 unchanged files, -a", "-a", copy_once)


def snapshot(bench: Bench) -> None:
    def keep_only_the_first(tree: Path, out: Path) -> None:
        copy_once(tree, out / "first")
        shutil.rmtree(out / tree.name, ignore_errors=True)

    work = "a second snapshot of 100,000 unchanged files"
    compare_unchanged(bench, work, "-a --link-dest=first", keep_only_the_first)


def insertion(bench: Bench) -> None:
    libraries = Path(run(["rustc", "--print", "sysroot"]).strip()) / "lib"
    with next(libraries.glob("librustc_driver-*.so")).open("rb") as library:
        old = library.read(100 * MB)
    source = bench.memory / "library"
    size = source.write_bytes(os.urandom(1000) + old)
    times: dict[str, list[float]] = {tool: [] for tool in TOOLS}

    def share(tool: str) -> float:
        (cp.out / source.name).write_bytes(old)
        wire, seconds = on_the_wire(partial(cp.seconds, tool, source))
        times[tool].append(seconds)
        return 100 * wire / size

    with copier(bench, bench.memory / "out") as cp:
        shares = race(bench.runs, share)
    work = f"{size // MB} MB of librustc_driver, 1 kB inserted at its start: wire bytes"
    report(work, shares, "% of the file")
    report("the same: time", times, "s")


def source_tree(bench: Bench) -> None:
    library, tree = Path(sysconfig.get_path("stdlib")), bench.memory / "python"
    files = [file.relative_to(library) for file in library.rglob("*.py")]
    files = [file for file in files if file.parts[0] != "site-packages"]
    for file in files:
        (tree / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(library / file, tree / file)
    with copier(bench, bench.memory / "out") as cp:
        wire = race(
            bench.runs, lambda tool: on_the_wire(partial(cp.seconds, tool, tree, "-az"))[0] / MB
        )
    size = sum((tree / file).stat().st_size for file in files)
    work = f"Python {platform.python_version()}'s library, {len(files):,} .py files"
    report(f"{work}, {size / MB:.1f} MB, -az: wire bytes", wire, "MB")


def incompressible(bench: Bench) -> None:
    source = random_file(bench.memory / "random", 500 * MB)
    with copier(bench, bench.memory / "out") as cp:
        copies: dict[str, Callable[[], float]] = {
            tool + flags: partial(cp.seconds, tool, source, flags)
            for flags in ("-az", "-a")
            for tool in TOOLS
        }
        times = interleave(bench.runs, copies)
    for tool in TOOLS:
        work = f"500 MB of random data, {tool} with -z"
        compare(work, times[f"{tool}-az"], f"{tool} without", times[f"{tool}-a"], "s")


def small_file(bench: Bench) -> None:
    source = random_file(bench.memory / "small", 4096)
    for where, shape, repeats in (("loopback", None, 5), ("100 ms", Shape(50, 100), 2)):
        with copier(bench, bench.disk / "out", shape) as cp:
            times = race(bench.runs * repeats, lambda tool: cp.seconds(tool, source) * 1e3)
        report(f"one file of 4 KiB to disk, command to exit, {where}", times, "ms")


def rsync_speed(bench: Bench, source: Path, shape: Shape, tcp: str) -> float:
    """The Mbit/s of one run. It is stopped if it is slow, since the whole file may take minutes."""
    with copier(bench, bench.memory / "out", shape, tcp) as cp:
        start = time.perf_counter()
        # In place, what has arrived has the file's name.
        with background(cp.command("rsync", source, "-a --inplace")) as rsync:
            with suppress(subprocess.TimeoutExpired):
                assert rsync.wait(RSYNC_SECONDS) == 0, "rsync failed"
            seconds, arrived = time.perf_counter() - start, (cp.out / source.name).read_bytes()
    assert arrived and source.read_bytes().startswith(arrived)
    return len(arrived) * 8 / MB / seconds


def over_link(bench: Bench, work: str, size: int, shape: Shape, kinds: Sequence[str]) -> None:
    """Beside rsync over each of these kinds of TCP."""
    source = random_file(bench.memory / "file", size)
    with copier(bench, bench.memory / "out", shape) as cp:
        ours = [size * 8 / MB / cp.seconds("vpec", source) for _ in range(bench.runs)]
        offered, dropped = cp.links[0].counts()
    for kind in kinds:
        theirs = [rsync_speed(bench, source, shape, kind.lower())]
        compare(work, ours, f"rsync over TCP {kind}", theirs, "Mbit/s")
    state("the same: dropped at the full queue", f"{dropped / offered:.1%}")


def lossy(bench: Bench) -> None:
    over_link(bench, "100 MB over 50 Mbit/s, 100 ms, 1% loss", 100 * MB, LOSSY, ["Cubic", "BBR"])


def long_and_fast(bench: Bench) -> None:
    shape = Shape(400, 200, loss_percent=0.1)
    over_link(bench, "1 GiB over 400 Mbit/s, 200 ms, 0.1% loss", 1 << 30, shape, ["BBR"])


def short_and_lossy(bench: Bench) -> None:
    shape = Shape(400, 2, loss_percent=1)
    over_link(bench, "250 MB over 400 Mbit/s, 2 ms, 1% loss", 250 * MB, shape, ["Cubic"])


def blocked(bench: Bench) -> None:
    source = random_file(bench.memory / "small", 4096)
    udp, tcp = "meta l4proto udp drop;", "tcp dport 60000-61000 tcp flags syn drop;"
    for what, rules in (("UDP", udp), ("TCP", tcp), ("both", udp + tcp)):
        with copier(bench, bench.disk / "out") as cp:
            # On the way in, since a drop on the way out gives the sender an error.
            chain = f"chain input {{ type filter hook input priority 0; {rules} }}"
            lab.inside(lab.SEND, f"nft table inet wall {{ {chain} ; }}")
            times = race(bench.runs, lambda tool: cp.seconds(tool, source))
        report(f"one file of 4 KiB to disk, {what} dropped silently", times, "s")


ROWS: dict[str, Callable[[Bench], None]] = {
    "unchanged": unchanged,
    "snapshot": snapshot,
    "insertion": insertion,
    "source-tree": source_tree,
    "incompressible": incompressible,
    "small-file": small_file,
    "lossy": lossy,
    "long-and-fast": long_and_fast,
    "short-and-lossy": short_and_lossy,
    "blocked": blocked,
}
