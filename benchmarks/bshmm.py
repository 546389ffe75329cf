"""What pruning saves a BSHMM: every pdf's log-likelihood, each model in turn, in CPU time on one thread.

    python benchmarks/bshmm.py exp/bshmm exp/bshmm_half

It fails unless each model is faster than the one before it.
"""

import argparse
import sys
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from timing import Times, cpu_seconds, in_turn

from kaldi_subspace import load_model
from kaldi_subspace.startup import prepare_process

FRAMES = 8192


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model_dirs", nargs="+")
    prepare_process()
    models = {directory: load_model(directory) for directory in parser.parse_args().model_dirs}
    feats = np.random.default_rng(0).normal(size=(FRAMES, next(iter(models.values())).dim))
    contestants = {name: partial(cpu_seconds, partial(model.loglikes, feats)) for name, model in models.items()}
    in_turn(1, contestants)  # compiles
    times = {name: Times(1e6 / FRAMES * np.array(own)) for name, own in in_turn(5, contestants).items()}
    for name, own in times.items():
        print(f"{name}: {own} us a frame, {Path(name, 'final.mdl').stat().st_size / 1e6:.1f} MB")
    return int(not all(later.median < earlier.median for earlier, later in pairwise(times.values())))


if __name__ == "__main__":
    sys.exit(main())
