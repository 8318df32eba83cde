"""`vpec cp` beside rsync, over the same ssh, in network namespaces with an MTU of 1,500."""

from __future__ import annotations

import json
import os
import platform
import shutil
import signal
import sysconfig
import time
from collections.abc import Callable, Iterator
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
    spread,
    state,
    timed,
    wait_for,
)
from lab import Shape
from links import LOSSY, MB
from peers import Ssh, ssh_server

TOOLS = ("vpec", "rsync")
RSYNC_SECONDS = 40


@dataclass(frozen=True)
class Copier:
    vpec: Path
    ssh: Ssh
    out: Path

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


def end_processes(namespace: str) -> None:
    """An ssh session that outlived its link would wait for hours."""
    for pid in run(["ip", "netns", "pids", namespace]).split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


@contextmanager
def copier(bench: Bench, out: Path, shape: Shape | None = None) -> Iterator[Copier]:
    """Copies into `out`, over a link of this shape or else on loopback."""
    out.mkdir()
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, out)
        if shape:
            stack.enter_context(lab.links([shape]))
            stack.callback(end_processes, lab.RECEIVE)
            # The machine's default may be another.
            lab.inside(lab.SEND, "ip route add 10.77.1.2 dev a1 congctl cubic")
            host, places = "10.77.1.2", lab.PLACES
        else:
            host, places = "127.0.0.1", stack.enter_context(lab.loopback(mtu=1500))
        stack.callback(end_processes, lab.SEND)
        yield Copier(bench.vpec, stack.enter_context(ssh_server(bench, host, places)), out)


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
    # The wrapper is on disk since /dev/shm often forbids running programs.
    near, far, wrapper = bench.memory / "near", bench.memory / "far", bench.disk / "timed-vpec"
    wrapper.write_text(f'#!/bin/sh\nexec /usr/bin/time -f %M -o "{far}" "{bench.vpec}" "$@"\n')
    wrapper.chmod(0o755)
    peaks: dict[Path, list[float]] = {near: [], far: []}

    def measure(tool: str) -> float:
        prepare(tree, cp.out)
        seconds = timed(["time", "-f", "%M", "-o", near, *cp.command(tool, tree, flags, wrapper)])
        if tool == "vpec":
            wait_for("the far end to exit", lambda: far.stat().st_size > 0)
            for end, values in peaks.items():
                values.append(int(end.read_text()) / 1024)
        run(["diff", "--brief", "--recursive", tree, cp.out / tree.name])
        return seconds

    with copier(bench, bench.memory / "out") as cp:
        report(work, race(bench.runs, measure), "s")
    state("the same: peak memory at the near end", spread(peaks[near], "MiB"))
    state("the same: peak memory at the far end", spread(peaks[far], "MiB"))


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


def lossy(bench: Bench) -> None:
    source = random_file(bench.memory / "file", 100 * MB)
    with copier(bench, bench.memory / "out", LOSSY) as cp:
        ours = [100 * 8 / cp.seconds("vpec", source) for _ in range(bench.runs)]
        # The whole file would take rsync minutes. In place, what has arrived has the file's name.
        with background(cp.command("rsync", source, "-a --inplace")) as rsync:
            time.sleep(RSYNC_SECONDS)
            assert rsync.poll() is None, "rsync ended early"
            arrived = (cp.out / source.name).read_bytes()
    assert arrived and source.read_bytes().startswith(arrived)
    peer = (
        f"rsync over Cubic, one run, stopped after {RSYNC_SECONDS} s at {len(arrived) / MB:.1f} MB"
    )
    theirs = [len(arrived) * 8 / MB / RSYNC_SECONDS]
    compare("100 MB over 50 Mbit/s, 100 ms, 1% loss", ours, peer, theirs, "Mbit/s")


def udp_blocked(bench: Bench) -> None:
    source = random_file(bench.memory / "small", 4096)
    with copier(bench, bench.disk / "out") as cp:
        # On the way in, since a drop on the way out gives the sender an error.
        chain = "chain input { type filter hook input priority 0; meta l4proto udp drop; }"
        lab.inside(lab.SEND, f"nft table inet wall {{ {chain} ; }}")
        times = race(bench.runs, lambda tool: cp.seconds(tool, source))
    report("one file of 4 KiB to disk, UDP dropped silently", times, "s")


ROWS: dict[str, Callable[[Bench], None]] = {
    "unchanged": unchanged,
    "snapshot": snapshot,
    "insertion": insertion,
    "source-tree": source_tree,
    "incompressible": incompressible,
    "small-file": small_file,
    "lossy": lossy,
    "udp-blocked": udp_blocked,
}
