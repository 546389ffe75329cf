"""Compiled kernels on disk, for many jobs on different machines to share.

numba numbers a function's cached files through one index, so two jobs that compile at once, for different CPUs or
argument types, can take the same number and later load each other's code. It also fails on a damaged file or a full
disk, and misses an edit to a callee in another file. Here each compilation has an index of its own, named after all
that decides its code, so whoever writes it writes the same.
"""

import hashlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys


@cache
def _source_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _names(code: CodeType) -> list[str]:
    """The globals and attributes that a function and those inside it mention."""
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]


def _ingredients(function: Callable[..., Any], seen: set[Any]) -> Iterator[str]:
    """The function's file, and the constants and callees that compilation freezes into it, with theirs."""
    seen.add(function)
    yield _source_digest(function.__code__.co_filename)
    names = _names(function.__code__)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    package = function.__module__.partition(".")[0]
    modules = [value for value in values if isinstance(value, ModuleType) and value.__name__.startswith(package)]
    for value in values + [vars(module)[name] for module in modules for name in names if name in vars(module)]:
        if isinstance(value, np.ndarray | np.generic):
            yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
        elif isinstance(value, int | float | str | bytes | tuple | np.dtype):
            yield repr(value)
        elif inspect.isfunction(callee := inspect.unwrap(value)) and callee not in seen:
            yield from _ingredients(callee, seen)


def _directories(source: Path) -> list[Path]:
    """Each is searched, so a read-only install may come with its kernels. The first that can takes a new one."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [source.parent / "__pycache__", *([Path(home, "kaldi_subspace")] if os.path.isabs(home) else [])]


class KernelCache(NullCache):
    """The two methods that numba calls before and after it compiles a function for some argument types."""

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        self._function = function
        self._flags = {name: sorted(value) if isinstance(value, set) else value for name, value in flags.items()}
        # Now, since an upgrade may replace the files while this process still runs the old code.
        _source_digest(function.__code__.co_filename)

    def _files(self, signature: Any, codegen: Any) -> Iterator[tuple[Path, Any]]:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT), self._flags
        key = versions, settings, codegen.magic_tuple(), signature, list(_ingredients(self._function, set()))
        source, digest = Path(self._function.__code__.co_filename), hashlib.sha256(repr(key).encode()).hexdigest()
        name = f"{source.stem}.{self._function.__name__}.{digest[:24]}"
        for directory in _directories(source):
            yield directory, IndexDataCacheFile(str(directory), name, digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for _, file in self._files(signature, context.codegen()):
            try:
                stored = file.load("kernel")
            except Exception:  # a damaged file can raise anything. It is compiled and written anew
                continue
            if stored is not None:
                rtsys.initialize(context)  # the rest of the compiler, which is slow to set up, is not needed
                return CompileResult._rebuild(context, *stored)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses in this process
            return
        for directory, file in self._files(signature, compiled.codegen):
            with suppress(OSError):
                directory.mkdir(parents=True, exist_ok=True)
                file.flush()
                file.save("kernel", compiled._reduce())
                return
