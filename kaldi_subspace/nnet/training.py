"""The training loop, for any objective over any kind of batch."""

import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.nnet.backend import Tensor, nn, torch
from kaldi_subspace.nnet.objectives import Loss
from kaldi_subspace.nnet.options import TrainingOptions
from kaldi_subspace.nnet.weights import read_tensors, write_tensors

_WARM_UP = 0.05  # share of the training
_MAX_GRADIENT_NORM = 5.0

Batch = TypeVar("Batch")
Batch_co = TypeVar("Batch_co", covariant=True)


class Batches(Protocol[Batch_co]):
    num_frames: int

    def epoch(self, rng: np.random.Generator) -> Iterator[Batch_co]: ...


class Trainer(Generic[Batch]):
    """An epoch's randomness depends only on the seed and its number, so a resumed run equals an unbroken one."""

    def __init__(
        self,
        network: nn.Module,
        objective: Callable[[nn.Module, Batch], Loss],
        options: TrainingOptions,
        outdated_epochs: int = 0,
    ) -> None:
        """The first `outdated_epochs` have other targets than the rest, so none of them is the best in the end."""
        self._outdated_epochs = outdated_epochs
        self.history: list[dict[str, float]] = []  # each finished epoch's figures, per frame
        self._network, self._objective, self._options = network, objective, options
        self._parameters = list(network.parameters())
        self._device_type = self._parameters[0].device.type
        groups = [
            {"params": [p for p in self._parameters if p.ndim > 1], "weight_decay": options.weight_decay},
            {"params": [p for p in self._parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]
        self._optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)
        self._best = self._copy_of_weights()

    @property
    def best_epoch(self) -> int:
        """From 1: the latest with the highest held-out accuracy, or the last when nothing is held out."""
        accuracies = [figures.get("held_out_accuracy", 0.0) for figures in self.history[self._outdated_epochs :]]
        return len(self.history) - (int(np.argmax(accuracies[::-1])) if accuracies else 0)

    def run_epoch(self, training: Batches[Batch], held_out: Batches[Batch] | None) -> dict[str, float]:
        epoch = len(self.history)
        rng = np.random.default_rng([self._options.seed, epoch])
        torch.manual_seed(int(rng.integers(2**31)))
        self._network.train()
        total, frames = 0.0, 0
        for batch in training.epoch(rng):
            loss = self._loss(batch)
            total += loss.total.item()
            if not math.isfinite(total):
                raise InputError(f"training diverged in epoch {epoch + 1}: lower --learning-rate")
            midway = frames + loss.num_frames / 2
            self._step(loss, progress=(epoch + midway / training.num_frames) / self._options.num_epochs)
            frames += loss.num_frames
        self._network.eval()
        self.history.append({"loss": total / frames, **(self.evaluate(held_out, rng) if held_out else {})})
        if self.best_epoch == len(self.history):
            self._best = self._copy_of_weights()
        return self.history[-1]

    def evaluate(self, batches: Batches[Batch], rng: np.random.Generator) -> dict[str, float]:
        sums: dict[str, float] = defaultdict(float)
        with torch.no_grad():
            for batch in batches.epoch(rng):
                loss = self._loss(batch)
                for name, value in {"loss": loss.total.item(), **loss.figures}.items():
                    sums[f"held_out_{name}"] += value / batches.num_frames
        return sums

    def keep_best(self) -> None:
        self._network.load_state_dict(self._best)
        self._network.eval()

    def write(self, writer: TokenWriter) -> None:
        """All that `read` needs to go on after the last finished epoch."""
        writer.token("<History>", json.dumps(self.history, separators=(",", ":")))
        write_tensors(writer, self._network.state_dict())
        write_tensors(writer, self._best)
        for parameter in self._parameters:
            write_tensors(writer, dict(sorted(self._optimizer.state[parameter].items())))

    def read(self, reader: TokenReader) -> None:
        reader.expect("<History>")
        try:
            self.history = json.loads(reader.token())
        except ValueError:
            raise reader.error("the history of the epochs is damaged") from None
        self._network.load_state_dict(read_tensors(reader, self._best))
        self._best = read_tensors(reader, self._best)
        for parameter in self._parameters:
            state = read_tensors(reader, {"exp_avg": parameter, "exp_avg_sq": parameter, "step": torch.zeros(())})
            self._optimizer.state[parameter] = {name: value.to(parameter.device) for name, value in state.items()}

    def _loss(self, batch: Batch) -> Loss:
        with torch.autocast(self._device_type, dtype=torch.bfloat16, enabled=self._options.bfloat16):
            return self._objective(self._network, batch)

    def _step(self, loss: Loss, progress: float) -> None:
        for group in self._optimizer.param_groups:
            group["lr"] = self._options.learning_rate * min(progress / _WARM_UP, (1 - progress) / (1 - _WARM_UP))
        self._optimizer.zero_grad()
        (loss.total / loss.num_frames).backward()
        nn.utils.clip_grad_norm_(self._parameters, _MAX_GRADIENT_NORM, foreach=True)
        self._optimizer.step()

    def _copy_of_weights(self) -> dict[str, Tensor]:
        return {name: tensor.detach().cpu().clone() for name, tensor in self._network.state_dict().items()}
