"""Sorting a stream of records into groups, in bounded memory."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from kaldi_subspace.enhance.sampling import group_by_label
from kaldi_subspace.errors import InputError


class SpillingGroups:
    """Records wait in a buffer, which goes to disk group by group whenever it is full.

    The file has no name, so nothing is left behind however the process ends. After `finish`, threads may read at once.
    """

    def __init__(self, dtype: np.dtype, num_groups: int, buffer_bytes: int, directory: Path) -> None:
        self._dtype, self._num_groups, self._directory = dtype, num_groups, directory
        capacity = max(buffer_bytes // (dtype.itemsize + 24), 1)  # 24: the label, and the sorting of it
        self._buffer, self._labels = np.empty(capacity, dtype), np.empty(capacity, np.int32)
        self._filled = 0
        self._piece = max(2**23 // dtype.itemsize, 1)  # records copied at a time
        self._file: IO[bytes] | None = None
        self._runs: list[np.ndarray] = []  # for each spill, the groups' byte offsets [num_groups + 1]
        self._held: dict[int, np.ndarray] = {}
        self.spilled_bytes = 0

    def add(self, labels: np.ndarray, **fields: np.ndarray) -> None:
        done = 0
        while done < len(labels):
            if self._filled == len(self._buffer):
                self._spill()
            count = min(len(labels) - done, len(self._buffer) - self._filled)
            source, target = slice(done, done + count), slice(self._filled, self._filled + count)
            self._labels[target] = labels[source]
            for name, values in fields.items():
                self._buffer[name][target] = values[source]
            done, self._filled = source.stop, target.stop

    def _spill(self) -> None:
        labels = self._labels[: self._filled]
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
            for _, positions in group_by_label(labels):
                for piece in self._pieces(positions):
                    self._file.write(piece.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{self._directory}: cannot spill frames here after {self.spilled_bytes / 1e9:.1f} GB: "
                f"{error.strerror}; change --temp-dir, or lower --max-frames"
            ) from None
        sizes = np.bincount(labels + 1, minlength=self._num_groups + 1) * self._dtype.itemsize
        self._runs.append(self.spilled_bytes + np.cumsum(sizes))
        self.spilled_bytes, self._filled = int(self._runs[-1][-1]), 0

    def finish(self) -> None:
        self._held = dict(group_by_label(self._labels[: self._filled]))

    def read(self, group: int) -> Iterator[np.ndarray]:
        """The group's records in the order in which they came, in pieces."""
        step = self._piece * self._dtype.itemsize
        for offsets in self._runs:
            assert self._file
            for start in range(offsets[group], offsets[group + 1], step):
                size = min(step, offsets[group + 1] - start)
                yield np.frombuffer(os.pread(self._file.fileno(), size, start), self._dtype)
        if group in self._held:
            yield from self._pieces(self._held[group])

    def _pieces(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, len(positions), self._piece):
            yield self._buffer.take(positions[start : start + self._piece])

    def close(self) -> None:
        if self._file:
            self._file.raw.close()  # type: ignore[attr-defined]  # no flush, which a full disk would fail again
