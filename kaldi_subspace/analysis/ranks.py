"""The rank of one senone's posteriors, before and after enhancement (sections 5.2.1 and 5.3.3)."""

from collections.abc import Sequence

import numpy as np

from kaldi_subspace.analysis.options import RankOptions
from kaldi_subspace.analysis.projections import Projection
from kaldi_subspace.enhance.posteriors import Posteriors
from kaldi_subspace.sparse.pca import principal_components
from kaldi_subspace.sparse.robust_pca import robust_pca

UNCHANGED, ROBUST_PCA = "as they are", "robust PCA (oracle)"
_TOLERANCE = 1e-3  # a rank needs only the large singular values


def rank(rows: np.ndarray, variability: float) -> int:
    """How many principal components hold `variability` percent of the variance about the mean."""
    if np.ptp(rows, axis=0).max() <= 1e-5 * np.abs(rows).max():  # equal rows, but for rounding
        return 0
    return len(principal_components(rows, variability)[1])


def senone_ranks(
    posteriors: np.ndarray, pdf: int, projections: Sequence[Projection], options: RankOptions
) -> dict[str, int]:
    """The rank of the logarithms of frames [T, num_pdfs] that are aligned to `pdf`, in each form."""
    logs = {UNCHANGED: Posteriors(posteriors).logarithms(options.floor)}
    for projection in projections:
        projected = projection(posteriors, np.full(len(posteriors), pdf))
        logs[projection.name] = Posteriors(projected).logarithms(options.floor)
    if options.robust_pca:
        logs[ROBUST_PCA] = robust_pca(logs[UNCHANGED], tolerance=_TOLERANCE)[0]
    return {name: rank(rows, options.variability) for name, rows in logs.items()}
