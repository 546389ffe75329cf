"""How loops that BLAS cannot do are compiled: cached on disk, and without the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that assume away infinities and NaNs stay off.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Function, **flags: Any) -> Function:
    flags |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **flags)(function))
    except RuntimeError:  # neither the package nor the home directory can hold a cache
        return cast(Function, numba.njit(**flags)(function))


def kernel(function: Function) -> Function:
    """Compile with strict floating-point order."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile arithmetic that may be reordered to use vector instructions."""
    return _compile(function, fastmath=_REORDER)
