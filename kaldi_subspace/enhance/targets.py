"""Soft targets: posteriors projected on their own senone's subspace, rounded, and made distributions again."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from kaldi_subspace.enhance.options import SubspaceOptions
from kaldi_subspace.enhance.posteriors import Posteriors, entries_above
from kaldi_subspace.enhance.subspaces import LinearSubspace, Subspace
from kaldi_subspace.sparse.arrays import Rows


def subspace_input(posteriors: Posteriors, options: SubspaceOptions) -> Rows:
    """PCA works on log posteriors, and dictionaries on plain ones."""
    return posteriors.logarithms(options.floor) if options.method == "pca" else posteriors.sparse()


def enhance_frames(
    rows: Rows, pdf: int, subspace: Subspace | None, options: SubspaceOptions, solver: str = "native"
) -> tuple[np.ndarray, int]:
    """Distributions [T, num_pdfs] for frames aligned to `pdf`, and how many of them fell back to the hard target.

    That happens where the senone has no subspace, or the reconstruction no positive entry.
    """
    if subspace is None:
        values = np.zeros(rows.shape, np.float32)
    elif isinstance(subspace, LinearSubspace):
        values = subspace.project(rows)
        values -= values.max(axis=1, keepdims=True)
        np.exp(np.maximum(values, np.float32(-80), out=values), out=values)
    else:
        values = subspace.project(rows, options, solver)
        np.maximum(values, np.float32(0), out=values)
    sums = values.sum(axis=1)
    empty = sums < 1e-20
    values[empty, pdf] = sums[empty] = 1
    values /= sums[:, None]
    return values, int(empty.sum())


def round_targets(distributions: np.ndarray, precision: int) -> tuple[csr_array, float]:
    """Round to `precision` decimals and renormalise. Also returns the total probability that was rounded to zero.

    A frame so flat that nothing would be left keeps its 10^precision largest entries.
    """
    units = 10**precision
    flat = np.flatnonzero(distributions.max(axis=1) <= np.float32(0.5 / units))
    lost = float(len(distributions))
    if len(flat):
        distributions = distributions.copy()
        largest = flat[:, None], np.argpartition(-distributions[flat], units, axis=1)[:, :units]
        lost += len(flat) - distributions[largest].sum(dtype=np.float64)
        distributions[largest] = 1 / units
    targets = entries_above(distributions, 0.5 / units)
    lost -= targets.data.sum(dtype=np.float64)
    weights = np.maximum(np.rint(targets.data.astype(np.float64) * units), 1)
    sums = np.add.reduceat(weights, targets.indptr[:-1])
    targets.data[:] = weights / np.repeat(sums, np.diff(targets.indptr))
    return targets, lost


@dataclass
class TargetSummary:
    counts: np.ndarray = field(default_factory=lambda: np.zeros(1))  # [num_pdfs]: the summed targets
    utterances: int = 0
    frames: int = 0
    entries: int = 0
    entropy: float = 0.0  # summed over frames, in bits
    rounded_away: float = 0.0
    hard_frames: int = 0

    def add(self, targets: csr_array) -> None:
        self.counts = self.counts + np.bincount(targets.indices, targets.data, minlength=targets.shape[1])
        self.utterances += 1
        self.frames += targets.shape[0]
        self.entries += targets.nnz
        self.entropy += entr(targets.data).sum(dtype=np.float64) / np.log(2)

    def __str__(self) -> str:
        return (
            f"{self.utterances} utterances, {self.frames} frames: {self.entries / self.frames:.2f} entries a frame, "
            f"entropy {self.entropy / self.frames:.3f} bits, "
            f"{max(self.rounded_away, 0) / self.frames:.1%} of the probability rounded away"
        )
