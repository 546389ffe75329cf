"""The BSHMM's speed and memory, in CPU seconds on one thread.

    python benchmarks/bshmm.py score exp/bshmm exp/bshmm_half   # every pdf's log-likelihood, each model in turn
    python benchmarks/bshmm.py size                             # one iteration of a random model of the paper's size

`score` fails unless each model is faster than the one before it. `size` fails above 8 GB.
"""

import argparse
import resource
import statistics
import sys
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from kaldi_subspace import load_model
from kaldi_subspace.allocator import reuse_freed_memory
from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.bshmm.prior import StatePrior
from kaldi_subspace.models.bshmm.update import update_bshmm
from kaldi_subspace.models.linalg import offsets_of
from kaldi_subspace.models.statistics import Batch

FRAMES = 8192


def score(directories: list[Path]) -> bool:
    models = [load_model(directory) for directory in directories]
    feats = np.random.default_rng(0).normal(size=(FRAMES, models[0].dim))
    times: list[list[float]] = [[] for _ in models]
    for _ in range(6):
        for model, own in zip(models, times, strict=True):
            began = time.process_time()
            model.loglikes(feats)
            own.append(1e6 * (time.process_time() - began) / FRAMES)
    medians = [statistics.median(own[1:]) for own in times]
    for directory, median, own in zip(directories, medians, times, strict=True):
        megabytes = (directory / "final.mdl").stat().st_size / 1e6
        print(f"{directory}: {median:.1f} ({min(own[1:]):.1f}-{max(own[1:]):.1f}) us a frame, {megabytes:.1f} MB")
    return all(later < earlier for earlier, later in pairwise(medians))


def size(num_pdfs: int = 5000, per_pdf: int = 84, basis_size: int = 7, dim: int = 40) -> bool:
    random, count = np.random.default_rng(0), num_pdfs * per_pdf
    vectors = np.tile(np.linalg.qr(random.normal(size=(dim, basis_size)))[0].T, (count, 1))
    bases = Bases(np.ones((count, dim)), offsets_of(np.full(count, basis_size)), vectors, np.ones(len(vectors)))
    means = 0.3 * random.normal(size=(count, dim))
    model = Bshmm(offsets_of(np.full(num_pdfs, per_pdf)), np.full(count, 1 / per_pdf), means, bases)
    stats, began = model.new_statistics(), time.process_time()
    for _ in range(4):
        model.accumulate(
            Batch.aligned(random.normal(size=(FRAMES, dim)), random.integers(num_pdfs, size=FRAMES)), stats
        )
    gathered = time.process_time()
    update_bshmm(model, stats, StatePrior(means[:num_pdfs], np.ones((num_pdfs, dim)), np.full(dim, 0.02)), 50.0)
    held = sum(np.asarray(value).nbytes for value in vars(stats).values()) / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{count} components, {len(vectors)} basis vectors: statistics {held:.2f} GB, peak {peak:.2f} GB")
    print(f"{4 * FRAMES} frames gathered in {gathered - began:.1f} s; update {time.process_time() - gathered:.1f} s")
    return peak < 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    modes = parser.add_subparsers(dest="mode", required=True)
    modes.add_parser("score").add_argument("model_dirs", type=Path, nargs="+")
    modes.add_parser("size")
    arguments = parser.parse_args()
    reuse_freed_memory()
    with threadpool_limits(1):
        sys.exit(not (score(arguments.model_dirs) if arguments.mode == "score" else size()))


if __name__ == "__main__":
    main()
