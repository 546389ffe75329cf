"""Subspace acoustic models and enhanced soft targets for Kaldi recipes.

The public API is the names in `__all__`, and the sparse solvers that `docs/api.md` lists. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kaldi_subspace.errors import InputError

if TYPE_CHECKING:
    from kaldi_subspace.io.lattice import CompactLattice, Lattice
    from kaldi_subspace.io.objects import read_object, write_object
    from kaldi_subspace.io.posterior import Posterior
    from kaldi_subspace.io.tables import open_table, read_table, write_table
    from kaldi_subspace.io.wave import Wave
    from kaldi_subspace.steps.model_files import load_model

__version__ = "0.1.0"

__all__ = [
    "CompactLattice",
    "InputError",
    "Lattice",
    "Posterior",
    "Wave",
    "load_model",
    "open_table",
    "read_object",
    "read_table",
    "write_object",
    "write_table",
]

# Imported on first use, so that `--help` loads neither numpy nor numba.
_HOMES = {
    "CompactLattice": "io.lattice",
    "Lattice": "io.lattice",
    "Posterior": "io.posterior",
    "Wave": "io.wave",
    "load_model": "steps.model_files",
    "open_table": "io.tables",
    "read_object": "io.objects",
    "read_table": "io.tables",
    "write_object": "io.objects",
    "write_table": "io.tables",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
