"""Speed and memory of the soft-target tools at the thesis's size, 4,007 senones, on a synthetic teacher.

usage: python benchmarks/soft_targets.py [pca] [lasso] [memory]

Times are CPU seconds on one thread. `memory` spills about 7 GB under $TMPDIR. The exit status is 1 if a bar is missed.
"""

import argparse
import os
import shlex
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import log_softmax, softmax
from threadpoolctl import threadpool_limits

from kaldi_subspace.io.tables import write_table
from kaldi_subspace.sparse.dictionary import learn_dictionary
from kaldi_subspace.sparse.lasso import lasso
from kaldi_subspace.sparse.pca import principal_components

SENONES = 4007
UTTERANCE = 500  # frames


def log_posteriors(count: int) -> np.ndarray:
    """Frames of senone 0, with a few dozen rivals. As in the thesis, 95% of the variance needs tens of components."""
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((200, SENONES), np.float32) / np.arange(1, 201, dtype=np.float32)[:, None] ** 0.8
    logits = rng.standard_normal((count, 200), np.float32) @ directions
    logits[:, 0] += 15
    logits[:, 1:60] += np.linspace(13, 6, 59)
    return log_softmax(logits, axis=1)


def race(repeats: int, contestants: dict[str, Callable[[], Any]]) -> tuple[list[float], list[Any]]:
    """Run them in turns. Returns the median CPU seconds and the result of each."""
    seconds: dict[str, list[float]] = {name: [] for name in contestants}
    results = {}
    for _ in range(repeats):
        for name, function in contestants.items():
            start = time.process_time()
            results[name] = function()
            seconds[name].append(time.process_time() - start)
    for name, runs in seconds.items():
        print(f"  {name:<44}{np.median(runs):8.3f} s ({min(runs):.3f} to {max(runs):.3f})")
    return [float(np.median(runs)) for runs in seconds.values()], list(results.values())


def verdict(met: bool, text: str) -> bool:
    print(f"  {'met' if met else 'MISSED'}: {text}", flush=True)
    return met


def from_covariance(frames: np.ndarray, variability: float) -> np.ndarray:
    centred = frames - frames.mean(axis=0)
    values, vectors = scipy.linalg.eigh(centred.T @ centred, driver="evd", overwrite_a=True)
    return vectors.T[::-1][: np.argmax(np.cumsum(values[::-1]) >= values.sum() * variability / 100) + 1]


def pca() -> bool:
    print("PCA of 1,000 frames")
    frames = np.maximum(log_posteriors(1000), np.log(np.float32(1e-10)))
    centred = frames - frames.mean(axis=0, dtype=np.float64)
    _, values, vectors = np.linalg.svd(centred, full_matrices=False)
    shares = 70, 95
    seconds, results = race(
        3,
        {f"ours, {share}% of the variance": partial(principal_components, frames, share) for share in shares}
        | {"full covariance, float32 (LAPACK's ssyevd)": partial(from_covariance, frames, 70)},
    )
    met = True
    for share, own, (mean, components) in zip(shares, seconds, results, strict=False):
        exact = vectors[: np.argmax(np.cumsum(values**2) >= (values**2).sum() * share / 100) + 1]
        expected = softmax(frames - centred + centred @ exact.T @ exact, axis=1)
        error = np.abs(softmax((frames - mean) @ components.T @ components + mean, axis=1) - expected).max()
        met &= verdict(
            seconds[-1] >= 20 * own and error <= 0.001,
            f"{share}%, {len(components)} components: {seconds[-1] / own:.0f} times as fast (bar: 20); "
            f"targets within {error:.1e} of a float64 SVD's (bar: 0.001)",
        )
    return met


