"""New costs on a lattice's arcs: another model's log-likelihoods, and the margin of boosted MMI."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.hmm.trellis import AnyLattice, Trellis, as_trellis


def rescore(lattice: AnyLattice, transitions: TransitionModel, loglikes: np.ndarray) -> Trellis:
    """Replace the acoustic costs with those of `loglikes` [T, pdfs]."""
    trellis = as_trellis(lattice)
    trellis.check_against(transitions, len(loglikes))
    if loglikes.shape[1] != transitions.num_pdfs:
        raise InputError(f"the log-likelihoods have {loglikes.shape[1]} pdfs, but the model {transitions.num_pdfs}")
    return _with_loglikes(trellis, loglikes[trellis.string_frames, transitions.pdf_of[trellis.strings]])


def rescore_sparsely(
    lattice: AnyLattice,
    transitions: TransitionModel,
    num_frames: int,
    loglikes_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Trellis:
    """As `rescore`, for a model that scores only what the lattice uses.

    `loglikes_at(frames, pdfs)` is called once, with each pair once, sorted by frame and then pdf.
    """
    trellis = as_trellis(lattice)
    trellis.check_against(transitions, num_frames)
    keys = trellis.string_frames * transitions.num_pdfs + transitions.pdf_of[trellis.strings]
    pairs, pair_of = np.unique(keys, return_inverse=True)
    return _with_loglikes(trellis, loglikes_at(*np.divmod(pairs, transitions.num_pdfs))[pair_of])


def _with_loglikes(trellis: Trellis, loglikes: np.ndarray) -> Trellis:
    if not np.isfinite(loglikes).all():
        raise InputError("a log-likelihood is NaN or infinite")
    return replace(trellis, acoustic_cost=(0 - trellis.sum_over_arcs(loglikes)).astype(np.float32))


def silence_mask(transitions: TransitionModel, silence_phones: Sequence[int]) -> np.ndarray:
    """Which transition-ids belong to silence."""
    return np.isin(transitions.phone_of, list(silence_phones))


def boost(
    lattice: AnyLattice,
    transitions: TransitionModel,
    alignment: np.ndarray,
    silence_phones: Sequence[int],
    factor: float,
    silence_error: float = 0.0,
) -> Trellis:
    """Lower the graph cost by `factor` for each frame whose phone is not the reference `alignment`'s.

    A wrong frame of silence counts as `silence_error` of an error. Kaldi's `lattice-boost-ali`.
    """
    trellis = as_trellis(lattice)
    trellis.check_against(transitions, len(alignment))
    wrong = transitions.phone_of[trellis.strings] != transitions.phone_of[alignment][trellis.string_frames]
    errors = wrong * np.where(silence_mask(transitions, silence_phones), silence_error, 1.0)[trellis.strings]
    return replace(trellis, graph_cost=(trellis.graph_cost - factor * trellis.sum_over_arcs(errors)).astype(np.float32))
