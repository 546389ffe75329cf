"""Enhancing test posteriors, and writing them as log-likelihoods to decode."""

import logging
from pathlib import Path
from typing import cast

import numpy as np

from kaldi_subspace.enhance.options import EnhanceOptions
from kaldi_subspace.enhance.posteriors import Posteriors
from kaldi_subspace.enhance.subspaces import SparseSubspace
from kaldi_subspace.enhance.unsupervised import PosteriorEnhancer, scaled_loglikes
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.objects import read_object
from kaldi_subspace.steps.targets.sorted_tables import write_with_sorted_scp
from kaldi_subspace.steps.targets.subspace_files import SubspaceFile
from kaldi_subspace.steps.targets.teacher_outputs import PdfCount, read_posteriors

log = logging.getLogger(__name__)


def enhance_posteriors(subspaces: Path, posteriors_rspecifier: str, wspecifier: str, options: EnhanceOptions) -> None:
    num_pdfs, counts = PdfCount(), None
    with SubspaceFile(subspaces) as senones:
        senones.check_of_posteriors()
        fit = senones.options
        if fit.method != "dictionary":
            raise InputError(
                f"{subspaces}: these are eigenposteriors, which need an alignment: fit --method dictionary"
            )
        num_pdfs.agree(senones.num_pdfs, subspaces)
        if options.counts:
            counts = read_counts(options.counts)
            num_pdfs.agree(len(counts), options.counts)
        enhancer = PosteriorEnhancer(cast(dict[int, SparseSubspace], dict(senones)), options, fit.nonnegative)
    scope = f"its {options.num_candidates} likeliest senones" if enhancer.shortlists else "all of them"
    log.info("%d atoms for %d senones; each frame is coded over %s", enhancer.num_atoms, len(senones), scope)
    if enhancer.largest_group > 100:
        log.warning(
            "with up to %d atoms a senone this is slow: consider --num-atoms 10 in the fit", enhancer.largest_group
        )
    utterances = frames = unchanged = 0
    with write_with_sorted_scp(wspecifier, "matrix") as writer:
        for key, posteriors in read_posteriors(posteriors_rspecifier, num_pdfs, fit.temperature):
            enhanced, zero_codes = enhancer.enhance(posteriors.probabilities)
            if fit.temperature != 1:  # back to the scale that the priors and the acoustic weight expect
                enhanced = Posteriors.from_teacher(enhanced, 1 / fit.temperature).probabilities
            writer[key] = scaled_loglikes(enhanced, counts)
            utterances, frames, unchanged = utterances + 1, frames + len(enhanced), unchanged + zero_codes
    log.info(
        "enhanced %d utterances, %d frames; %d had an all-zero code and are unchanged", utterances, frames, unchanged
    )


def read_counts(path: Path) -> np.ndarray:
    counts = np.asarray(read_object(path, "vector"), dtype=np.float64)
    if not (np.isfinite(counts).all() and counts.any() and counts.min() >= 0):
        raise InputError(f"{path}: counts must be finite, not negative, and not all zero")
    return counts
