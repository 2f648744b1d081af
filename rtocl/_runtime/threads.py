"""Running kernels on all cores.

One pool of sleeping threads serves all of them. numba's own threads would spin between calls, against those of BLAS.
`NUMBA_NUM_THREADS` sets their number. Work is cut in the same way for any number, so results do not depend on it.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

from rtocl._runtime import progress

_T = TypeVar("_T")
_PARTS = 16
_within = threading.local()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_threads(jobs: Sequence[Callable[[], _T]], stage: str | None = None) -> list[_T]:
    """The results of jobs that release the interpreter's lock. With a stage, their progress is reported."""
    results: dict[int, _T] = {}
    left, nested = deque(enumerate(jobs)), getattr(_within, "job", False)

    def work() -> None:
        before, _within.job = getattr(_within, "job", False), True
        try:
            while True:
                try:
                    number, job = left.popleft()
                except IndexError:
                    return
                if stage:
                    progress.report(stage, len(results) / len(jobs))
                results[number] = job()
        finally:
            _within.job = before
            left.clear()

    helpers = 0 if nested else min(numba.config.NUMBA_NUM_THREADS, len(jobs)) - 1  # type: ignore[attr-defined]
    futures: list[Future[None]] = [_pool().submit(copy_context().run, work) for _ in range(helpers)]
    try:
        work()
    finally:
        wait(futures)
    for future in futures:
        future.result()
    return [results[number] for number in range(len(jobs))]


def in_parts(kernel: Callable[..., _T], count: int, *arguments: Any, least: int = 1) -> list[_T]:
    """Call `kernel(start, stop, *arguments)` over `range(count)`, in parts of at least so many."""
    parts = max(min(_PARTS, count // least), 1)
    ends = [count * part // parts for part in range(parts + 1)]
    return in_threads([partial(kernel, start, stop, *arguments) for start, stop in pairwise(ends)])


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context for small products. Idle BLAS threads spin, against our own and against other programs."""
    return _blas().limit(limits=1, user_api="blas")
