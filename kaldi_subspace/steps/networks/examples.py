"""Pairs features with targets, checks them, and keeps them in a scratch file that training reads in any order."""

import zlib
from collections.abc import Iterable
from typing import IO

import numpy as np
from scipy import sparse

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.npy import write_npy
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.steps.far_field.clean_features import CleanFeatures
from kaldi_subspace.steps.far_field.twins import Twins

_SUM_TOLERANCE = 0.01


def hard_targets(pdf_ids: np.ndarray) -> Posterior:
    return Posterior(np.arange(len(pdf_ids) + 1), pdf_ids.astype(np.int32), np.ones(len(pdf_ids), np.float32))


def checked_targets(targets: Posterior, num_pdfs: int, where: str) -> sparse.csr_array:
    """[T, num_pdfs], once every frame has proved a distribution over the pdfs."""
    outside = targets.ids[(targets.ids < 0) | (targets.ids >= num_pdfs)]
    if len(outside):
        raise InputError(
            f"{where}: a target has id {outside[0]}, but the tree has {num_pdfs} pdfs "
            "(another tree, or transition-ids? post-to-pdf-post converts those)"
        )
    if not np.all(np.isfinite(targets.weights) & (targets.weights >= 0)):
        raise InputError(f"{where}: a target's weight is negative or not finite")
    matrix = sparse.csr_array((targets.weights, targets.ids, targets.offsets), shape=(len(targets), num_pdfs))
    sums = matrix.sum(axis=1)
    if len(wrong := np.flatnonzero(abs(sums - 1) > _SUM_TOLERANCE)):
        raise InputError(f"{where}: the targets of frame {wrong[0]} sum to {sums[wrong[0]]:.3g}, not 1")
    return matrix


def check_length(where: str, target_frames: int, feature_frames: int) -> None:
    if target_frames != feature_frames:
        shorter, longer = sorted((target_frames, feature_frames))
        factor = round(longer / max(shorter, 1))
        subsampled = shorter > 0 and 2 <= factor <= 8 and abs(longer - factor * shorter) < factor
        hint = f" (frame subsampling by {factor}?)" if subsampled else ""
        raise InputError(f"{where}: {target_frames} frames of targets, but {feature_frames} of features{hint}")


class Examples:
    """Memory holds only each utterance's place in `scratch`."""

    def __init__(self, scratch: IO[bytes], num_pdfs: int, source: str) -> None:
        self.lengths: dict[str, int] = {}  # the utterances that have both features and targets
        self.checksum = 0  # of all that was stored
        self.num_cut = 0  # utterances whose features or targets lost their last frames
        self._scratch, self._num_pdfs, self._source = scratch, num_pdfs, source
        self._targets: dict[str, int] = {}
        self._target_lengths: dict[str, int] = {}
        self._places: dict[str, tuple[int, int]] = {}  # of the features, and of the targets

    def has_targets(self, key: str) -> bool:
        return self._target_lengths.get(key, 0) > 0

    def add_targets(self, entries: Iterable[tuple[str, Posterior]]) -> None:
        for key, targets in entries:
            if key in self._targets:
                raise InputError(f"{self._source}: {key}: this utterance occurs twice")
            self._targets[key] = self._store_targets(key, targets)
            self._target_lengths[key] = len(targets)

    def add_features(self, utt: str, feats: np.ndarray, twins: Twins, clean: CleanFeatures | None = None) -> None:
        """The utterance takes its twin's targets. With `clean`, each frame is stored with its clean one."""
        twin = twins[utt]
        if twin == utt and not twins.tolerance:
            check_length(f"{self._source}: {utt}", self._target_lengths[utt], len(feats))
        frames = twins.shared_frames(utt, len(feats), twin, self._target_lengths[twin], self._source)
        stored = (clean.beside(utt, feats) if clean else feats)[:frames]
        self.num_cut += len(stored) < max(len(feats), self._target_lengths[twin])
        if not len(stored):
            raise InputError(f"{self._source}: {twin} has targets, but no frame of {utt} has features")
        self._places[utt] = self._store(stored), self._targets[twin]
        self.lengths[utt] = len(stored)

    def replace_targets(self, utt: str, pdf_ids: np.ndarray) -> None:
        self._places[utt] = self._places[utt][0], self._store_targets(utt, hard_targets(pdf_ids))

    def load(self, key: str) -> tuple[np.ndarray, sparse.csr_array]:
        feats_place, targets_place = self._places[key]
        (feats,) = self._fetch(feats_place, 1)
        weights, pdfs, offsets = self._fetch(targets_place, 3)
        end = offsets[len(feats)]
        parts = weights[:end], pdfs[:end], offsets[: len(feats) + 1]
        return feats, sparse.csr_array(parts, shape=(len(feats), self._num_pdfs))

    def statistics(self, keys: Iterable[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features' mean [dim] and standard deviation [dim], and the summed targets [num_pdfs]."""
        frames, first, second, counts = 0, np.zeros(1), np.zeros(1), np.zeros(self._num_pdfs)
        for key in keys:
            feats, targets = self.load(key)
            frames += len(feats)
            first = first + feats.sum(axis=0, dtype=np.float64)
            second = second + np.square(feats, dtype=np.float64).sum(axis=0)
            counts += np.bincount(targets.indices, targets.data, self._num_pdfs)
        mean = first / frames
        return mean, np.sqrt(np.maximum(second / frames - mean**2, 0)), counts

    def _store_targets(self, key: str, targets: Posterior) -> int:
        matrix = checked_targets(targets, self._num_pdfs, f"{self._source}: {key}")
        return self._store(matrix.data, matrix.indices, matrix.indptr)

    def _store(self, *arrays: np.ndarray) -> int:
        position = self._scratch.seek(0, 2)
        for array in arrays:
            write_npy(self._scratch, array)
            self.checksum = zlib.crc32(array.tobytes(), self.checksum)
        return position

    def _fetch(self, position: int, count: int) -> tuple[np.ndarray, ...]:
        self._scratch.seek(position)
        return tuple(np.load(self._scratch, allow_pickle=False) for _ in range(count))
