"""A store of four folders: restic over it, and many small files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness import (
    MIB,
    Bench,
    Setup,
    Words,
    check_and_remove,
    compare,
    interleave,
    random_file,
    run,
    spread,
    state,
    timed,
)
from loopback import small_tree

RESTIC: Words = ["env", "RESTIC_PASSWORD=bench", "restic", "--quiet", "--no-cache"]


@contextmanager
def new_store(bench: Bench, nodes: int = 0) -> Iterator[Words]:
    """The words that start a command of its client. Without `nodes` it is four folders."""
    home, setup = bench.disk / "store", Setup(bench, bench.disk)
    folders = [f"--backend=file://{home}/{number}" for number in range(4)]
    places = [f"--nodes={nodes}"] if nodes else folders
    run([bench.vpec, "store", "init", "--dir", home / "keys", "--tolerate=1", *places])
    client: Words = ["store", "-c", home / "keys/client.toml"]
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, home)
        for node in range(1, nodes + 1):
            stack.enter_context(
                setup.service("store", "node", "-c", home / f"keys/node-{node}.toml")
            )
        stack.enter_context(setup.service(*client, "serve", "--restic", "4800"))
        os.sync()
        yield [bench.vpec, *client]


def restic(bench: Bench) -> None:
    source = random_file(bench.memory / "file", 512 * MIB)

    def back_up(repository: str | Path) -> float:
        words: Words = [*RESTIC, "--repo", repository]
        run([*words, "init"])
        seconds = timed([*words, "backup", source])
        run([*words, "check", "--read-data"])
        return 512 * MIB / 1e6 / seconds

    def to_store() -> float:
        with new_store(bench):
            return back_up("rest:http://127.0.0.1:4800/")

    def to_folder() -> float:
        shutil.rmtree(bench.disk / "local", ignore_errors=True)
        os.sync()
        return back_up(bench.disk / "local")

    speeds = interleave(bench.runs, {"store": to_store, "local": to_folder})
    work = "restic backs up 512 MiB to four folders"
    compare(work, speeds["store"], "to one local repository", speeds["local"], "MB/s")


def small_files(bench: Bench) -> None:
    tree, copy = small_tree(bench.memory / "tree", 10_000, 1000), bench.memory / "copy"
    for places, nodes in (("four folders", 0), ("eight nodes", 8)):
        together, alone = [], []
        for _ in range(bench.runs):
            with new_store(bench, nodes) as store:
                alone += [timed([*store, "put", tree / "0/0", str(n)]) * 1e3 for n in range(20)]
                together.append(timed([*store, "put", tree, "tree"]))
                run([*store, "get", "tree", copy])
                check_and_remove(tree, copy)
        state(f"10,000 files of 1 kB to {places}, in one put", spread(together, "s"))
        state("one of them in a put of its own", spread(alone, "ms"))
