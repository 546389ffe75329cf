"""What training minimises. An objective maps a network and a batch to a `Loss`."""

from dataclasses import dataclass, field

from kaldi_subspace.nnet.backend import Tensor, nn, torch
from kaldi_subspace.nnet.batches import FrameBatch


@dataclass
class Loss:
    """Sums over a batch's frames. Held-out batches give an `accuracy` figure, by which the best epoch is chosen."""

    total: Tensor
    num_frames: int
    figures: dict[str, float] = field(default_factory=dict)


def cross_entropy(network: nn.Module, batch: FrameBatch) -> Loss:
    """-sum(target * log posterior). Accuracy is the target's weight on the network's likeliest pdf."""
    logits = network(batch.chunks).flatten(0, 1)
    log_posteriors = torch.log_softmax(logits, dim=1, dtype=torch.float32)
    picked = log_posteriors.flatten().gather(0, batch.rows * logits.shape[1] + batch.pdfs)
    loss = Loss(-(picked * batch.weights).sum(), batch.num_frames)
    if not network.training:
        loss.figures["accuracy"] = float(batch.weights[logits.argmax(dim=1)[batch.rows] == batch.pdfs].sum())
    return loss
