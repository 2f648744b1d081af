"""Dense float32 algebra on our own threads. SciPy's wrappers of BLAS hold the interpreter's lock, and copy blocks."""

import ctypes
from functools import cache, partial
from threading import Event
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import in_threads, one_blas_thread

_PANEL = 192


@cache
def _routine(name: str) -> Any:
    library = "scipy.linalg.cython_lapack" if name == "spotrf" else "scipy.linalg.cython_blas"
    return ctypes.CFUNCTYPE(None)(get_cython_function_address(library, name))


def _call(name: str, *arguments: bytes | int | float | np.ndarray) -> None:
    """As Fortran does: each by its address. So a C array is seen transposed."""

    def address(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        if isinstance(value, bytes):
            return ctypes.c_char_p(value)
        return ctypes.byref(ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int(value))

    _routine(name)(*map(address, arguments))


def _check(matrix: Floats) -> None:
    if matrix.dtype != np.float32 or not matrix.flags.c_contiguous:
        raise TypeError("BLAS needs a contiguous float32 matrix")


def lower_products(matrix: Floats) -> Floats:
    """A'A. Only its lower triangle is set."""
    _check(matrix)
    (rows, count), out = matrix.shape, np.empty((matrix.shape[1],) * 2, dtype=np.float32)
    if count:
        _call("ssyrk", b"U", b"N", count, rows, 1.0, matrix, count, 0.0, out, count)
    return out


def factorise(lower: Floats) -> bool:
    """Replace the lower triangle of a matrix by its Cholesky factor. False if it is not positive definite.

    It is the left-looking method by panels of columns (Golub and Van Loan, Matrix Computations, 4th edition, section
    4.2.9). A panel takes the earlier ones as they get ready, so that the threads seldom wait.
    """
    _check(lower)
    n, failures = len(lower), list[int]()
    ready = {first: Event() for first in range(0, n, _PANEL)}

    def panel(j: int) -> None:
        width, own, status = min(_PANEL, n - j), lower[j:, j:], np.zeros(1, dtype=np.intc)
        try:
            for k in range(0, j, _PANEL):
                ready[k].wait()
                if failures:
                    return
                _call("sgemm", b"T", b"N", width, n - j, _PANEL, -1.0, lower[j:, k:], n, lower[j:, k:], n, 1.0, own, n)
            _call("spotrf", b"U", width, own, n, status)
            if status[0]:
                failures.append(j)
            elif j + width < n:
                _call("strsm", b"L", b"U", b"T", b"N", width, n - j - width, 1.0, own, n, own[width:], n)
        finally:
            ready[j].set()

    with one_blas_thread():
        in_threads([partial(panel, first) for first in ready])
    return not failures
