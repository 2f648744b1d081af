"""The Gram matrix D' W D of the beamlets that are wanted, from dense blocks of neighbouring voxels."""

from functools import partial
from threading import Lock

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl._runtime.threads import in_parts, in_threads, one_blas_thread
from rtocl.dose.linear import LinearDose
from rtocl.optimisation.dense import lower_products

# So many neighbouring voxels see mostly the same beamlets, so their rows are dense enough for BLAS.
_BLOCK_MM, _FEWEST_VOXELS = 45.0, 400


class Gram:
    """It is in float32, as it only shapes Newton steps. It grows by the beamlets that are added.

    Attributes:
        slots: For each beamlet, its row in the lower triangle, or -1.
    """

    def __init__(self, matrix: LinearDose, weights: Floats, addition: sparse.csr_array) -> None:
        self._matrix, self._weights, self._addition = matrix, weights, addition
        self._blocks = _split(voxels := np.flatnonzero(weights), matrix.grid.centres(voxels))
        self.slots: Ints = np.full(matrix.variables, -1, dtype=np.int32)
        # Memory is taken only where it is written, so the matrix grows in place.
        self._lower: Floats = np.zeros((matrix.variables,) * 2, dtype=np.float32)

    def add(self, beamlets: Ints) -> None:
        new, known, lower = np.sort(beamlets[self.slots[beamlets] < 0]), int(self.slots.max()) + 1, self._lower
        self.slots[new] = known + np.arange(len(new))
        waiting, adding, turn = dict[int, tuple[Ints, Floats]](), Lock(), 0

        def block(number: int, voxels: Ints) -> None:
            nonlocal turn
            slots, dense = _gather(*self._matrix.arrays, voxels, self._weights, self.slots, known, known + len(new))
            first = np.searchsorted(slots, known)
            waiting[number] = slots, lower_products(dense) if first == 0 else dense[:, first:].T @ dense
            with adding:
                while turn in waiting:  # in their order, so that the sums round alike in every run
                    _scatter(lower, *waiting.pop(turn))
                    turn += 1

        with one_blas_thread():
            in_threads([partial(block, *each) for each in enumerate(self._blocks)])
        extra = self._addition.tocoo()
        rows, columns = (self.slots[each] for each in extra.coords)
        wanted = (rows >= known) & (columns >= 0) & (columns <= rows)
        lower[rows[wanted], columns[wanted]] += extra.data[wanted]

    def scaled_block(self, beamlets: Ints, scale: Floats) -> Floats:
        """The lower triangle of `S G S` for a diagonal S. The beamlets must be in the order of their slots."""
        out = np.zeros((len(beamlets),) * 2, dtype=np.float32)
        in_parts(_pick, len(out), self._lower, self.slots[beamlets], scale.astype(np.float32), out, least=200)
        return out


def _split(voxels: Ints, points: Floats) -> list[Ints]:
    """Halve the voxels along their longest side, again and again."""
    sides = np.ptp(points, axis=0)
    if len(voxels) < 2 * _FEWEST_VOXELS or (sides.max() < _BLOCK_MM and len(voxels) < 10 * _FEWEST_VOXELS):
        return [np.sort(voxels)]
    halves = np.array_split(np.argsort(points[:, sides.argmax()], kind="stable"), 2)
    return [block for half in halves for block in _split(voxels[half], points[half])]


@kernel
def _gather(
    pointers: Ints, indices: Ints, values: Floats, rows: Ints, weights: Floats, slots: Ints, known: int, count: int
) -> tuple[Ints, Floats]:
    """The slots that reach these rows, and the rows' weighted entries for them. None unless one is new."""
    reached = np.zeros(len(slots), dtype=np.int64)
    for row in rows:
        for at in range(np.uint32(pointers[row]), np.uint32(pointers[row + 1])):
            reached[np.uint32(indices[at])] = 1
    beamlet_in, used, found = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64), 0
    for slot in range(count):
        beamlet_in[slot] = -1
    for beamlet in range(len(slots)):
        if reached[beamlet] and slots[beamlet] >= 0:
            beamlet_in[slots[beamlet]] = beamlet
    for slot in range(count):
        used[found] = slot
        found += beamlet_in[slot] >= 0
    used = used[:found]
    if len(used) == 0 or used[-1] < known:
        return used[:0], np.empty((0, 0), dtype=np.float32)
    place, dense = np.empty(len(slots), dtype=np.uint32), np.zeros(len(rows) * len(used) + 1, dtype=np.float32)
    for beamlet in range(len(slots)):
        place[beamlet] = len(used)
    for j in range(len(used)):
        place[beamlet_in[used[j]]] = j
    for i in range(len(rows)):
        # The other beamlets land on the next row's first entry, which is cleared in its turn.
        root, line = np.float32(np.sqrt(weights[rows[i]])), dense[i * len(used) :]
        line[0] = 0
        for at in range(np.uint32(pointers[rows[i]]), np.uint32(pointers[rows[i] + 1])):
            line[place[np.uint32(indices[at])]] += root * values[at]
    return used, dense[:-1].reshape(len(rows), len(used))


@kernel
def _scatter(out: Floats, slots: Ints, products: Floats) -> None:
    first = len(slots) - len(products)
    for i in range(len(products)):
        target, source = out[slots[first + i]], products[i]
        for j in range(first + i + 1):
            target[np.uint64(slots[j])] += source[j]


@kernel
def _pick(start: int, stop: int, lower: Floats, slots: Ints, scale: Floats, out: Floats) -> None:
    for i in range(start, stop):
        source = lower[slots[i]]
        for j in range(i + 1):
            out[i, j] = source[np.uint32(slots[j])] * scale[i] * scale[j]
