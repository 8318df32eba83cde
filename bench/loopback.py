"""Transfers on loopback, beside scp, qcp and rsync."""

from __future__ import annotations

import os
import shutil
import signal
import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import lab
from copies import Copier
from harness import (
    MIB,
    Bench,
    Setup,
    Watcher,
    Words,
    background,
    check_and_remove,
    compare,
    interleave,
    processor_seconds,
    random_file,
    spread,
    state,
    timed,
)
from peers import ssh_server

GIB = 1 << 30


def speed(source: Path, copy: Callable[[Path], float]) -> float:
    return source.stat().st_size / 1e6 / copy(source)


def race(
    bench: Bench, source: Path, out: Path, commands: dict[str, Words]
) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    """The speeds and the processor seconds of commands that copy `source` into `out`."""
    costs: dict[str, list[float]] = {name: [] for name in commands}

    def copy(name: str) -> float:
        before, seconds = processor_seconds(), timed(commands[name])
        costs[name].append(processor_seconds() - before)
        check_and_remove(source, out / source.name)
        return source.stat().st_size / 1e6 / seconds

    out.mkdir(exist_ok=True)
    return interleave(bench.runs, {name: partial(copy, name) for name in commands}), costs


def peaks(done: dict[str, tuple[float, float]]) -> str:
    return f"sender {done['peaks'][0]:.0f} MiB, receiver {done['peaks'][1]:.0f} MiB"


def ethernet_mtu(bench: Bench) -> None:
    source, out = random_file(bench.memory / "file", GIB), bench.memory / "out"
    with lab.loopback(mtu=1500) as places, ssh_server(bench, places=places) as ssh:
        quic, copier = Setup(bench, out, places=places), Copier(bench.vpec, ssh, out)
        tcp = Setup(
            bench, out, *(f"--path=tcp://127.0.0.1:{4500 + n}" for n in range(3)), places=places
        )
        ours = {
            "by cp": copier.command("vpec", source),
            "over QUIC at (3, 1)": quic.sender(source),
            "over TCP links at (3, 1)": tcp.sender(source),
        }
        peers = {"scp": ssh.scp(source, out), "qcp": ssh.qcp(source, out)}
        with quic.receiver(), tcp.receiver():
            speeds, costs = race(bench, source, out, ours | peers)
        memory = {"by send": peaks(quic.measure(source)), "by cp": copier.peaks(bench, source)}
    for way in ours:
        for peer in peers:
            compare(f"1 GiB {way}", speeds[way], peer, speeds[peer], "MB/s")
        compare(f"1 GiB {way}: processor time", costs[way], "scp", costs["scp"], "s")
    for way, figure in memory.items():
        state(f"1 GiB {way}: peak memory", figure)


def one_host(bench: Bench) -> None:
    source, out = random_file(bench.memory / "file", GIB), bench.memory / "out"
    programs: dict[str, Words] = {"vpec": [bench.vpec, "cp"], "rsync": ["rsync"], "cp": ["cp"]}
    commands: dict[str, Words] = {
        name: [*words, "-a", source, out] for name, words in programs.items()
    }
    speeds, _ = race(bench, source, out, commands)
    for peer in ("rsync", "cp"):
        compare("1 GiB on one host", speeds["vpec"], peer, speeds[peer], "MB/s")


