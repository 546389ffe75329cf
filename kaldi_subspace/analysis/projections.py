"""The enhancements whose effect on posteriors is measured."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from kaldi_subspace.enhance.options import EnhanceOptions, SubspaceOptions
from kaldi_subspace.enhance.posteriors import Posteriors
from kaldi_subspace.enhance.sampling import group_by_label
from kaldi_subspace.enhance.subspaces import SparseSubspace, Subspace
from kaldi_subspace.enhance.targets import enhance_frames, subspace_input
from kaldi_subspace.enhance.unsupervised import PosteriorEnhancer


@dataclass(frozen=True)
class Projection:
    name: str  # says "oracle" if it looks at the alignment
    temperature: float
    project: Callable[[Posteriors, np.ndarray], np.ndarray]

    def __call__(self, posteriors: np.ndarray, pdfs: np.ndarray) -> np.ndarray:
        """Distributions [T, num_pdfs] to others. The subspaces' temperature is applied, and then undone."""
        projected = self.project(Posteriors.from_teacher(posteriors, self.temperature), pdfs)
        return Posteriors.from_teacher(projected, 1 / self.temperature).probabilities


def on_aligned_senone(name: str, subspaces: Mapping[int, Subspace], options: SubspaceOptions) -> Projection:
    """Section 5.4: soft targets, before they are rounded."""

    def project(posteriors: Posteriors, pdfs: np.ndarray) -> np.ndarray:
        projected = np.empty_like(posteriors.probabilities)
        for pdf, frames in group_by_label(pdfs):
            rows = subspace_input(posteriors[frames], options)
            projected[frames] = enhance_frames(rows, pdf, subspaces.get(pdf), options)[0]
        return projected

    return Projection(f"{name}, aligned senone (oracle)", options.temperature, project)


def on_all_senones(name: str, dictionaries: Mapping[int, Subspace], options: SubspaceOptions) -> Projection:
    """Section 5.3: the group lasso, with the penalty of the fit, and none of the teacher's posterior mixed back in."""
    settings = EnhanceOptions(lambda_=options.lambda_, teacher_weight=0)
    enhancer = PosteriorEnhancer(cast(Mapping[int, SparseSubspace], dictionaries), settings, options.nonnegative)
    return Projection(
        f"{name}, all senones", options.temperature, lambda posteriors, _: enhancer.enhance(posteriors.probabilities)[0]
    )
