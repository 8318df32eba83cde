"""Tunnels, video and a VPN over unequal uplinks, beside the best link alone and Multipath TCP."""

from __future__ import annotations

import json
import random
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import lab
from datagrams import SIZE
from forwards import FAR_PORT, NEAR_PORT, describe, probe
from harness import Bench, Setup, Words, background, compare, run, spread, state, wait_for
from lab import Link, Shape
from links import MB
from tunnels import ECHO, SERVER, VPEC, client, until_ready

FIBRE = Shape(20, 10, queue_ms=40)
LTE = Shape(8, 60, queue_ms=200)
SATELLITE = Shape(12, 40, loss_percent=0.3, queue_ms=100)
THREE = [FIBRE, LTE, SATELLITE]
SLOW = [Shape(8, 20), Shape(4, 40), Shape(2, 60)]
SECONDS = 12
VIDEO_SECONDS = 20
NEAR, FAR = lab.PLACES


@dataclass
class Site:
    """Links with a tunnel over them."""

    links: list[Link]
    most_dropped: float = 0

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Notes the largest share of bytes that the routers have dropped in one measurement."""
        before = [link.counts_both_ways() for link in self.links]
        yield
        after = [link.counts_both_ways() for link in self.links]
        counts = [sum(b[i] - a[i] for a, b in zip(before, after)) for i in range(4)]
        dropped = (counts[1] + counts[3]) / (counts[0] + counts[2])
        self.most_dropped = max(self.most_dropped, dropped)

    def tell_drops(self) -> None:
        state("the same: the most that the routers dropped", f"{self.most_dropped:.1%}")


@contextmanager
def site(
    bench: Bench, shapes: Sequence[Shape], *flags: str, last_use: str = "always", attack: str = ""
) -> Iterator[Site]:
    """With an `attack`, the first path's relay makes it."""
    numbers = range(1, len(shapes) + 1)
    hops = [f"--path=10.77.{i}.2:{4400 + i}" for i in numbers]
    hops += [f"--relay=10.77.{i}.2:{4500 + i}" for i in numbers if attack]
    setup = Setup(bench, bench.memory / "out", *hops, places=lab.PLACES)
    sender = setup.keys / "sender.toml"
    sender.write_text(f'{sender.read_text()}use = "{last_use}"\n')
    permits = ["--permit=127.0.0.1:*", "--permit=udp:127.0.0.1:*", "--allow-bond"]
    forwards = [f"-L{VPEC + offset}:127.0.0.1:{SERVER + offset}" for offset in (0, 2)]
    forwards += [f"-Ludp:{NEAR_PORT}:127.0.0.1:{FAR_PORT}"]
    with ExitStack() as stack:
        links = stack.enter_context(lab.links(shapes))
        stack.enter_context(until_ready([*FAR, *ECHO, "serve", str(SERVER)]))
        receiver = setup.keys / "receiver.toml"
        stack.enter_context(setup.service("receive", "-c", receiver, *permits, place=FAR))
        if attack:
            stack.enter_context(setup.chaos(len(shapes), attack))
        stack.enter_context(setup.service("tunnel", "-c", sender, *forwards, *flags, place=NEAR))
        time.sleep(3)
        yield Site(links)


def echo(host: str = "127.0.0.1", port: int = VPEC, count: int = 50) -> float:
    return float(statistics.median(json.loads(run([*NEAR, *client("time", port, count, host)]))))


def download(seconds: int = SECONDS) -> float:
    return float(json.loads(run([*NEAR, *client("get", VPEC + 2, seconds)]))[0])


def multipath_download(seconds: int = SECONDS) -> float:
    port = SERVER + 100
    with until_ready([*FAR, "mptcpize", "run", *ECHO, "serve", str(port)]):
        words: Words = [*NEAR, "mptcpize", "run", *client("get", port + 2, seconds, "10.77.1.2")]
        return float(json.loads(run(words))[0])


