"""How loops that BLAS cannot do are compiled: cached on disk, and without the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from kaldi_subspace.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that assume away infinities and NaNs stay off.
REORDER = ("arcp", "contract", "nsz", "reassoc")


def _compile(function: Function, **flags: Any) -> Function:
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**flags)(function)
    dispatcher._cache = KernelCache(function, flags)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile with strict floating-point order."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile arithmetic that may be reordered to use vector instructions."""
    return _compile(function, fastmath=set(REORDER))


def inner_kernel(function: Function) -> Function:
    """As `vector_kernel`, for one that only other kernels call. It is inlined, and can allocate nothing."""
    return _compile(function, fastmath=set(REORDER), no_cpython_wrapper=True, forceinline=True, _nrt=False)
