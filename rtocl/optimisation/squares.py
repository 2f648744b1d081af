"""The squared terms of the objective, in one pass over the rows of the matrix that have any."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl._runtime.threads import in_threads
from rtocl.dose.linear import LinearDose

_ENTRIES_IN_A_PART = 400_000


class Squares:
    """`sum(w * (Dx)^2)`. Each row is read once from memory, for its dose and at once for the gradient."""

    def __init__(self, matrix: LinearDose, weights: Floats) -> None:
        self._matrix, self._weights, rows = matrix, weights, np.flatnonzero(weights)
        self.entries = int(np.diff(matrix.values.indptr)[rows].sum())
        self._parts = [rows[part] for part in _parts(matrix.values, rows)]

    def half_gradient(self, x: Floats) -> Floats:
        """D' W D x, in the precision of x."""
        return self._sum(_half_gradient, x.dtype, x)

    def diagonal(self) -> Floats:
        """Of D' W D."""
        return self._sum(_diagonal, float)

    def _sum(self, function: Callable[..., None], dtype: DTypeLike, *x: Floats) -> Floats:
        sums = np.zeros((len(self._parts), self._matrix.variables), dtype=dtype)
        given = *self._matrix.arrays, self._weights, *x
        in_threads([partial(function, rows, *given, out) for rows, out in zip(self._parts, sums, strict=True)])
        return np.asarray(sums.sum(axis=0))


def _parts(matrix: sparse.csr_array, rows: Ints) -> list[Ints]:
    """The positions in `rows`, in parts of equally many entries."""
    entries = np.cumsum(np.r_[0, np.diff(matrix.indptr)[rows]])
    parts = int(np.clip(entries[-1] // _ENTRIES_IN_A_PART, 1, 16))
    return np.split(np.arange(len(rows)), np.searchsorted(entries[1:], np.arange(1, parts) * (entries[-1] // parts)))


@kernel
def _half_gradient(
    rows: Ints, pointers: Ints, indices: Ints, values: Floats, weights: Floats, x: Floats, out: Floats
) -> None:
    for row in rows:
        first, last, dose = np.uint32(pointers[row]), np.uint32(pointers[row + 1]), x.dtype.type(0)
        for at in range(first, last):
            dose += values[at] * x[np.uint32(indices[at])]
        dose *= x.dtype.type(weights[row])
        for at in range(first, last):
            out[np.uint32(indices[at])] += dose * values[at]


@kernel
def _diagonal(rows: Ints, pointers: Ints, indices: Ints, values: Floats, weights: Floats, out: Floats) -> None:
    for row in rows:
        for at in range(np.uint32(pointers[row]), np.uint32(pointers[row + 1])):
            out[np.uint32(indices[at])] += weights[row] * values[at] * values[at]
