"""Kaldi's Posterior: for each frame, a few (id, weight) pairs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError


@dataclass(eq=False)
class Posterior:
    """Frame t holds `ids[offsets[t]:offsets[t + 1]]` and the same slice of `weights`, in the stored order."""

    offsets: np.ndarray  # int64 [T + 1]
    ids: np.ndarray  # int32 [N]
    weights: np.ndarray  # float32 [N]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def to_sparse(self, num_columns: int | None = None) -> Any:
        """A scipy `csr_array` [T, num_columns], with repeated ids summed. By default it ends at the largest id."""
        from scipy.sparse import csr_array

        lowest, highest = (int(self.ids.min()), int(self.ids.max())) if len(self.ids) else (0, -1)
        if num_columns is None:
            num_columns = highest + 1
        if lowest < 0 or highest >= num_columns:
            raise InputError(f"a posterior has id {lowest if lowest < 0 else highest}, outside 0 to {num_columns - 1}")
        matrix = csr_array((self.weights, self.ids, self.offsets), shape=(len(self), num_columns), copy=True)
        matrix.sum_duplicates()
        return matrix

    @classmethod
    def from_sparse(cls, matrix: Any) -> "Posterior":
        """From a scipy sparse array [T, ids], or from the non-zero entries of a dense one."""
        from scipy.sparse import csr_array

        rows = csr_array(matrix)
        if rows.ndim != 2 or rows.shape[1] > 2**31:
            raise InputError(f"a posterior is frames x ids, with 32-bit ids, not an array of shape {rows.shape}")
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(np.float32))
