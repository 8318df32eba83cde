#!/usr/bin/env python3
"""Benchmarks vpec beside its peers, and prints the rows of docs/performance.md.

It needs Debian and root, to install the peers and to make network namespaces.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import backups
import bonding
import copies
import forwards
import links
import loopback
import meeting
import peers
import services
import tunnels
import uplinks
from harness import ROOT, Bench, run


def kernels(_: Bench) -> None:
    subprocess.run(
        ["cargo", "run", "--quiet", "--release", "--locked"], cwd=ROOT / "bench/kernels", check=True
    )


def store(bench: Bench) -> None:
    flags = ["--megabytes", "300", "--dir", str(bench.memory), "--runs", str(bench.runs)]
    subprocess.run([sys.executable, ROOT / "bench/store.py", bench.vpec, *flags], check=True)


PARTS: dict[str, Callable[[Bench], None]] = {
    "ethernet-mtu": loopback.ethernet_mtu,
    "one-host": loopback.one_host,
    "writer": loopback.writer_share,
    "overhead": loopback.overhead,
    "relays": loopback.relays,
    "latency": loopback.latency,
    "to-disk": loopback.to_disk,
    "many-files": loopback.many_files,
    "ten-gib": loopback.ten_gib,
    "links": links.shapes,
    "restless-links": links.restless_shapes,
    "shared-links": links.several_transfers,
    "black-hole": links.black_hole,
    "neighbour": links.neighbour,
    "slow-and-lying": links.slow_and_lying,
    "forging-relay": links.forging_relay,
    "bonded": bonding.unequal,
    "bonded-cut": bonding.two_cut,
    "bonded-return": bonding.link_returns,
    "bonded-liar": bonding.liar,
    "audits": bonding.audits,
    "tcp-links": tunnels.tcp_links,
    "tunnel-delay": tunnels.delay,
    "tunnel-loopback": tunnels.loopback,
    "live": forwards.lossy,
    "live-faults": forwards.faults,
    "live-video": forwards.video,
    "live-loopback": forwards.loopback,
    "live-drift": forwards.drift,
    **{f"copies:{row}": measure for row, measure in copies.ROWS.items()},
    **{f"uplinks:{row}": measure for row, measure in uplinks.ROWS.items()},
    **{f"meeting:{row}": measure for row, measure in meeting.ROWS.items()},
    "many-transfers": services.many_transfers,
    "many-senders": services.many_senders,
    "flood": services.flood,
    "kernels": kernels,
    "store": store,
    "restic": backups.restic,
    "small-objects": backups.small_files,
}

# The parts that docs/performance.md shows, with their runs. Links vary less than processors do.
PAGE = {
    **dict.fromkeys(["ethernet-mtu", "one-host"], 7),
    **dict.fromkeys(["to-disk", "copies:unchanged", "copies:snapshot", "copies:insertion"], 3),
    **dict.fromkeys(["copies:blocked", "tunnel-loopback", "restic", "copies:long-and-fast"], 3),
    **dict.fromkeys(["copies:lossy", "copies:short-and-lossy", "links", "black-hole"], 1),
    **dict.fromkeys(["neighbour", "forging-relay", "bonded", "bonded-liar", "tunnel-delay"], 1),
    **dict.fromkeys(["live", "uplinks:three", "uplinks:two", "uplinks:backup", "uplinks:video"], 1),
    "kernels": 1,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"any of {', '.join(PARTS)}, or copies, uplinks or meeting for all of their rows (default: those of docs/performance.md)",
    )
    parser.add_argument(
        "--vpec", type=Path, help="the binary to measure (default: a new release build)"
    )
    parser.add_argument("--runs", type=int, help="interleaved runs of each contender")
    parser.add_argument(
        "--disk", type=Path, default=Path("/var/tmp"), help="a folder on disk with 22 GiB free"
    )
    args = parser.parse_args()
    rows = {word: [name for name in PARTS if name.startswith(f"{word}:")] for word in args.parts}
    parts = [name for word in args.parts for name in rows[word] or [word]]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    peers.install()
    if not args.vpec:
        run(["cargo", "build", "--release", "--locked", "--manifest-path", ROOT / "Cargo.toml"])
    vpec = (args.vpec or ROOT / "target/release/vpec").resolve()
    print("| Work | vpec | Beside | Ratio |\n|---|---|---|---|", flush=True)
    for name in parts or PAGE:
        with (
            tempfile.TemporaryDirectory(dir="/dev/shm") as memory,
            tempfile.TemporaryDirectory(dir=args.disk) as disk,
        ):
            PARTS[name](Bench(vpec, Path(memory), Path(disk), args.runs or PAGE.get(name, 3)))


if __name__ == "__main__":
    main()
