"""Rows of the deposition matrix in dense blocks, for a gradient that is several times faster than a sparse one.

The voxels of a small cube see mostly the same beamlets. So their weights are fetched once for the cube, and each
voxel's dose is a plain dot product. Entries have 16 bits, relative to the largest of their row, which moves a dose by
under a mGy. Only changes of dose are computed so, and no verdict rests on them.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl._runtime.threads import in_parts, in_threads
from rtocl._runtime.vectors import LANES, fetch_ahead, load, spread, store, total
from rtocl.dose.linear import LinearDose

_LEVELS, _CUBE = 65535, 8
_ENTRIES_IN_A_PART = 1_000_000


class Blocks:
    def __init__(self, matrix: LinearDose) -> None:
        voxels = np.flatnonzero(np.diff(matrix.values.indptr))
        z, y, x = np.unravel_index(voxels, matrix.grid.shape)
        cubes = np.ravel_multi_index((z // 2, y // 2, x // 2), matrix.grid.shape)
        order = np.argsort(cubes, kind="stable")
        rows, (_, firsts, block) = voxels[order], np.unique(cubes[order], return_index=True, return_inverse=True)
        firsts, widths = np.r_[firsts, len(rows)], np.zeros(len(firsts), dtype=np.int64)
        shared = (rows, firsts, *matrix.arrays, matrix.variables)
        in_parts(_count, len(widths), *shared, widths, least=100)
        widths += -widths % LANES  # filled up with zeros, for beamlet 0
        column_starts, row_starts = np.r_[0, np.cumsum(widths)], np.r_[0, np.cumsum(widths[block])]
        columns, levels = np.zeros(column_starts[-1], dtype=np.int32), np.empty(row_starts[-1], dtype=np.uint16)
        steps = np.empty(len(rows), dtype=np.float32)
        self._arrays = (column_starts, columns, row_starts, levels, steps)
        in_parts(_fill, len(widths), *shared, *self._arrays, least=100)
        self._block, self._place = block, np.full(matrix.grid.voxels, -1)
        self._place[rows] = np.arange(len(rows))

    def of(self, voxels: Ints) -> "BlockRows":
        """Voxels that no beamlet reaches may be among them."""
        own = np.flatnonzero(self._place[voxels] >= 0)
        own = own[np.argsort(self._place[voxels[own]])]
        work = np.cumsum(np.r_[0, np.diff(self._arrays[2])[places := self._place[voxels[own]]]])
        count = int(np.clip(work[-1] // _ENTRIES_IN_A_PART, 1, 8))
        parts = np.split(np.arange(len(own)), np.searchsorted(work[1:], np.arange(1, count) * (work[-1] // count)))
        arguments = [(places[part], self._block[places[part]], own[part], *self._arrays) for part in parts]
        return BlockRows(arguments, len(voxels))


@dataclass(frozen=True, eq=False)
class BlockRows:
    """Some rows A of the matrix."""

    parts: list[tuple[Any, ...]]
    count: int

    def times(self, x: Floats) -> Floats:
        """Ax."""
        out, x = np.zeros(self.count), x.astype(np.float32)
        in_threads([partial(_forward, x, out, *part) for part in self.parts])
        return out

    def transposed_times(self, slopes: Floats, beamlets: int, *, squared: bool = False) -> Floats:
        """A's, or the same with each entry of A squared."""
        sums = in_threads([partial(_backward, slopes, beamlets, squared, *part) for part in self.parts])
        return np.asarray(np.sum(sums, axis=0))


@kernel
def _count(
    start: int,
    stop: int,
    rows: Ints,
    firsts: Ints,
    pointers: Ints,
    indices: Ints,
    values: Floats,
    beamlets: int,
    widths: Ints,
) -> None:
    seen = np.full(beamlets, -1, dtype=np.int32)
    for block in range(start, stop):
        width = 0
        for i in range(firsts[block], firsts[block + 1]):
            for at in range(np.uint32(pointers[rows[i]]), np.uint32(pointers[rows[i] + 1])):
                width += seen[np.uint32(indices[at])] != block
                seen[np.uint32(indices[at])] = block
        widths[block] = width


