"""Table speed beside kaldiio and Kaldi, and the peak memory of converting a large archive.

    python benchmarks/tables.py [--scratch DIR] [--repeats N] [--gigabytes X] matrices copies memory

`copies` needs copy-post and lattice-copy on PATH, and repeats the lattices of a decode directory (--decode-dir).
Times are CPU seconds, user plus system. The two sides run in turn, on files in the page cache.
"""

import argparse
import contextlib
import filecmp
import os
import random
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import kaldiio
import numpy as np

from kaldi_subspace import open_table, read_table, write_table
from kaldi_subspace.io.posterior import Posterior

COPY = """import sys
from kaldi_subspace import read_table, write_table
with write_table("ark:/dev/null") as writer:
    for key, value in read_table(sys.argv[1], sys.argv[2]):
        writer[key] = value
"""
# Run in a small parent, since a child's peak counts the memory of the process that forked it.
PEAK = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); print(r.getrusage(-1).ru_maxrss)"


def cpu_seconds(work: Callable[[], object]) -> float:
    def used() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start = used()
    work()
    return used() - start


def compare(name: str, ours: Callable[[], object], theirs: Callable[[], object], repeats: int) -> None:
    times = [(cpu_seconds(ours), cpu_seconds(theirs)) for _ in range(repeats + 1)][1:]  # the first warms up
    ratios = [mine / other for mine, other in times]
    mine, other = (statistics.median(side) for side in zip(*times, strict=True))
    spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
    print(f"| {name} | {mine:.3f} | {other:.3f} | {spread} |", flush=True)


def write(wspecifier: str, values: Iterable[Any], compress: str | None = None) -> None:
    with write_table(wspecifier, compress=compress) as writer:
        for index, value in enumerate(values):
            writer[f"utt{index:07}"] = value


def consume(read: Callable[[str], Iterable[Any]], name: str) -> None:
    deque(read(name), maxlen=0)


def look_up(open_: Callable[[str], Any], name: str, keys: list[str]) -> None:
    table = open_(name)
    for key in keys:
        table[key]


def save_with_kaldiio(table: dict[str, np.ndarray], method: int | None) -> None:
    kaldiio.save_ark("c.ark", table, compression_method=method)


def matrices(arguments: argparse.Namespace) -> None:
    print("| matrices | ours | kaldiio | ratio, median (range) |\n|---|---|---|---|")
    for rows, columns, count in ((300, 13, 4000), (1200, 80, 400)):
        feats = np.random.default_rng(0).standard_normal((rows, columns), np.float32)
        keys = [f"utt{index:07}" for index in range(count)]
        table = dict.fromkeys(keys, feats)
        random.Random(0).shuffle(keys)
        for compress, method in ((None, None), ("CM", 1)):
            write("ark,scp:a.ark,a.scp", table.values(), compress)
            works: dict[str, tuple[Any, Any]] = {
                "ark in sequence": (
                    partial(consume, read_table, "ark:a.ark"),
                    partial(consume, kaldiio.load_ark, "a.ark"),
                ),
                "scp in sequence": (
                    partial(consume, read_table, "scp:a.scp"),
                    partial(consume, kaldiio.load_scp_sequential, "a.scp"),
                ),
                "scp by key": (
                    partial(look_up, open_table, "scp:a.scp", keys),
                    partial(look_up, partial(kaldiio.load_scp, max_cache_fd=16), "a.scp", keys),  # its fastest setting
                ),
                "writing": (
                    partial(write, "ark:b.ark", table.values(), compress),
                    partial(save_with_kaldiio, table, method),
                ),
            }
            for name, pair in works.items():
                compare(f"{count} of {rows} x {columns}, {compress or 'plain'}, {name}", *pair, arguments.repeats)


def soft_targets(frames: int, most_ids: int) -> Posterior:
    rng = np.random.default_rng(0)
    offsets = np.concatenate([[0], np.cumsum(rng.integers(1, most_ids + 1, frames))])
    return Posterior(offsets, rng.integers(0, 4000, offsets[-1], np.int32), rng.random(offsets[-1], np.float32))


def run(*command: str) -> None:
    subprocess.run(command, check=True, stderr=subprocess.DEVNULL)


def copy(rspecifier: str, kind: str) -> None:
    write(f"ark:{os.devnull}", (value for _, value in read_table(rspecifier, kind)))


def copies(arguments: argparse.Namespace) -> None:
    if not (shutil.which("copy-post") and shutil.which("lattice-copy") and arguments.decode_dir):
        sys.exit("copies needs --decode-dir, and Kaldi's copy-post and lattice-copy on PATH")
    Path("lat.gz").write_bytes(b"".join(path.read_bytes() for path in sorted(arguments.decode_dir.glob("lat.*.gz"))))
    cases = [
        ("posteriors, 1 or 2 ids a frame", "posterior", [soft_targets(300, 2)], ["copy-post"]),
        ("posteriors, 1 to 20 ids a frame", "posterior", [soft_targets(300, 20)], ["copy-post"]),
    ]
    for name, flag in (("compact", "--write-compact=true"), ("state-level", "--write-compact=false")):
        lattices = [lattice for _, lattice in read_table(f"ark:zcat lat.gz | lattice-copy {flag} ark:- ark:- |")]
        cases.append((f"{name} lattices", "lattice", lattices, ["lattice-copy", flag]))
    print("| read and written | ours | Kaldi | ratio, median (range) |\n|---|---|---|---|")
    for name, kind, values, tool in cases:
        write("ark:a.ark", values)
        values = values * max(1, round(100e6 / os.path.getsize("a.ark")))
        write("ark:a.ark", values)
        name += f", {len(values)} in {os.path.getsize('a.ark') / 1e6:.0f} MB"
        theirs = partial(run, *tool, "ark:a.ark", f"ark:{os.devnull}")
        compare(name, partial(copy, "ark:a.ark", kind), theirs, arguments.repeats)
        whole = partial(run, sys.executable, "-c", COPY, "ark:a.ark", kind)
        compare("the same, with Python's start and imports", whole, theirs, arguments.repeats)


def memory(arguments: argparse.Namespace) -> None:
    feats = np.random.default_rng(0).standard_normal((300, 40), np.float32)
    count = round(arguments.gigabytes * 1e9 / feats.nbytes)
    write("ark:a.ark", (feats + index for index in range(count)))
    print(f"| {count} matrices, {os.path.getsize('a.ark') / 1e9:.2f} GB | peak MB |\n|---|---|")
    for target in ("a.npz", "folder"):
        for command in (["ark-to-npz", "ark:a.ark", target], ["npz-to-ark", target, "ark:b.ark"]):
            measured = [sys.executable, "-c", PEAK, sys.executable, "-m", "kaldi_subspace", *command]
            peak = int(subprocess.run(measured, check=True, capture_output=True).stdout)
            print(f"| {' '.join(command)} | {peak * (1 if sys.platform == 'darwin' else 1024) / 1e6:.0f} |", flush=True)
        if not filecmp.cmp("a.ark", "b.ark", shallow=False):
            sys.exit("the archive did not come back unchanged")
        run("rm", "-r", target, "b.ark")


def main() -> None:
    parts = {part.__name__: part for part in (matrices, copies, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--decode-dir", type=lambda name: Path(name).resolve())
    parser.add_argument("--scratch", help="where the files are made, and then removed")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--gigabytes", type=float, default=2.0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch, contextlib.chdir(scratch):
        for part in arguments.parts:
            parts[part](arguments)


if __name__ == "__main__":
    main()
