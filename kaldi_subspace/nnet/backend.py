"""The one import of PyTorch, which is an optional extra."""

from kaldi_subspace.errors import InputError

try:
    import torch
    from torch import Tensor, nn
except ImportError as error:
    raise InputError(f"networks need PyTorch ({error}): pip install 'kaldi_subspace[nnet]'") from None

__all__ = ["Tensor", "nn", "open_device", "torch"]


def open_device(name: str, num_threads: int | None = None) -> torch.device:
    """The device that `--device` names, once it has proved usable."""
    if num_threads is not None:
        torch.set_num_threads(num_threads)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # each kind of device fails in its own way
        raise InputError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from None
    return device