@kernel
def _fill(
    start: int, stop: int, rows: Ints, firsts: Ints, pointers: Ints, indices: Ints, values: Floats, beamlets: int,
    column_starts: Ints, columns: Ints, row_starts: Ints, levels: Ints, steps: Floats,
) -> None:  # fmt: skip
    seen, place = np.full(beamlets, -1, dtype=np.int32), np.empty(beamlets, dtype=np.uint32)
    line = np.empty(beamlets + LANES, dtype=np.float32)
    for block in range(start, stop):
        width, used = column_starts[block + 1] - column_starts[block], 0
        for i in range(firsts[block], firsts[block + 1]):
            for j in range(width):
                line[j] = 0
            largest = np.float32(1e-30)
            for at in range(np.uint32(pointers[rows[i]]), np.uint32(pointers[rows[i] + 1])):
                beamlet = np.uint32(indices[at])
                if seen[beamlet] != block:
                    seen[beamlet], place[beamlet], columns[column_starts[block] + used] = block, used, beamlet
                    used += 1
                line[place[beamlet]] += values[at]
                largest = max(largest, line[place[beamlet]])
            steps[i], own = largest / _LEVELS, levels[row_starts[i] : row_starts[i + 1]]
            factor = np.float32(_LEVELS - 0.1) / largest
            for j in range(width):
                own[j] = np.uint16(line[j] * factor + np.float32(0.5))


@kernel
def _forward(
    x: Floats, out: Floats, places: Ints, blocks: Ints, positions: Ints,
    column_starts: Ints, columns: Ints, row_starts: Ints, levels: Ints, steps: Floats,
) -> None:  # fmt: skip
    """Four rows at a time share each load of the weights. The last row of a cube stands in for missing ones."""
    fetched, i = np.empty(len(x) + LANES, dtype=np.float32), 0
    while i < len(places):
        first, last = column_starts[blocks[i]], i
        width = column_starts[blocks[i] + 1] - first
        while last + 1 < len(places) and blocks[last + 1] == blocks[i]:
            last += 1
        for j in range(np.uint64(width)):
            fetched[j] = x[np.uint32(columns[np.uint64(first) + j])]
        for k in range(i, last + 1, 4):
            rows = k, min(k + 1, last), min(k + 2, last), min(k + 3, last)
            p, q = row_starts[places[rows[0]]], row_starts[places[rows[1]]]
            r, s = row_starts[places[rows[2]]], row_starts[places[rows[3]]]
            a = b = c = d = spread(0)
            for j in range(0, width, LANES):
                own = load(fetched, j)
                fetch_ahead(levels, p + _CUBE * width + 4 * j)
                a, b = a + own * load(levels, p + j), b + own * load(levels, q + j)
                c, d = c + own * load(levels, r + j), d + own * load(levels, s + j)
            doses = total(a), total(b), total(c), total(d)
            for n in range(4):
                out[positions[rows[n]]] = doses[n] * steps[places[rows[n]]]
        i = last + 1


@kernel
def _backward(
    slopes: Floats, beamlets: int, squared: bool, places: Ints, blocks: Ints, positions: Ints,
    column_starts: Ints, columns: Ints, row_starts: Ints, levels: Ints, steps: Floats,
) -> Floats:  # fmt: skip
    """The rows of a cube that have a slope are added four at a time, as in `_forward`."""
    out, sums, i = np.zeros(beamlets), np.empty(beamlets + LANES, dtype=np.float32), 0
    starts, factors = np.empty(_CUBE + 3, dtype=np.int64), np.empty(_CUBE + 3, dtype=np.float32)
    while i < len(places):
        block, count = blocks[i], 0
        while i < len(places) and blocks[i] == block:
            step, slope = np.float64(steps[places[i]]), slopes[positions[i]]
            starts[count], factors[count] = row_starts[places[i]], slope * step * (step if squared else 1.0)
            count += slope != 0
            i += 1
        if not count:
            continue
        for k in range(count, count + 3):
            starts[k], factors[k] = starts[0], 0
        first, width = column_starts[block], column_starts[block + 1] - column_starts[block]
        for k in range(0, count, 4):
            p, q, r, s = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
            e, f, g, h = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
            for j in range(0, width, LANES):
                a, b, c, d = load(levels, p + j), load(levels, q + j), load(levels, r + j), load(levels, s + j)
                fetch_ahead(levels, p + _CUBE * width + 4 * j)
                if squared:
                    a, b, c, d = a * a, b * b, c * c, d * d
                store(sums, j, (load(sums, j) if k else spread(0)) + e * a + f * b + g * c + h * d)
        for j in range(np.uint64(width)):
            out[np.uint32(columns[np.uint64(first) + j])] += sums[j]
    return out
