"""The four kinds of network. Each maps chunks [B, left + T + right, dim] to logits [B, T, num_pdfs]."""

import dataclasses

import numpy as np

from kaldi_subspace.nnet.backend import Tensor, nn, torch
from kaldi_subspace.nnet.options import NetworkOptions

_DEFAULT_CHUNK_WIDTH = {"dnn": 1, "tdnn": 16, "lstm": 32, "blstm": 32}
_MAX_TDNN_STRIDE = 3


def spliced(frames: Tensor, context: int, stride: int = 1) -> Tensor:
    """[B, context + T + context, dim] -> [B, T, taps * dim], earliest frame first."""
    if not context:
        return frames
    return frames.unfold(1, 2 * context + 1, 1)[..., ::stride].transpose(2, 3).flatten(2)


class _SplicedLayer(nn.Module):
    """Affine, ReLU and layer normalisation, on the frames t + stride * (-reach ... reach)."""

    def __init__(self, input_dim: int, output_dim: int, reach: int, stride: int = 1) -> None:
        super().__init__()
        self.left = self.right = reach * stride
        self.stride = stride
        self.affine = nn.Linear(input_dim * (2 * reach + 1), output_dim)
        self.norm = nn.LayerNorm(output_dim)

    def forward(self, frames: Tensor) -> Tensor:
        return self.norm(torch.relu(self.affine(spliced(frames, self.left, self.stride))))


class _FrontEnd(nn.Module):
    """Hidden layers, and then a linear one as wide as the spliced input (figure 6.4)."""

    def __init__(self, dim: int, splice: int, width: int, num_layers: int) -> None:
        super().__init__()
        self.splice = splice
        upper = [_SplicedLayer(width, width, 0) for _ in range(1, num_layers)]
        self.hidden = nn.Sequential(_SplicedLayer(dim, width, splice), *upper)
        self.output = nn.Linear(width, dim * (2 * splice + 1))

    def forward(self, frames: Tensor) -> Tensor:
        return self.output(self.hidden(frames))


class _RecurrentLayers(nn.Module):
    """LSTM layers that start each chunk from a zero state, and warm up on its context."""

    def __init__(self, dim: int, num_layers: int, context: int, bidirectional: bool, dropout: float) -> None:
        super().__init__()
        self.left, self.right = context, context if bidirectional else 0
        directions = 2 if bidirectional else 1
        self.output_dim = dim // directions * directions
        self.lstm = nn.LSTM(
            dim,
            dim // directions,
            num_layers,
            batch_first=True,
            bidirectional=bidirectional,
            dropout=dropout if num_layers > 1 else 0,
        )

    def forward(self, frames: Tensor) -> Tensor:
        return self.lstm(frames)[0][:, self.left : frames.shape[1] - self.right]


class Network(nn.Module):
    """`options` has every default filled in, so that a stored network does not depend on them."""

    mean: Tensor  # [dim]
    inverse_deviation: Tensor  # [dim]

    def __init__(self, options: NetworkOptions, dim: int, num_pdfs: int, dropout: float = 0.0) -> None:
        super().__init__()
        kind, width = options.network_type, options.hidden_dim
        self.splice = (5 if kind == "dnn" else 2) if options.splice is None else options.splice
        self.chunk_width = options.chunk_width or _DEFAULT_CHUNK_WIDTH[kind]
        front = options.front_end_layers or 0
        self.options = dataclasses.replace(
            options, splice=self.splice, chunk_width=self.chunk_width, front_end_layers=front
        )
        self.dim, self.num_pdfs = dim, num_pdfs
        self.recurrent = kind in ("lstm", "blstm")
        self.register_buffer("mean", torch.zeros(dim))
        self.register_buffer("inverse_deviation", torch.ones(dim))

        self.front_end = _FrontEnd(dim, self.splice, width, front) if front else None
        first = (
            _SplicedLayer(dim * (2 * self.splice + 1), width, 0) if front else _SplicedLayer(dim, width, self.splice)
        )
        layers: list[_SplicedLayer | _RecurrentLayers] = [first]
        if self.recurrent:
            lstm = _RecurrentLayers(width, options.num_layers, options.chunk_context, kind == "blstm", dropout)
            layers.append(lstm)
            width = lstm.output_dim
        else:
            reach = 1 if kind == "tdnn" else 0
            strides = [min(depth, _MAX_TDNN_STRIDE) for depth in range(1, options.num_layers)]
            layers += [_SplicedLayer(width, width, reach, stride) for stride in strides]
        self.left = self.splice + sum(layer.left for layer in layers[1:])
        self.right = self.splice + sum(layer.right for layer in layers[1:])
        self.hidden = nn.ModuleList(layers)
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(width, num_pdfs)

    def start_from(self, mean: np.ndarray, deviation: np.ndarray, log_priors: np.ndarray) -> None:
        """Standardise the input, and begin by predicting the priors."""
        with torch.no_grad():
            self.mean.copy_(torch.from_numpy(mean))
            self.inverse_deviation.copy_(torch.from_numpy(1 / np.where(deviation > 1e-6, deviation, 1)))
            self.output.bias.copy_(torch.from_numpy(log_priors))

    def forward(self, chunks: Tensor) -> Tensor:
        return self.classify(self.enhance(chunks))

    def enhance(self, chunks: Tensor) -> Tensor:
        """The standardised input, through the front end if there is one."""
        frames = (chunks - self.mean) * self.inverse_deviation
        return frames if self.front_end is None else self.front_end(frames)

    def classify(self, frames: Tensor) -> Tensor:
        for layer in self.hidden:
            frames = self.dropout(layer(frames))
        return self.output(frames)

    def pad(self, feats: np.ndarray, chunk_width: int) -> np.ndarray:
        """Repeat the first and last frames, to give context and to fill the last chunk."""
        return np.pad(feats, ((self.left, self.right + -len(feats) % chunk_width), (0, 0)), mode="edge")

    def chunks_of(self, padded: Tensor, chunk_width: int) -> Tensor:
        """A view [N, left + chunk_width + right, dim] of the chunk that starts at each padded frame."""
        return padded.unfold(0, self.left + chunk_width + self.right, 1).transpose(1, 2)