def writer_share(bench: Bench) -> None:
    """The part of both ends' processor time that the receiver's one writing thread takes."""
    source = random_file(bench.memory / "file", GIB)

    def seconds(task: Path) -> float:
        user, system = (task / "stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def written(task: Path) -> int:
        return int((task / "io").read_text().split("wchar:")[1].split()[0])

    def share(setup: Setup) -> float:
        with setup.receiver() as receiver:
            process, before = Path(f"/proc/{receiver.pid}"), os.times()
            timed(setup.sender(source))
            sender = sum(os.times()[2:4]) - sum(before[2:4])
            writer = max((process / "task").iterdir(), key=written)
            if written(writer) < GIB:
                raise RuntimeError("no one thread has written the file")
            percent = 100 * seconds(writer) / (seconds(process) + sender)
        check_and_remove(source, setup.out / source.name)
        return percent

    with lab.loopback(mtu=1500) as places:
        shares: dict[str, Callable[[], float]] = {
            name: partial(share, Setup(bench, folder / "out", places=places))
            for name, folder in (("disk", bench.disk), ("memory", bench.memory))
        }
        for name, values in interleave(bench.runs, shares).items():
            state(f"1 GiB to {name} at (3, 1): the writer's share of the time", spread(values, "%"))


def overhead(bench: Bench) -> None:
    source = random_file(bench.memory / "file", GIB)
    for paths, tolerate in ((3, 1), (5, 2)):
        done = Setup(
            bench, bench.memory / "out", "--paths", str(paths), "--tolerate", str(tolerate)
        ).measure(source)
        excess = done["wire_bytes"] / (GIB * paths / (paths - tolerate)) - 1
        state(
            f"1 GiB at ({paths}, {tolerate}): wire bytes over N/(N − T)",
            f"{excess:+.1%}, late paths {done['late']}",
        )
        state(f"1 GiB at ({paths}, {tolerate}): peak memory", peaks(done))


def ten_gib(bench: Bench) -> None:
    setup = Setup(bench, bench.disk / "out")
    for size in (1, 10):
        source = random_file(bench.disk / "file", size * GIB)
        os.sync()
        done = setup.measure(source)
        state(
            f"{size} GiB, disk to disk, one run",
            f"{done['seconds'] / size:.2f} s/GiB; {peaks(done)}",
        )


def relays(bench: Bench) -> None:
    source, setup = (
        random_file(bench.memory / "file", 512 * MIB),
        Setup(bench, bench.memory / "out", "--relays"),
    )

    def through_proxy(attack: str) -> float:
        with setup.chaos(3, attack):
            return speed(source, setup.send)

    pauses: list[float] = []

    def through_relays(stop_one: bool) -> float:
        with ExitStack() as stack:
            first, _, _ = (
                stack.enter_context(setup.service("relay", "-c", setup.keys / f"relay-{i}.toml"))
                for i in (1, 2, 3)
            )
            watcher, start = Watcher(setup, source), time.perf_counter()
            sender = stack.enter_context(background(setup.sender(source)))
            watcher.follow(lambda size: size > 128 * MIB)
            if stop_one:
                first.send_signal(signal.SIGSTOP)
            moment = time.perf_counter()
            watcher.follow(lambda _: False)
            sender.wait()
            seconds = time.perf_counter() - start
        pauses.extend([watcher.after(moment, settle=0)[0]] if stop_one else [])
        check_and_remove(source, setup.out / source.name)
        return 512 * MIB / 1e6 / seconds

    with setup.receiver():
        attacks = interleave(
            bench.runs, {attack: partial(through_proxy, attack) for attack in ("flip", "none")}
        )
        stops = interleave(
            bench.runs,
            {"stopped": partial(through_relays, True), "up": partial(through_relays, False)},
        )
    compare(
        "512 MiB, one relay flipping bits", attacks["flip"], "no attack", attacks["none"], "MB/s"
    )
    compare(
        "512 MiB, one relay stopped midway", stops["stopped"], "none stopped", stops["up"], "MB/s"
    )
    state("the same: the pause", spread(pauses, "s"))


def small_tree(root: Path, files: int, size: int = 4096) -> Path:
    shutil.rmtree(root, ignore_errors=True)
    for index in range(files):
        folder = root / str(index // 500)
        folder.mkdir(parents=True, exist_ok=True)
        random_file(folder / str(index), size)
    return root


def synced(copy: Callable[[], float]) -> float:
    """No contender pays for another's unwritten pages."""
    os.sync()
    return copy()


def to_disk(bench: Bench) -> None:
    out = bench.disk / "out"
    with lab.loopback(mtu=1500) as places, ssh_server(bench, places=places) as ssh:
        setup, copier = Setup(bench, out, places=places), Copier(bench.vpec, ssh, out)

        def rsync_and_sync(tree: Path) -> float:
            seconds = timed(copier.command("rsync", tree)) + timed(["sync"])
            check_and_remove(tree, out / tree.name)
            return seconds

        with setup.receiver():
            for work, files, size in (
                ("500 files of 2 MiB", 500, 2 * MIB),
                ("20,000 files of 4 KiB", 20_000, 4096),
            ):
                tree = small_tree(bench.memory / "tree", files, size)
                peer = "rsync, then sync" if size > MIB else "rsync"
                rsync = rsync_and_sync if size > MIB else partial(copier.seconds, "rsync")
                copiers = {
                    "send": partial(setup.send, tree),
                    peer: partial(rsync, tree),
                    "cp": partial(copier.seconds, "vpec", tree),
                }
                times = interleave(
                    bench.runs, {name: partial(synced, copy) for name, copy in copiers.items()}
                )
                for way in ("send", "cp"):
                    compare(f"{work}, to disk, by {way}", times[way], peer, times[peer], "s")


def many_files(bench: Bench) -> None:
    tree, setup = bench.memory / "tree", Setup(bench, bench.disk / "out")
    fewer = setup.measure(small_tree(tree, 20_000))
    os.sync()
    done = setup.measure(small_tree(tree, 200_000))
    growth = done["seconds"] / fewer["seconds"]
    state(
        "200,000 files, one run",
        f"{done['seconds']:.1f} s, {growth:.1f} times as long; {peaks(done)}",
    )


def latency(bench: Bench) -> None:
    out, source = bench.disk / "out", random_file(bench.memory / "small", 4096)
    setup = Setup(bench, out)
    with ssh_server(bench) as ssh, setup.receiver():

        def scp() -> float:
            seconds = timed(ssh.scp(source, out))
            check_and_remove(source, out / source.name)
            return seconds * 1e3

        times = interleave(bench.runs * 5, {"vpec": lambda: setup.send(source) * 1e3, "scp": scp})
    compare("one small file, command to exit", times["vpec"], "scp", times["scp"], "ms")

    delays = []
    receive = [str(bench.vpec), "receive", "-c", str(setup.keys / "receiver.toml"), "--stdout"]
    with (
        background(receive, stdout=subprocess.PIPE) as receiver,
        background(setup.sender("-"), stdin=subprocess.PIPE) as sender,
    ):
        assert sender.stdin and receiver.stdout
        for number in range(1001):
            line, start = b"line %d\n" % number, time.perf_counter()
            os.write(sender.stdin.fileno(), line)
            assert receiver.stdout.readline() == line
            delays.append((time.perf_counter() - start) * 1e3)
            time.sleep(0.005)
    cuts = statistics.quantiles(delays[1:], n=100)
    state("a line through a stream", f"median {cuts[49]:.1f} ms, 99th percentile {cuts[98]:.1f} ms")
