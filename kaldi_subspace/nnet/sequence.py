"""State-level minimum Bayes risk: a network learns to raise the expected share of right pdfs in each lattice."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_subspace.hmm.lattice_posteriors import smbr_posteriors
from kaldi_subspace.hmm.rescoring import rescore_sparsely
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.hmm.trellis import Trellis
from kaldi_subspace.nnet.backend import Tensor, nn, torch
from kaldi_subspace.nnet.networks import Network
from kaldi_subspace.nnet.objectives import Loss


class Utterance(NamedTuple):
    feats: np.ndarray  # [T, dim]
    alignment: np.ndarray  # [T] transition-ids
    lattice: Trellis


class UtteranceBatches:
    """Whole utterances in a random order. Only one batch of them is in memory."""

    def __init__(self, lengths: Mapping[str, int], load: Callable[[str], Utterance], batch_size: int) -> None:
        self.num_frames = sum(lengths.values())
        self._utts, self._load, self._batch_size = list(lengths), load, batch_size

    def epoch(self, rng: np.random.Generator) -> Iterator[list[Utterance]]:
        batch: list[Utterance] = []
        for number in rng.permutation(len(self._utts)):
            batch.append(self._load(self._utts[number]))
            if sum(len(utterance.feats) for utterance in batch) >= self._batch_size:
                yield batch
                batch = []
        if batch:
            yield batch


def utterance_logits(network: Network, feats: np.ndarray) -> Tensor:
    """[T, num_pdfs]. A recurrent network sees the chunks that it sees in decoding."""
    width = network.chunk_width if network.recurrent else len(feats)
    padded = torch.from_numpy(network.pad(feats, width)).to(network.mean)
    return network(network.chunks_of(padded, width)[::width]).flatten(0, 1)[: len(feats)]


@dataclass(frozen=True)
class Smbr:
    """The loss is the expected number of wrong frames.

    A path has one pdf at every frame, so the softmax's normaliser cancels: the scores are the logits less the priors.
    """

    transitions: TransitionModel
    log_priors: np.ndarray
    silence_phones: Sequence[int]
    acwt: float
    one_silence_class: bool

    def __call__(self, network: nn.Module, batch: list[Utterance]) -> Loss:
        assert isinstance(network, Network)
        right = torch.stack([self.expected_right(utterance_logits(network, own.feats), own) for own in batch]).sum()
        frames = sum(len(own.feats) for own in batch)
        return Loss(frames - right, frames, {"accuracy": right.item()})

    def expected_right(self, logits: Tensor, utterance: Utterance) -> Tensor:
        """Its gradient at (t, pdf) is acwt * occupancy * (mean accuracy of the paths through there - that of all)."""

        def at(frames: np.ndarray, pdfs: np.ndarray) -> Tensor:
            positions = torch.from_numpy(frames.astype(np.int64) * logits.shape[1] + pdfs).to(logits.device)
            return logits.flatten().gather(0, positions).float()

        if not torch.isfinite(logits.detach().sum()):  # which the trainer reports
            return logits.sum().float()
        lattice = rescore_sparsely(
            utterance.lattice,
            self.transitions,
            len(logits),
            lambda frames, pdfs: at(frames, pdfs).detach().cpu().numpy() - self.log_priors[pdfs],
        )
        derivatives, expected = smbr_posteriors(
            lattice, self.transitions, utterance.alignment, self.silence_phones, self.acwt, 1.0, self.one_silence_class
        )
        slopes = derivatives.to_sparse(logits.shape[1]).tocoo()
        tangent = self.acwt * (at(slopes.row, slopes.col) * torch.from_numpy(slopes.data).to(logits.device)).sum()
        return expected + (tangent - tangent.detach())
