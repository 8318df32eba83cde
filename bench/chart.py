#!/usr/bin/env python3
"""Draws docs/img/speed.svg from the rows of docs/performance.md."""

from __future__ import annotations

import math
from html import escape

from harness import ROOT

# A bar's label, and how its row's work and peer start.
BARS = [
    ("A long, fast link, beside rsync over BBR", "1 GiB over 400 Mbit/s", "rsync"),
    ("A link with 1% loss, beside rsync over BBR", "100 MB over 50 Mbit/s", "rsync"),
    ("Three links, beside TCP on one", "3 × 100 Mbit/s, 2 ms", "TCP"),
    ("Unequal links, beside Multipath TCP", "50, 20 and 5 Mbit/s", "Multipath TCP"),
    ("Photos to disk, beside rsync", "500 files of 2 MiB, to disk", "rsync"),
    ("Small files to disk, beside rsync", "20,000 files of 4 KiB, to disk", "rsync"),
    ("One host, beside rsync", "1 GiB on one host", "rsync"),
    ("Loopback, one path, beside scp", "1 GiB by cp", "scp"),
    ("Loopback, three paths, beside scp", "1 GiB over QUIC", "scp"),
]
WIDTH, ROW, TOP = 720, 28, 44
# Where a bar of equal speed is, and how far each doubling takes it.
LEVEL, DOUBLING = 360, 100


def times_as_fast(rows: list[list[str]], work: str, peer: str) -> float:
    row = next(row for row in rows if row[0].startswith(work) and row[2].startswith(peer))
    is_time = row[1].split()[1] in ("s", "ms")
    return 1 / float(row[3]) if is_time else float(row[3])


def bar(y: int, label: str, ratio: float) -> str:
    end = LEVEL + DOUBLING * math.log2(ratio)
    colour = "#2a7ab9" if ratio >= 1 else "#c8642a"
    return (
        f'<text x="16" y="{y + 14}">{escape(label)}</text>'
        f'<rect x="{min(LEVEL, end):.0f}" y="{y}" width="{max(abs(end - LEVEL), 1):.0f}" '
        f'height="18" fill="{colour}"/>'
        f'<text x="{max(LEVEL, end) + 6:.0f}" y="{y + 14}">{ratio:.2g}×</text>'
    )


def main() -> None:
    lines = (ROOT / "docs/performance.md").read_text().splitlines()
    cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    rows, height = [row for row in cells if len(row) >= 4], TOP + ROW * len(BARS) + 8
    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
            'font-family="sans-serif" font-size="14" fill="#222">'
        ),
        f'<rect width="{WIDTH}" height="{height}" rx="6" fill="#fff"/>',
        '<text x="16" y="26" font-weight="bold">How many times as fast vpec is (log scale)</text>',
        *(
            bar(TOP + ROW * index, label, times_as_fast(rows, work, peer))
            for index, (label, work, peer) in enumerate(BARS)
        ),
        f'<path d="M{LEVEL} {TOP - 6}V{height - 12}" stroke="#222"/>',
        "</svg>\n",
    ]
    (ROOT / "docs/img/speed.svg").write_text("\n".join(parts))


if __name__ == "__main__":
    main()
