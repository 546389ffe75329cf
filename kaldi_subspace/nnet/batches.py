"""Shuffled minibatches from more utterances than fit in memory."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kaldi_subspace.nnet.backend import Tensor, torch
from kaldi_subspace.nnet.networks import Network

Utterance = tuple[np.ndarray, sparse.csr_array]  # features [T, dim] and targets [T, num_pdfs]


@dataclass
class FrameBatch:
    chunks: Tensor  # [B, left + T + right, dim]
    rows: Tensor  # each target entry's frame, in 0 ... B * T; the frames that fill a last chunk have no entry
    pdfs: Tensor
    weights: Tensor
    num_frames: int


@dataclass
class _Buffer:
    chunks: Tensor  # a view: the chunk that starts at each padded frame
    starts: np.ndarray  # [N], the chunks that tile the utterances
    targets: sparse.csr_array  # [N * T, num_pdfs]


class FrameBatches:
    """Each epoch shuffles the utterances, loads them a buffer at a time, and shuffles the buffer's chunks."""

    def __init__(
        self,
        lengths: Mapping[str, int],
        load: Callable[[str], Utterance],
        network: Network,
        batch_size: int,
        buffer_frames: int,
    ) -> None:
        self.num_frames = sum(lengths.values())
        self._lengths, self._load, self._network = lengths, load, network
        self._chunks_per_batch = max(1, batch_size // network.chunk_width)
        self._num_buffers = -(-self.num_frames // buffer_frames)
        self.reload()

    def reload(self) -> None:
        """Needed when `load` has begun to give other targets."""
        self._only_buffer = self._fill(list(self._lengths)) if self._num_buffers == 1 else None

    def epoch(self, rng: np.random.Generator) -> Iterator[FrameBatch]:
        if self._only_buffer is not None:
            yield from self._drain(self._only_buffer, rng)
            return
        keys = list(self._lengths)
        rng.shuffle(keys)
        ends = np.cumsum([self._lengths[key] for key in keys])
        buffer_of = (ends - 1) * self._num_buffers // self.num_frames  # even sizes: a short last one is poorly mixed
        for number in np.unique(buffer_of):
            yield from self._drain(self._fill([keys[i] for i in np.flatnonzero(buffer_of == number)]), rng)

    def _fill(self, keys: list[str]) -> _Buffer:
        width = self._network.chunk_width
        padded, starts, targets = [], [], []
        position = 0
        for key in keys:
            feats, target = self._load(key)
            padded.append(self._network.pad(feats, width))
            starts.append(position + np.arange(0, len(feats), width))
            targets.append(target)
            if filler := -len(feats) % width:
                targets.append(sparse.csr_array((filler, target.shape[1]), dtype=np.float32))
            position += len(padded[-1])
        chunks = self._network.chunks_of(torch.from_numpy(np.concatenate(padded)), width)
        return _Buffer(chunks, np.concatenate(starts), sparse.vstack(targets, format="csr"))

    def _drain(self, buffer: _Buffer, rng: np.random.Generator) -> Iterator[FrameBatch]:
        width, device = self._network.chunk_width, self._network.mean.device
        order = rng.permutation(len(buffer.starts))
        for chosen in np.array_split(order, -(-len(order) // self._chunks_per_batch)):
            targets = buffer.targets[(chosen[:, None] * width + np.arange(width)).ravel()]
            entries = np.diff(targets.indptr)
            yield FrameBatch(
                chunks=buffer.chunks[torch.from_numpy(buffer.starts[chosen])].to(device),
                rows=torch.from_numpy(np.repeat(np.arange(len(entries)), entries)).to(device),
                pdfs=torch.from_numpy(targets.indices.astype(np.int64)).to(device),
                weights=torch.from_numpy(targets.data).to(device),
                num_frames=int(np.count_nonzero(entries)),
            )