def echo_beside_download() -> tuple[float, float]:
    with background([*NEAR, *client("get", VPEC + 2, SECONDS)], stdout=subprocess.PIPE) as getting:
        time.sleep(2)
        return echo(count=80), json.loads(getting.communicate()[0])[0]


def tunnel(bench: Bench, name: str, shapes: Sequence[Shape], *flags: str) -> None:
    alone, direct, ours, theirs, both = [], [], [], [], []
    with site(bench, shapes, *flags) as it:
        lab.use_multipath_tcp(len(shapes))
        for _ in range(bench.runs):
            theirs.append(multipath_download())
            with it.watched():
                ours.append(download())
            direct.append(echo("10.77.1.2", SERVER))
            alone.append(echo())
            with it.watched():
                both.append(echo_beside_download())
    compare(f"{name}: an echo", alone, "TCP on fibre", direct, "ms")
    compare("the same: a download", ours, "Multipath TCP", theirs, "Mbit/s")
    delays, rates = zip(*both)
    state("the same: both at once", f"{spread(delays, 'ms')}, {spread(rates, 'Mbit/s')}")
    it.tell_drops()


def backup(bench: Bench) -> None:
    spent, pauses = [], []

    def on_lte() -> int:
        return sum(it.links[1].counts_both_ways()[::2])

    with site(bench, [FIBRE, LTE], last_use="backup") as it:
        for _ in range(bench.runs):
            time.sleep(8)
            before = on_lte()
            download()
            spent.append((on_lte() - before) / 1000)
            threading.Timer(3, it.links[0].cut).start()
            pauses.append(json.loads(run([*NEAR, *client("get", VPEC + 2, 7)]))[1])
            it.links[0].heal()
    state("fibre, with LTE as the backup: on LTE during a download", spread(spent, "kB"))
    state("the same: the pause when fibre is cut", spread(pauses, "s"))


def changing(bench: Bench) -> None:
    """Both contenders meet the same rates."""

    def under_changes(measure: Callable[[int], float], seed: int) -> float:
        chance, has_ended = random.Random(seed), threading.Event()

        def change() -> None:
            while True:
                for link, shape in zip(it.links, THREE):
                    link.set_rate(shape.mbit * chance.uniform(0.25, 1.5))
                if has_ended.wait(3):
                    return

        threading.Thread(target=change).start()
        try:
            return measure(24)
        finally:
            has_ended.set()

    ours, theirs = [], []
    with site(bench, THREE, "--bond") as it:
        lab.use_multipath_tcp(3)
        for seed in range(bench.runs):
            theirs.append(under_changes(multipath_download, seed))
            with it.watched():
                ours.append(under_changes(download, seed))
    work = "the three, whose rates change every 3 s: a download"
    compare(work, ours, "Multipath TCP", theirs, "Mbit/s")
    it.tell_drops()


def liar(bench: Bench) -> None:
    with site(bench, THREE, "--bond", attack="flip") as it, it.watched():
        ours = [download() for _ in range(bench.runs)]
    work = "the three, with a relay on fibre that flips bits: a download"
    compare(work, ours, "the other two", [LTE.mbit + SATELLITE.mbit], "Mbit/s")
    it.tell_drops()
    video(bench, "the same relay", 17, THREE, "--bond", "--latency=500ms", attack="flip")


def video(
    bench: Bench,
    name: str,
    mbit: float,
    shapes: Sequence[Shape],
    *flags: str,
    cut: Sequence[int] = (),
    cut_after: float = 5,
    attack: str = "",
) -> None:
    per_second, results, dropped = round(mbit * MB / 8 / SIZE), [], 0.0

    def cut_links() -> None:
        time.sleep(cut_after)
        for index in cut:
            it.links[index].cut()

    for _ in range(bench.runs):
        with site(bench, shapes, *flags, attack=attack) as it, it.watched():
            results.append(probe(lab.PLACES, per_second * VIDEO_SECONDS, per_second, cut_links))
        dropped = max(dropped, it.most_dropped)
    work = f"{name}: {per_second * VIDEO_SECONDS} datagrams at {mbit} Mbit/s"
    state(work, f"{describe(results)}; {dropped:.1%} dropped")


