"""Compiled kernels, and running them on all cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

from rtocl import _progress

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")

prange: Callable[..., range] = numba.prange


def kernel(function: _F) -> _F:
    """Compile a function that runs on one core."""
    return cast(_F, numba.njit(cache=True, fastmath=True, error_model="numpy", nogil=True)(function))


def parallel_kernel(function: _F) -> _F:
    """Compile a function whose `prange` loops run on all cores."""
    return cast(_F, numba.njit(cache=True, fastmath=True, error_model="numpy", parallel=True)(function))


def in_threads(jobs: Sequence[Callable[[], _T]], stage: str | None = None) -> list[_T]:
    """The results of jobs that release the interpreter's lock. With a stage, their progress is reported."""
    pool = ThreadPoolExecutor(numba.get_num_threads())
    try:
        results: list[_T] = []
        for future in [pool.submit(job) for job in jobs]:
            if stage:
                _progress.report(stage, len(results) / len(jobs))
            results.append(future.result())
        return results
    finally:
        pool.shutdown(cancel_futures=True)
