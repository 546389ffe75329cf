"""What a component leans on when it has few frames: the mean and the variances of its state."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.models.gmm import DiagGaussians
from kaldi_subspace.models.linalg import variance_floor

_GROUP_FRAMES = 500.0  # of its group's variances, added to a state's
_OVERALL_FRAMES = 100.0  # of the overall variances, added to a group's
_NOISE_FLOOR = 0.02  # of the average variance


def pdf_groups(transitions: TransitionModel) -> np.ndarray:
    """[J]: pdfs that serve the same state of the same phone are in one group."""
    places = np.unique(transitions.tuples[:, :2], axis=0, return_inverse=True)[1].ravel()
    shape = transitions.num_pdfs, places.max() + 1
    serves = sparse.csr_array((np.ones(len(places)), (transitions.tuples[:, 2], places)), shape)
    return connected_components(serves @ serves.T, directed=False)[1]


@dataclass(frozen=True, eq=False)
class StatePrior:
    means: np.ndarray  # [J, D]
    variances: np.ndarray  # [J, D]
    floor: np.ndarray  # [D] of the noise

    @classmethod
    def estimate(cls, states: DiagGaussians, groups: np.ndarray) -> Self:
        """From each state's frames, whose count is its weight. A state leans on its group, a group on all the data."""
        counts = states.weights[:, None]
        membership = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))

        def average(values: np.ndarray) -> np.ndarray:
            return states.weights @ values / counts.sum()

        def smoothed(values: np.ndarray, group_frames: float, overall_frames: float) -> np.ndarray:
            pooled = membership @ (counts * values) + overall_frames * average(values)
            pooled /= membership @ counts + overall_frames
            return (counts * values + group_frames * pooled[groups]) / (counts + group_frames)

        # The floor also follows the spread of the means, for states whose frames are all alike.
        spread = average((states.means - average(states.means)) ** 2)
        floor = _NOISE_FLOOR * variance_floor(average(states.variances) + 0.01 * spread)
        variances = smoothed(states.variances, _GROUP_FRAMES, _OVERALL_FRAMES)
        return cls(smoothed(states.means, 1.0, 1.0), np.maximum(variances, floor), floor)

    def for_zero_means(self) -> Self:
        """The bases then have to span the means, and float32 cannot resolve a noise that is far smaller than those."""
        return replace(self, floor=np.maximum(self.floor, 1e-3 * (self.means**2).mean(axis=0)))