def lasso_against_spams() -> bool:
    import spams

    frames = np.exp(log_posteriors(7000))
    atoms, signals = learn_dictionary(frames[:5000], 500, 0.1, nonnegative=True, num_epochs=1), frames[5000:]
    met = True
    for nonnegative in (True, False):
        print(f"{'Non-negative lasso' if nonnegative else 'Lasso'} of 2,000 dense frames over 500 atoms, lambda 0.1")
        theirs = partial(spams.lasso, signals.T, lambda1=0.1, mode=2, pos=nonnegative, numThreads=1)
        lasso(signals[:1], atoms, 0.1)  # compiles
        seconds, codes = race(
            5,
            {
                "ours": partial(lasso, signals, atoms, 0.1, nonnegative=nonnegative),
                "SPAMS, float32": partial(theirs, D=atoms.T),
                "SPAMS, given the products from numpy": lambda f=theirs: f(
                    Q=(atoms @ atoms.T).T, q=(signals @ atoms.T).T
                ),
            },
        )
        ours, reference = (
            (np.square(signals - code @ atoms, dtype=np.float64).sum() / 2 + 0.1 * np.abs(code).sum()) / len(signals)
            for code in (codes[0], codes[1].T.toarray())
        )
        met &= verdict(
            seconds[1] >= 2 * seconds[0] and ours <= reference * (1 + 1e-5),
            f"{seconds[1] / seconds[0]:.1f} times as fast (bar: 2); objective {ours:.7f} against {reference:.7f}",
        )
    return met


def alignment(frames: int) -> dict[str, np.ndarray]:
    """A quarter of the frames are one senone's, as silence's are."""
    rng = np.random.default_rng(0)
    pdfs = (rng.integers(SENONES, size=frames) * (rng.random(frames) > 0.25)).astype(np.int32)
    return {f"utt{number:06d}": row for number, row in enumerate(pdfs.reshape(-1, UTTERANCE))}


def emit(frames: int) -> None:
    """Be the teacher, on standard output: frames of senone 0, each with its aligned senone swapped in."""
    pool, rng, rows = log_posteriors(2000), np.random.default_rng(0), np.arange(UTTERANCE)
    with write_table("ark:-") as writer:
        for key, pdfs in alignment(frames).items():
            logs = pool[rng.integers(len(pool), size=UTTERANCE)]
            logs[rows, pdfs], logs[:, 0] = logs[:, 0].copy(), logs[rows, pdfs]
            writer[key] = logs


def peak_megabytes(*arguments: str) -> float:
    command = [sys.executable, "-m", "kaldi_subspace", *arguments]
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
    if status:
        sys.exit(f"failed: {shlex.join(command)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(f"  {arguments[0]:<20}{peak:6.0f} MB, {usage.ru_utime + usage.ru_stime:.0f} s with the teacher", flush=True)
    return peak


def memory(frames: int) -> bool:
    met = True
    for method in ("pca", "dictionary"):
        peaks = []
        for count in (frames, 10 * frames):
            print(f"--method {method}, {count:,} frames from a pipe", flush=True)
            with tempfile.TemporaryDirectory() as scratch:
                with write_table(Path(scratch, "ali.ark")) as writer:
                    for key, pdfs in alignment(count).items():
                        writer[key] = pdfs
                inputs = f"ark:{shlex.join([sys.executable, __file__, f'--emit={count}'])} |", f"ark:{scratch}/ali.ark"
                model = f"{scratch}/subspaces.npz"
                fit = peak_megabytes("fit-subspaces", "--correct-only=false", "--method", method, *inputs, model)
                peaks.append(max(fit, peak_megabytes("make-soft-targets", model, *inputs, f"ark:{scratch}/out.ark")))
        met &= verdict(
            max(peaks) < 4000 and peaks[1] < 1.1 * peaks[0],
            f"{peaks[0]:.0f} MB, and {peaks[1]:.0f} MB at ten times the frames (bar: under 4,000, and within a tenth)",
        )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["pca", "lasso", "memory"])
    parser.add_argument("--frames", type=int, default=50000, help="the smaller corpus of `memory`")
    parser.add_argument("--emit", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.emit:
        emit(arguments.emit)
        return 0
    # Memory comes first, since a child's peak starts from its parent's.
    parts = {"memory": partial(memory, arguments.frames), "pca": pca, "lasso": lasso_against_spams}
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    with threadpool_limits(1):
        return int(not all([part() for name, part in parts.items() if name in arguments.parts]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
