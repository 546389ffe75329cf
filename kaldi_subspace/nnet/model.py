"""A network and its priors as an acoustic model."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models.base import AcousticModel
from kaldi_subspace.models.fields import read_header, write_header
from kaldi_subspace.nnet.backend import torch
from kaldi_subspace.nnet.networks import Network
from kaldi_subspace.nnet.options import NetworkOptions
from kaldi_subspace.nnet.weights import read_tensors, write_tensors

_VERSION = 2  # adds <FrontEndLayers>; a network with no front end is still written as version 1
_BLOCK_FRAMES = 1024
_SIZES = {
    "<NumLayers>": "num_layers",
    "<HiddenDim>": "hidden_dim",
    "<Splice>": "splice",
    "<ChunkWidth>": "chunk_width",
    "<ChunkContext>": "chunk_context",
}


def _sizes(version: int) -> dict[str, str]:
    return _SIZES | ({"<FrontEndLayers>": "front_end_layers"} if version > 1 else {})


def log_priors_of(counts: np.ndarray) -> np.ndarray:
    """From the summed targets, plus 0.5 as in Kaldi."""
    return np.log((counts + 0.5) / np.sum(counts + 0.5)).astype(np.float32)


class NnetModel(AcousticModel):
    def __init__(self, transitions: TransitionModel, network: Network, counts: np.ndarray) -> None:
        self.transitions, self.network = transitions, network.eval()
        self.set_priors(counts)

    def set_priors(self, counts: np.ndarray) -> None:
        self.counts = counts.astype(np.float64)  # [num_pdfs], the summed training targets
        # Dividing by the tiny prior of a pdf that was never a target would let it win frames by chance.
        self._log_priors = np.where(counts > 0, log_priors_of(counts), -np.log(len(counts))).astype(np.float32)

    @property
    def dim(self) -> int:
        return self.network.dim

    def log_posteriors(self, feats: np.ndarray) -> np.ndarray:
        """float32 [T, num_pdfs]."""
        return np.concatenate([np.empty((0, self.num_pdfs), np.float32), *self._log_posterior_blocks(feats)])

    def loglike_blocks(self, feats: np.ndarray) -> Iterator[np.ndarray]:
        return (block - self._log_priors for block in self._log_posterior_blocks(feats))

    def _log_posterior_blocks(self, feats: np.ndarray) -> Iterator[np.ndarray]:
        feats = self.checked(feats)
        if not len(feats):
            return
        network = self.network
        # A recurrent network sees chunks as it did in training. To the others, their width makes no difference.
        width = network.chunk_width if network.recurrent else min(len(feats), _BLOCK_FRAMES)
        padded = torch.from_numpy(network.pad(feats, width)).to(network.mean.device)
        remaining = len(feats)
        for chunks in network.chunks_of(padded, width)[::width].split(max(1, _BLOCK_FRAMES // width)):
            if not network.recurrent:
                chunks = chunks[:, : network.left + remaining + network.right]
            with torch.inference_mode():
                block = torch.log_softmax(network(chunks).flatten(0, 1)[:remaining], dim=1)
            remaining -= len(block)
            yield block.cpu().numpy()

    def describe(self) -> dict[str, Any]:
        network = self.network
        return {
            "family": "nnet",
            "network type": network.options.network_type,
            "layers": network.options.num_layers,
            **({"front-end layers": network.options.front_end_layers} if network.front_end else {}),
            "hidden dimension": network.options.hidden_dim,
            "left context": network.left,
            "right context": network.right,
            "parameters": sum(parameter.numel() for parameter in network.parameters()),
        }

    def write(self, writer: TokenWriter) -> None:
        version = _VERSION if self.network.front_end else 1
        write_header(writer, "<TorchNnet>", version)
        writer.token("<Type>", self.network.options.network_type, "<Dim>")
        writer.integer(self.dim)
        for token, name in _sizes(version).items():
            writer.token(token)
            writer.integer(getattr(self.network.options, name))
        writer.token("<Counts>")
        writer.vector(self.counts)
        write_tensors(writer, self.network.state_dict())
        writer.token("</TorchNnet>")

    @classmethod
    def read(cls, reader: TokenReader, transitions: TransitionModel) -> Self:
        version = read_header(reader, "<TorchNnet>", _VERSION)
        reader.expect("<Type>")
        kind = reader.token()
        reader.expect("<Dim>")
        dim = reader.integer()
        sizes = {}
        for token, name in _sizes(version).items():
            reader.expect(token)
            sizes[name] = reader.integer()
        reader.expect("<Counts>")
        counts = reader.vector()
        if len(counts) != transitions.num_pdfs:
            raise reader.error(f"the network has {len(counts)} pdfs and the transition model {transitions.num_pdfs}")
        if not 1 <= dim <= 1_000_000 or not np.all(np.isfinite(counts) & (counts >= 0)):
            raise reader.error("the network's dimension or prior counts are damaged")
        try:
            options = NetworkOptions(network_type=kind, **sizes)
        except InputError as error:
            raise reader.error(f"the network's shape is damaged: {error}") from None
        with torch.device("meta"):  # shapes only: nothing is allocated until the file has supplied it
            network = Network(options, dim, len(counts))
        network.load_state_dict(read_tensors(reader, network.state_dict()), assign=True)
        reader.expect("</TorchNnet>")
        return cls(transitions, network, counts)
