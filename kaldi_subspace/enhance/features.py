"""A senone's subspace of spliced close-talk features, and distant frames projected on it (section 6.2.1).

A dictionary codes frames that are scaled to unit length, so that lambda does not depend on the features' scale.
"""

import numpy as np

from kaldi_subspace.enhance.options import SubspaceOptions
from kaldi_subspace.enhance.subspaces import LinearSubspace, SparseSubspace, Subspace


def fit_frames(rows: np.ndarray, options: SubspaceOptions, solver: str = "native", seed: int = 0) -> Subspace | None:
    """From spliced frames [T, D]. None if there is nothing to learn atoms from."""
    if options.method == "pca":
        return LinearSubspace.fit(rows, options)
    return SparseSubspace.fit(rows / _lengths(rows), options, solver, seed) if rows.any() else None


def project_frames(
    rows: np.ndarray, subspace: Subspace | None, options: SubspaceOptions, solver: str = "native"
) -> tuple[np.ndarray, int]:
    """Spliced frames [T, D], and how many were left as they were, having no subspace or an all-zero code."""
    if subspace is None:
        return rows, len(rows)
    if isinstance(subspace, LinearSubspace):
        return subspace.project(rows), 0
    lengths = _lengths(rows)
    projected = subspace.project(rows / lengths, options, solver) * lengths
    empty = ~projected.any(axis=1)
    projected[empty] = rows[empty]
    return projected, int(empty.sum())


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.float32(1e-20))
