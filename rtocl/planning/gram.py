"""The Gram matrix D' W D of a deposition matrix, from dense blocks of neighbouring voxels."""

import numpy as np
from scipy.linalg import blas

from rtocl._arrays import Floats, Ints
from rtocl._jit import kernel
from rtocl.dose.matrix import DoseMatrix

# Voxels in a cube this wide see mostly the same beamlets, so their rows are dense enough for BLAS.
_BLOCK_MM = 40.0


def gram(matrix: DoseMatrix, weights: Floats) -> Floats:
    """The lower triangle, in float32: it only shapes Newton steps, and gradients stay exact."""
    voxels = np.flatnonzero(weights)
    cube = np.floor(matrix.grid.centres(voxels) / _BLOCK_MM) @ [1, 1e3, 1e6]
    order = np.argsort(cube, kind="stable")
    values = matrix.values
    out = np.zeros((matrix.beamlets, matrix.beamlets), dtype=np.float32)
    for rows in np.split(voxels[order], np.flatnonzero(np.diff(cube[order])) + 1):
        columns, block = _gather(values.indptr, values.indices, values.data, rows, weights, matrix.beamlets)
        if len(columns):
            _scatter(out, columns, blas.ssyrk(1.0, block.T).T)
    return out


@kernel
def _gather(
    pointers: Ints, indices: Ints, values: Floats, rows: Ints, weights: Floats, beamlets: int
) -> tuple[Ints, Floats]:
    place = np.zeros(beamlets, dtype=np.int64)
    for row in rows:
        for at in range(pointers[row], pointers[row + 1]):
            place[indices[at]] = 1
    columns = np.flatnonzero(place)
    for j in range(len(columns)):
        place[columns[j]] = j
    block = np.zeros((len(rows), len(columns)), dtype=np.float32)
    for i, row in enumerate(rows):
        root = np.sqrt(weights[row])
        for at in range(pointers[row], pointers[row + 1]):
            block[i, place[indices[at]]] = root * values[at]
    return columns, block


@kernel
def _scatter(out: Floats, columns: Ints, block: Floats) -> None:
    for i in range(len(columns)):
        target, source = out[columns[i]], block[i]
        for j in range(i + 1):
            target[np.uint64(columns[j])] += source[j]


@kernel
def scaled_block(lower: Floats, chosen: Ints, scale: Floats) -> Floats:
    """The lower triangle of `S G[chosen, chosen] S` for a diagonal S; `chosen` ascends."""
    out = np.empty((len(chosen), len(chosen)), dtype=np.float32)
    for i in range(len(chosen)):
        source = lower[chosen[i]]
        for j in range(i + 1):
            out[i, j] = source[np.uint64(chosen[j])] * scale[i] * scale[j]
    return out
