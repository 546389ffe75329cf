"""Named tensors in Kaldi's token format."""

from collections.abc import Mapping

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.nnet.backend import Tensor, torch


def write_tensors(writer: TokenWriter, tensors: Mapping[str, Tensor]) -> None:
    for name, tensor in tensors.items():
        values = tensor.detach().cpu().numpy()
        writer.token(f"<{name}>")
        if values.ndim == 2:
            writer.matrix(values)
        else:
            writer.vector(values.reshape(-1))


def read_tensors(reader: TokenReader, like: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Read tensors with the names and shapes of `like`."""
    tensors = {}
    for name, tensor in like.items():
        reader.expect(f"<{name}>")
        values = reader.matrix() if tensor.ndim == 2 else reader.vector()
        if values.shape != (expected := tuple(tensor.shape) or (1,)):
            raise reader.error(f"{name} has shape {values.shape}, where the network needs {expected}")
        if not np.isfinite(values).all():
            raise reader.error(f"{name} holds NaN or infinity")
        tensors[name] = torch.tensor(values, dtype=torch.float32).reshape(tensor.shape)
    return tensors
