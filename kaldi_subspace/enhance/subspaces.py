"""The subspace of one class of vectors: fitted to its rows, and then used to project others (sections 5.4.1.1-2)."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from kaldi_subspace.enhance.options import SubspaceOptions
from kaldi_subspace.enhance.posteriors import NEGLIGIBLE, entries_above
from kaldi_subspace.sparse.arrays import Rows, dense
from kaldi_subspace.sparse.dictionary import learn_dictionary
from kaldi_subspace.sparse.lasso import lasso
from kaldi_subspace.sparse.pca import principal_components


@dataclass(frozen=True)
class LinearSubspace:
    mean: np.ndarray  # [D]
    components: np.ndarray  # [L, D], orthonormal

    @classmethod
    def fit(cls, rows: np.ndarray, options: SubspaceOptions) -> "LinearSubspace":
        return cls(*principal_components(rows, options.variability))

    @property
    def size(self) -> int:
        return len(self.components)

    @property
    def nbytes(self) -> int:
        return self.mean.nbytes + self.components.nbytes

    def project(self, rows: np.ndarray) -> np.ndarray:
        """Equation 5.5, with the mean put back."""
        projected = ((rows - self.mean) @ self.components.T) @ self.components
        projected += self.mean
        return projected


@dataclass(frozen=True)
class SparseSubspace:
    """A senone's posteriors touch few pdfs, so its atoms are sparse, and are worked with on those columns alone."""

    atoms: csr_array  # [M, D]

    @classmethod
    def fit(cls, rows: Rows, options: SubspaceOptions, solver: str = "native", seed: int = 0) -> "SparseSubspace":
        rows = csr_array(rows)
        support, narrow = _on_support(rows)
        atoms = learn_dictionary(
            narrow,
            min(options.num_atoms, -(-rows.shape[0] // options.frames_per_atom)),
            options.lambda_,
            nonnegative=options.nonnegative,
            num_epochs=options.num_epochs,
            seed=options.seed + seed,
            solver=solver,
        )
        kept = entries_above(atoms, NEGLIGIBLE)
        return cls(csr_array((kept.data, support[kept.indices], kept.indptr), shape=(len(atoms), rows.shape[1])))

    @property
    def size(self) -> int:
        return self.atoms.shape[0]

    @property
    def nbytes(self) -> int:
        return self.atoms.data.nbytes + self.atoms.indices.nbytes

    def project(self, rows: Rows, options: SubspaceOptions, solver: str = "native") -> np.ndarray:
        """Equations 5.2 and 5.3. A row whose code is all zero comes back as zero."""
        projected = np.zeros(rows.shape, np.float32)
        support, atoms = _on_support(self.atoms)
        if len(support):
            signals = dense(rows).take(support, axis=1)
            codes = lasso(signals, atoms, options.lambda_, nonnegative=options.nonnegative, solver=solver)
            projected[:, support] = codes @ atoms
        return projected


def _on_support(rows: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are in use, and the dense rows on those columns."""
    used = np.bincount(rows.indices, minlength=1) > 0
    narrow = np.zeros((rows.shape[0], used.sum()), np.float32)
    narrow[np.repeat(np.arange(len(narrow)), np.diff(rows.indptr)), (np.cumsum(used) - 1)[rows.indices]] = rows.data
    return np.flatnonzero(used).astype(np.int32), narrow


Subspace = LinearSubspace | SparseSubspace
