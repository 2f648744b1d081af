"""Compiling kernels.

A kernel calls only `inner` and `inlined` functions, which become part of it. A true call could reach any copy of the
function in the process. Those round differently, so the result would depend on what came from the cache.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from rtocl._runtime import progress
from rtocl._runtime.kernel_cache import KernelCache

# A plain 0 has a type of its own, so a part that is called with one, and later with other numbers, is compiled twice.
whole = cast(Callable[[int], int], numba.intp)
_F = TypeVar("_F", bound=Callable[..., Any])


def _compiled(function: _F, **options: Any) -> _F:
    """numba caches beside the source or, where that is read-only, in the user's cache folder."""
    options |= {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # neither can be written
        compiled._cache = KernelCache(function)
    return cast(_F, compiled)


def kernel(function: _F) -> _F:
    """Compile a function that runs on one core, and lets other threads run."""
    return _compiled(function, nogil=True)


def inner(function: _F) -> _F:
    """Compile a function that only kernels call. Its wrapper for Python would take as long to compile as it does."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


def inlined(function: _F) -> _F:
    """Compile a part into its callers before numba counts references to its arrays. Python may call it too."""
    return _compiled(function, inline="always", nogil=True)


def awaits_compiling(function: Any) -> bool:
    """Whether a kernel has a cache, and nothing in it for today's source."""
    return isinstance(cache := getattr(function, "_cache", None), KernelCache) and cache.is_empty()


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        # It hears of every library's kernels, and a generated one has no module.
        if (started.data["dispatcher"].py_func.__module__ or "").startswith("rtocl."):
            progress.remark("Compiling kernels for this computer. They are cached, so later runs are faster.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
