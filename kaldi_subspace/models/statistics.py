"""What goes into an accumulation, and what comes out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Batch:
    """Frames with weighted states. A frame that has several states stands in one row for each."""

    feats: np.ndarray  # [T, D] float32
    pdfs: np.ndarray  # [T] int32
    weights: np.ndarray  # [T] float32, not negative; all 1 for an alignment
    speakers: np.ndarray  # [T] int32, the speaker's number in the corpus
    selection: np.ndarray | None = None  # [T, K] int32 components

    @classmethod
    def aligned(cls, feats: np.ndarray, pdfs: np.ndarray) -> Self:
        """One speaker's frames, each with one state."""
        ones, zeros = np.ones(len(feats), np.float32), np.zeros(len(feats), np.int32)
        return cls(np.ascontiguousarray(feats, np.float32), np.asarray(pdfs, np.int32), ones, zeros)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls) if getattr(parts[0], field.name) is not None]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    def __len__(self) -> int:
        return len(self.feats)

    def rows(self, rows: slice | np.ndarray) -> Self:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: array[rows] for name, array in arrays.items() if array is not None})

    def by_speaker(self) -> Iterator[tuple[int, Self]]:
        changes = np.flatnonzero(np.diff(self.speakers)) + 1
        for start, end in pairwise([0, *changes, len(self)] if len(self) else []):
            yield int(self.speakers[start]), self.rows(slice(start, end))


@dataclass(kw_only=True, eq=False)
class Statistics:
    """Float64 sums over frames. Those of two parts of a corpus add up to those of the whole."""

    frames: float = 0.0
    loglike: float = 0.0

    def __add__(self, other: Self) -> Self:
        sums = {field.name: getattr(self, field.name) + getattr(other, field.name) for field in fields(self)}
        return type(self)(**sums)

    def __iadd__(self, other: Self) -> Self:
        for field in fields(self):
            total = getattr(self, field.name)
            total += getattr(other, field.name)
            setattr(self, field.name, total)
        return self

    def count(self, batch: Batch, loglikes: np.ndarray) -> None:
        """Add the batch's weight, and its rows' log-likelihoods [T]."""
        weights = batch.weights.astype(np.float64)
        self.frames += float(weights.sum())
        self.loglike += float(weights @ loglikes)
