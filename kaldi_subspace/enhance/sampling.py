"""An even sample of each class's frames from a stream whose length is not known."""

from collections.abc import Iterator

import numpy as np


def group_by_label(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label that occurs, with its positions, both in rising order."""
    order = np.argsort(labels, kind="stable")
    present, starts = np.unique(labels[order], return_index=True)
    return zip(present.tolist(), np.split(order, starts)[1:], strict=True)


class EvenSampler:
    """Numbers each class's frames as they pass, and says which are worth keeping.

    All of a class's first 2 x `limit` frames are kept, then every second, every fourth, and so on. Each stride divides
    the next, so the multiples of the last one are all there at the end, and they number at least `limit`.
    """

    def __init__(self, num_classes: int, limit: int) -> None:
        self.counts = np.zeros(num_classes, np.int64)
        self.limit = limit

    def _stride(self, ordinals: np.ndarray) -> np.ndarray:
        return 1 << np.log2(np.maximum(ordinals // self.limit, 1)).astype(np.int64)

    def offer(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions in `labels` to keep, and the ordinal of each within its class."""
        order = np.argsort(labels, kind="stable")
        ranked = labels[order]
        ordinals = self.counts[ranked] + np.arange(len(ranked)) - np.searchsorted(ranked, ranked)
        self.counts += np.bincount(labels, minlength=len(self.counts))
        kept = ordinals % self._stride(ordinals) == 0
        return order[kept], ordinals[kept]

    def sample(self, label: int) -> np.ndarray:
        """Once the stream has ended: the rising ordinals of the class's sample, all of which were kept."""
        available = np.arange(0, self.counts[label], int(self._stride(self.counts[label] - 1)))
        size = min(self.limit, len(available))
        return available[(2 * np.arange(size) + 1) * len(available) // max(2 * size, 1)]