def videos(bench: Bench) -> None:
    bonded = ["--bond", "--latency=500ms"]
    video(bench, "8, 4 and 2 Mbit/s, bonded", 11, SLOW, *bonded)
    video(bench, "the three, bonded, fibre and satellite cut", 4, THREE, *bonded, cut=(0, 2))
    name, lossy = "3 × 10 Mbit/s, 2% loss, coded, one dead", [Shape(10, 60, loss_percent=2)] * 3
    video(bench, name, 4, lossy, "--latency=1s", cut=[2], cut_after=0)


def rough_videos(bench: Bench) -> None:
    for name, shapes in {
        "policed": [replace(shape, is_policer=1) for shape in SLOW],
        "2% lost in bursts of 50 ms": [replace(it, loss_percent=2, burst_ms=50) for it in SLOW],
        "jitter of 20 ms": [replace(shape, jitter_ms=20) for shape in SLOW],
    }.items():
        video(bench, f"8, 4 and 2 Mbit/s, {name}", 10, shapes, "--bond", "--latency=500ms")


@contextmanager
def wireguard(bench: Bench, endpoint: str) -> Iterator[None]:
    """Joins 10.88.0.1 at the sender to 10.88.0.2 at the receiver."""
    files = [bench.memory / f"wg-{side}" for side in (1, 2)]
    public = []
    for file in files:
        file.touch(0o600)
        file.write_text(run(["wg", "genkey"]))
        with file.open("rb") as key:
            public.append(run(["wg", "pubkey"], key).strip())
    with ExitStack() as stack:
        for side, place in enumerate(lab.PLACES):
            # All namespaces share the folder of wireguard-go's sockets.
            name = f"wg{side}-{time.monotonic_ns() % 10**9}"
            stack.enter_context(background([*place, "wireguard-go", "-f", name]))
            wait_for("WireGuard", lambda: name in run([*place, "wg", "show", "interfaces"]))  # noqa: B023
            own = ["private-key", str(files[side]), "listen-port", str(FAR_PORT)]
            peer = ["peer", public[1 - side], "allowed-ips", "10.88.0.0/24"]
            run([*place, "wg", "set", name, *own, *peer, *["endpoint", endpoint] * (side == 0)])
            run([*place, "ip", "addr", "add", f"10.88.0.{side + 1}/24", "dev", name])
            run([*place, "ip", "link", "set", name, "up"])
        yield


def vpn(bench: Bench) -> None:
    rates: list[list[float]] = [[], []]
    delays: list[list[float]] = [[], []]
    with site(bench, THREE, "--bond") as it:
        for _ in range(bench.runs):
            for side, endpoint in enumerate([f"127.0.0.1:{NEAR_PORT}", f"10.77.1.2:{FAR_PORT}"]):
                with wireguard(bench, endpoint), ExitStack() as stack:
                    if side == 0:
                        stack.enter_context(it.watched())
                    delays[side].append(echo("10.88.0.2", SERVER))
                    words: Words = [*NEAR, *client("get", SERVER + 2, SECONDS, "10.88.0.2")]
                    rates[side].append(json.loads(run(words))[0])
    work = "WireGuard over the three, bonded: one TCP flow"
    compare(work, rates[0], "on fibre alone", rates[1], "Mbit/s")
    compare("the same: an echo, when idle", delays[0], "on fibre alone", delays[1], "ms")
    it.tell_drops()


ROWS: dict[str, Callable[[Bench], None]] = {
    "three": lambda bench: tunnel(bench, "the three, bonded", THREE, "--bond"),
    "two": partial(tunnel, name="fibre and LTE", shapes=[FIBRE, LTE]),
    "backup": backup,
    "changing": changing,
    "liar": liar,
    "video": videos,
    "rough-video": rough_videos,
    "vpn": vpn,
}
