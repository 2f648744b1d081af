"""The numba options shared by every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])

prange: Callable[..., range] = numba.prange


def kernel(function: _F) -> _F:
    """Compile a function that runs on one core."""
    return cast(_F, numba.njit(cache=True, fastmath=True, error_model="numpy")(function))


def parallel_kernel(function: _F) -> _F:
    """Compile a function whose `prange` loops run on all cores."""
    return cast(_F, numba.njit(cache=True, fastmath=True, error_model="numpy", parallel=True)(function))
