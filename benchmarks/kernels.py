"""Each kernel's rate, as a share of that of a large float32 matrix product on the same core.

    python benchmarks/kernels.py

The models are random, with about the sizes that three hours of speech get. Only the multiplications and additions of
the formula's products are counted: exponentials, padding, sorting and data movement count as loss.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import random_models
from threadpoolctl import threadpool_limits
from timing import Times, cpu_seconds

from kaldi_subspace.models.engine.components import Candidates
from kaldi_subspace.models.engine.selection import NUM_PRESELECTED, NUM_SELECTED
from kaldi_subspace.startup import prepare_process

TRAINED, SCORED = 8192, 1104  # frames at a time
PDFS, COMPONENTS, DIM, SQUARE = 1250, 400, 40, 1024

Kernel = tuple[str, Callable[[], object], float]  # its name, a call, and the call's multiply-adds


def sgmm_kernels() -> Iterator[Kernel]:
    substates, width, triangle = 6000, DIM + 1, DIM * (DIM + 1) // 2
    model = random_models.sgmm(PDFS, substates, COMPONENTS, width, pdfs_per_group=5)
    batch, stats = random_models.frames(model, TRAINED), model.new_statistics()
    selecting = COMPONENTS * (2 * DIM + 1) + NUM_PRESELECTED * triangle
    yield "Gaussian selection, both stages", partial(model.selector.select, batch.feats), TRAINED * selecting
    candidates, projecting = Candidates.of_selection(batch.selection), NUM_SELECTED * (triangle + DIM * width)
    project = partial(model.components.project, batch.feats, candidates)
    yield "projection on the selected components", project, TRAINED * projecting
    posteriors, z = np.ones(len(candidates.components), np.float32), project()[1]
    moments = partial(model.components.add_moments, stats.moments, batch.feats, candidates, posteriors, z)
    yield "the components' moments", moments, len(posteriors) * width * ((width + 1) // 2 + width)
    score = partial(model.engine.score, batch.feats[:SCORED], batch.selection[:SCORED])
    yield "SGMM, every pdf", score, SCORED * (projecting + NUM_SELECTED * substates * width)
    own = NUM_SELECTED * width * substates * 5 // PDFS
    yield "SGMM, all statistics", partial(model.accumulate, batch, stats), TRAINED * (2 * projecting + own)


def other_kernels() -> Iterator[Kernel]:
    spliced = 117
    background = spliced * spliced + COMPONENTS * (2 * spliced + 1) + NUM_PRESELECTED * spliced * 41
    for name, model, each_frame in (
        ("MFA", random_models.mfa(PDFS, COMPONENTS, 22), (PDFS * 22 + COMPONENTS * (DIM + 2) // 2) * (DIM + 1)),
        ("GMM", random_models.gmm(PDFS, 12), PDFS * 12 * (2 * DIM + 1)),
        ("BSHMM", random_models.bshmm(PDFS, 8), PDFS * 8 * (2 * DIM + 1 + 7 * (DIM + 1))),
        ("PLDA", random_models.plda(PDFS, COMPONENTS, 80), background + NUM_SELECTED * (spliced * 81 + PDFS // 5 * 40)),
    ):
        yield f"{name}, every pdf", partial(model.score, random_models.frames(model, SCORED).feats), SCORED * each_frame


def main() -> None:
    prepare_process()
    square, peaks = np.ones((SQUARE, SQUARE), np.float32), Times()
    for name, call, products in (*sgmm_kernels(), *other_kernels()):
        call()
        rates, shares = Times(), Times()
        for _ in range(7):
            peaks.append(2e-9 * SQUARE**3 / cpu_seconds(lambda: square @ square))
            rates.append(2e-9 * products / cpu_seconds(call))
            shares.append(rates[-1] / peaks[-1])
        print(f"{name:<40}{rates.median:4.0f} GFLOP/s, a share of {shares}", flush=True)
    print(f"a product of two {SQUARE} x {SQUARE} matrices: {peaks} GFLOP/s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
