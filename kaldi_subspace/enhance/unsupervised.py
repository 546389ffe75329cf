"""Enhancing posteriors that have no alignment, by a group lasso over every senone's dictionary (section 5.3)."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import vstack

from kaldi_subspace.enhance.options import EnhanceOptions
from kaldi_subspace.enhance.subspaces import SparseSubspace
from kaldi_subspace.sparse.group_lasso import GroupLasso

_FLOOR = np.float32(1e-20)  # Kaldi's decoders take no infinities


class PosteriorEnhancer:
    def __init__(self, subspaces: Mapping[int, SparseSubspace], options: EnhanceOptions, nonnegative: bool) -> None:
        self._options = options
        self._pdfs = np.array(list(subspaces))
        self._coder = GroupLasso(
            vstack([subspace.atoms for subspace in subspaces.values()], format="csr"),
            [subspace.size for subspace in subspaces.values()],
            options.lambda_,
            options.lambda_l1,
            nonnegative=nonnegative,
            tolerance=1e-3,
            solver=options.solver,
        )
        self.num_atoms = self._coder.atoms.shape[0]
        self.largest_group = max(subspace.size for subspace in subspaces.values())
        self.shortlists = self.num_atoms > options.max_atoms and options.num_candidates < len(subspaces)

    def enhance(self, posteriors: np.ndarray) -> tuple[np.ndarray, int]:
        """Distributions [T, num_pdfs], and how many frames were left as they were, since nothing was reconstructed."""
        if self._options.teacher_weight == 1:
            return posteriors, 0
        candidates = None
        if self.shortlists:
            count = self._options.num_candidates
            candidates = np.argpartition(-posteriors[:, self._pdfs], count, axis=1)[:, :count]
        projected = np.maximum((self._coder.code(posteriors, candidates) @ self._coder.atoms).toarray(), 0)
        sums = projected.sum(axis=1, keepdims=True)
        empty = sums[:, 0] < 1e-20
        projected[empty], sums[empty] = posteriors[empty], 1
        weight = self._options.teacher_weight
        return projected * ((1 - weight) / sums) + weight * posteriors, int(empty.sum())


def scaled_loglikes(posteriors: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """log posterior - log prior. A pdf with no count gets the floor, so that a tiny prior cannot make it win."""
    loglikes = np.log(np.maximum(posteriors, _FLOOR))
    if counts is not None:
        seen = counts > 0.5  # Kaldi's counts have a half added
        loglikes -= np.log(np.where(seen, counts / counts.sum(), 1)).astype(np.float32)
        loglikes[:, ~seen] = np.log(_FLOOR)
    return loglikes
