"""What training minimises. An objective maps a network and a batch to a `Loss`."""

from dataclasses import dataclass, field

import numpy as np

from kaldi_subspace.nnet.backend import Tensor, nn, torch
from kaldi_subspace.nnet.batches import FrameBatch
from kaldi_subspace.nnet.networks import Network, spliced


@dataclass
class Loss:
    """Sums over a batch's frames. Held-out batches give an `accuracy` figure, by which the best epoch is chosen."""

    total: Tensor
    num_frames: int
    figures: dict[str, float] = field(default_factory=dict)


def cross_entropy(network: nn.Module, batch: FrameBatch) -> Loss:
    """-sum(target * log posterior). Accuracy is the target's weight on the network's likeliest pdf."""
    return _cross_entropy_of(network(batch.chunks), batch, network.training)


def _cross_entropy_of(logits: Tensor, batch: FrameBatch, training: bool) -> Loss:
    logits = logits.flatten(0, 1)
    log_posteriors = torch.log_softmax(logits, dim=1, dtype=torch.float32)
    picked = log_posteriors.flatten().gather(0, batch.rows * logits.shape[1] + batch.pdfs)
    loss = Loss(-(picked * batch.weights).sum(), batch.num_frames)
    if not training:
        loss.figures["accuracy"] = float(batch.weights[logits.argmax(dim=1)[batch.rows] == batch.pdfs].sum())
    return loss


class JointObjective:
    """Equation 6.1. A chunk holds each distant frame and its clean one side by side: [B, frames, 2 dim].

    The squared error is a mean over the spliced clean frame's values, each standardised, so that `alpha` means the
    same for any features and context.
    """

    def __init__(self, network: Network, clean_mean: np.ndarray, clean_deviation: np.ndarray, alpha: float) -> None:
        self._network, self._alpha = network, alpha
        self._mean, self._deviation = (
            torch.tensor(values, dtype=torch.float32, device=network.mean.device)
            for values in (clean_mean, np.where(clean_deviation > 1e-6, clean_deviation, 1))
        )

    def __call__(self, module: nn.Module, batch: FrameBatch) -> Loss:
        enhanced, error = self._enhance(batch)
        loss = _cross_entropy_of(self._network.classify(enhanced), batch, module.training)
        figures = {} if module.training else {"squared_error": error.item(), "cross_entropy": loss.total.item()}
        return Loss(error + self._alpha * loss.total, batch.num_frames, loss.figures | figures)

    def squared_error(self, module: nn.Module, batch: FrameBatch) -> Loss:
        """The objective of the front end alone."""
        return Loss(self._enhance(batch)[1], batch.num_frames)

    def _enhance(self, batch: FrameBatch) -> tuple[Tensor, Tensor]:
        network = self._network
        distant, clean = batch.chunks.split(network.dim, dim=2)
        enhanced = network.enhance(distant)
        wanted = spliced((clean - self._mean) / self._deviation, network.splice)
        errors = nn.functional.mse_loss(enhanced.float(), wanted, reduction="none").mean(dim=2)
        start = network.left - network.splice  # the upper layers' context is not counted, nor a last chunk's filling
        own = errors[:, start : start + network.chunk_width].flatten()
        return enhanced, own[batch.rows.unique_consecutive()].sum()
