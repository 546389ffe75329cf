"""What a network's front end learns to give: close-talk features, or distant ones projected on their subspaces."""

from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.sample_rate import sample_rate
from kaldi_subspace.steps.far_field.twins import Twins


class CleanFeatures:
    """They go through the distant features' pipeline, and are found under the distant id or else under its twin's."""

    def __init__(self, data_dir: Path, distant: FeatureSource, twins: Twins) -> None:
        self._source, self._twins = FeatureSource(DataDir(data_dir), distant.pipeline, distant.transform_dir), twins
        self._scp = data_dir / "feats.scp"
        check_same_space(self._source, distant.input_dim, sample_rate(distant.data.path), distant.data.path)
        self._source.check()

    def __contains__(self, utt: str) -> bool:
        return self._key(utt) in self._source.data.feats

    def beside(self, utt: str, distant: np.ndarray) -> np.ndarray:
        """[T, 2 dim]: each distant frame, and then its clean one."""
        ((key, clean),) = self._source.read([self._key(utt)])
        frames = self._twins.shared_frames(utt, len(distant), key, len(clean), self._scp)
        return np.hstack([distant[:frames], clean[:frames]])

    def _key(self, utt: str) -> str:
        return utt if utt in self._source.data.feats else self._twins[utt]


def check_same_space(source: FeatureSource, dim: int, rate: int | None, other: Path) -> None:
    """`dim` and `rate` are those of `other`. Features of two sample rates look alike, and mean other things."""
    if rate and (own := sample_rate(source.data.path)) and own != rate:
        raise InputError(f"{source.data.path}: its sample rate is {own} Hz, but that of {other} is {rate} Hz")
    if source.input_dim != dim:
        raise InputError(
            f"{source.data.path}: its features have dimension {source.input_dim}, but those of {other} have {dim}; "
            "make both with one configuration"
        )
