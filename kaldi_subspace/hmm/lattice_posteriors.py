"""Forward-backward over a lattice: occupation probabilities, and the derivatives that sMBR training needs."""

from collections.abc import Sequence

import numpy as np
import scipy  # its subpackages load on first use, and a plain decoding needs none

from kaldi_subspace.compiled import kernel
from kaldi_subspace.hmm.rescoring import silence_mask
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.hmm.trellis import AnyLattice, Trellis, as_trellis
from kaldi_subspace.io.posterior import Posterior


def arc_posteriors(trellis: Trellis, acoustic_scale: float, lm_scale: float = 1.0) -> tuple[np.ndarray, float]:
    """The probability of passing through each arc, and the log of the sum over all paths (-inf if there is none)."""
    if not trellis.num_states:
        return np.zeros(0), -np.inf
    scores = -trellis.costs(acoustic_scale, lm_scale)
    forward = _log_sums(trellis.source, trellis.target, scores, trellis.num_states, False)
    backward = _log_sums(trellis.target, trellis.source, scores, trellis.num_states, True)
    return np.exp(forward[trellis.source] + scores + backward[trellis.target] - backward[0]), float(backward[0])


def pdf_posteriors(
    lattice: AnyLattice, transitions: TransitionModel, acoustic_scale: float, lm_scale: float = 1.0
) -> Posterior:
    """Kaldi's `lattice-to-post | post-to-pdf-post`. An empty lattice gives no frames."""
    trellis = as_trellis(lattice)
    trellis.check_against(transitions)
    return by_frame(trellis, transitions.pdf_of[trellis.strings], arc_posteriors(trellis, acoustic_scale, lm_scale)[0])


def smbr_posteriors(
    lattice: AnyLattice,
    transitions: TransitionModel,
    alignment: np.ndarray,
    silence_phones: Sequence[int],
    acoustic_scale: float,
    lm_scale: float = 1.0,
    one_silence_class: bool = False,
) -> tuple[Posterior, float]:
    """The expected number of frames whose pdf is the reference `alignment`'s, second; and first, by pdf, its
    derivative with respect to each scaled log-likelihood. Kaldi's `lattice-to-smbr-post | post-to-pdf-post`.

    A silence frame is never right; with `one_silence_class`, it is right wherever the reference has any silence.
    """
    trellis = as_trellis(lattice)
    trellis.check_against(transitions, len(alignment))
    pdfs, reference = transitions.pdf_of[trellis.strings], alignment[trellis.string_frames]
    silent, right = silence_mask(transitions, silence_phones), pdfs == transitions.pdf_of[reference]
    if one_silence_class:
        right |= silent[trellis.strings] & silent[reference]
    else:
        right &= ~silent[trellis.strings]
    accuracy = trellis.sum_over_arcs(right)
    posteriors = arc_posteriors(trellis, acoustic_scale, lm_scale)[0]
    before = _expected_sums(trellis.source, trellis.target, posteriors, accuracy, trellis.num_states, False)
    after = _expected_sums(trellis.target, trellis.source, posteriors, accuracy, trellis.num_states, True)
    expected = float(posteriors @ accuracy)
    derivatives = posteriors * (before[trellis.source] + accuracy + after[trellis.target] - expected)
    return by_frame(trellis, pdfs, derivatives), expected


def by_frame(trellis: Trellis, ids: np.ndarray, arc_weights: np.ndarray) -> Posterior:
    """Sum the arcs' weights by frame and id, with ids in ascending order. `ids` has one for each of `strings`."""
    shape = trellis.num_frames, ids.max(initial=0) + 1
    sums = scipy.sparse.csr_array((arc_weights[trellis.string_arcs], (trellis.string_frames, ids)), shape, np.float64)
    sums = sums.astype(np.float32)
    sums.eliminate_zeros()
    return Posterior.from_sparse(sums)


@kernel
def _log_sums(tail: np.ndarray, head: np.ndarray, scores: np.ndarray, num_states: int, backward: bool) -> np.ndarray:
    """The log of the sum over the paths to each state. Going backward, an arc's tail is its target."""
    sums = np.full(num_states, -np.inf)
    sums[num_states - 1 if backward else 0] = 0
    for step in range(len(scores)):
        arc = len(scores) - 1 - step if backward else step
        old, new = sums[head[arc]], sums[tail[arc]] + scores[arc]
        sums[head[arc]] = new if old == -np.inf else max(old, new) + np.log1p(np.exp(-abs(old - new)))
    return sums


@kernel
def _expected_sums(
    tail: np.ndarray, head: np.ndarray, posteriors: np.ndarray, values: np.ndarray, num_states: int, backward: bool
) -> np.ndarray:
    """For each state, the mean over the paths to it of the sum of their arcs' values."""
    means, occupancy = np.zeros(num_states), np.zeros(num_states)
    for step in range(len(values)):
        arc = len(values) - 1 - step if backward else step
        if posteriors[arc] > 0:
            state = head[arc]
            occupancy[state] += posteriors[arc]
            means[state] += posteriors[arc] / occupancy[state] * (means[tail[arc]] + values[arc] - means[state])
    return means
