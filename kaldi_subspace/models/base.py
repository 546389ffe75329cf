"""What every acoustic model offers, and what a Gaussian family must supply."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models.statistics import Batch

if TYPE_CHECKING:
    from kaldi_subspace.models.engine.selection import Selector

_BLOCK_FRAMES = 2048


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class AcousticModel(ABC):
    """A transition model, and a log-likelihood for each of its pdfs."""

    transitions: TransitionModel

    @property
    def num_pdfs(self) -> int:
        return self.transitions.num_pdfs

    @property
    @abstractmethod
    def dim(self) -> int:
        """The dimension of the features, after the model directory's pipeline."""

    def loglike_blocks(self, feats: np.ndarray) -> Iterator[np.ndarray]:
        """The rows of `loglikes`, a block at a time. A subclass overrides this or `loglikes`."""
        yield self.loglikes(feats)

    def loglikes(self, feats: np.ndarray) -> np.ndarray:
        """[frames, dim] features -> [frames, num_pdfs] float32 log-likelihoods, unscaled."""
        blocks = list(self.loglike_blocks(feats)) or [np.zeros((0, self.num_pdfs), np.float32)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def checked(self, feats: np.ndarray) -> np.ndarray:
        """`feats` as a contiguous float32 matrix that this model can score."""
        feats = np.ascontiguousarray(feats, np.float32)
        if feats.ndim != 2:
            raise InputError(f"the features have shape {feats.shape}, not [frames, {self.dim}]")
        if len(feats) and feats.shape[1] != self.dim:
            raise InputError(f"the features have dimension {feats.shape[1]}, but the model has {self.dim}")
        if not np.isfinite(feats).all():
            raise InputError("the features hold a NaN or an infinity")
        return feats

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """What `info` shows."""

    @abstractmethod
    def write(self, writer: TokenWriter) -> None:
        """The part of `final.mdl` after the transition model."""


class Trainable(ABC):
    """Parameters, as a dataclass of arrays, that the training loop can gather statistics for."""

    @abstractmethod
    def new_statistics(self) -> Any:
        """Zero `Statistics` of the right shapes."""

    @abstractmethod
    def accumulate(self, batch: Batch, stats: Any) -> None:
        """Add the batch to `stats`."""

    def progress(self) -> str:
        """The model's size, for an iteration's log line."""
        return ""


class Density(Trainable):
    """The parameters of one Gaussian family: every pdf's density, with no transitions."""

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @property
    @abstractmethod
    def num_pdfs(self) -> int: ...

    @property
    def selector(self) -> "Selector | None":
        """What picks each frame's components, for a family that does not score them all."""
        return None

    @abstractmethod
    def score(self, feats: np.ndarray) -> np.ndarray:
        """Contiguous float32 [T, dim] -> [T, num_pdfs]."""

    @abstractmethod
    def describe(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def read(cls, reader: TokenReader) -> Self: ...

    @abstractmethod
    def write(self, writer: TokenWriter) -> None: ...


class MixtureModel(AcousticModel):
    """A Gaussian family's density with its transition model."""

    def __init__(self, transitions: TransitionModel, density: Density) -> None:
        self.transitions = transitions
        self.density = density

    @property
    def num_pdfs(self) -> int:
        return self.density.num_pdfs

    @property
    def dim(self) -> int:
        return self.density.dim

    def loglike_blocks(self, feats: np.ndarray) -> Iterator[np.ndarray]:
        feats = self.checked(feats)
        for start in range(0, len(feats), _BLOCK_FRAMES):
            # The products are cache-sized: threads only slow them.
            with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(over="ignore", invalid="ignore"):
                block = self.density.score(feats[start : start + _BLOCK_FRAMES])
            if not np.isfinite(block).all():
                raise InputError("a log-likelihood overflowed: the features' or the speaker's values are too large")
            yield block

    def describe(self) -> dict[str, Any]:
        return self.density.describe()

    def write(self, writer: TokenWriter) -> None:
        self.density.write(writer)
