"""The kernels of `views` that run at every step: from fluences through the table of factors to the dose, and back."""

from typing import Any

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import inlined, inner, kernel
from rtocl._runtime.vectors import LANES, load, spread, store, total
from rtocl.dose.photon.transport import bilinear

# A voxel's entry is its eight factors, and then its place among the nodes, all as whole numbers of these steps.
ENTRY, FACTOR_STEPS, PLACE_STEPS = LANES + 2, 16384, 128
_FRACTIONS = np.arange(PLACE_STEPS, dtype=np.float32) / PLACE_STEPS
# So many nodes of a row are blurred together. A row has two more, or all rows would meet in the same part of the cache.
STRIP, _ROWS_IN_CACHE = 8, 48


@inlined
def shaped(steps: Floats, rows: Ints, factors: Floats) -> Floats:
    """The steps of a fluence times these factors, which are indexed [new row, node]. `rows` has each one's old row."""
    out = np.empty(factors.shape, dtype=np.float32)
    for j in range(len(rows)):
        fluence, before = 0.0, 0.0
        for i in range(factors.shape[1]):
            fluence += steps[rows[j], i]
            out[j, i], before = fluence * factors[j, i] - before, fluence * factors[j, i]
    return out


@inlined
def add_unshaped(by_shaped: Floats, rows: Ints, factors: Floats, out: Floats) -> None:
    """The gradient by the steps, from that by the `shaped` ones."""
    for j in range(len(rows)):
        total, after = 0.0, 0.0
        for i in range(factors.shape[1] - 1, -1, -1):
            total, after = total + factors[j, i] * (by_shaped[j, i] - after), by_shaped[j, i]
            out[rows[j], i] += total


@kernel
def forward(
    start: int, stop: int, steps: Floats, rows: Ints, profile: Floats, across: Floats, along: Floats, table: Ints,
    views: Ints, chosen: Ints,
) -> Floats:  # fmt: skip
    row, out = across.shape[1], np.zeros(len(chosen), dtype=np.float32)
    images = np.zeros((len(along), row), dtype=np.float32)
    for view in range(start, stop):
        own = table[views[view]]
        _blur(along, np.dot(shaped(steps[view], rows, profile), across), images)
        for i in range(len(chosen)):
            first, at, x, y = _entry(own, chosen[i], row)
            out[i] += total(load(own, first) * bilinear(images, at, LANES, row, x, y))
    return out


@kernel
def backward(
    start: int, stop: int, out: Floats, rows: Ints, profile: Floats, across: Floats, along: Floats, table: Ints,
    views: Ints, chosen: Ints, slopes: Floats,
) -> None:  # fmt: skip
    row = across.shape[1]
    images, half = np.empty((along.shape[1], row), dtype=np.float32), np.zeros((len(along), row), dtype=np.float32)
    for view in range(start, stop):
        own = table[views[view]]
        for at in range(0, images.size, LANES):
            store(images, at, spread(0))
        for i in range(len(chosen)):
            first, at, x, y = _entry(own, chosen[i], row)
            amount = load(own, first) * slopes[i]
            for line, part in ((at, amount - amount * y), (at + row, amount * y)):
                store(images, line, load(images, line) + part - part * x)
                store(images, line + LANES, load(images, line + LANES) + part * x)
        _blur(along, images, half)
        add_unshaped(np.dot(half, across.T), rows, profile, out[view])


@inner
def _entry(table: Ints, voxel: int, row: int) -> tuple[int, Any, np.float32, np.float32]:
    """Where a voxel's factors are, where the lowest corner of its cell is in the images, and its fractions."""
    first = voxel * ENTRY
    x, y = np.int64(table[np.uint64(first + LANES)]), np.int64(table[np.uint64(first + LANES + 1)])
    at = y // PLACE_STEPS * row + x // PLACE_STEPS * LANES
    return first, at, _FRACTIONS[x & (PLACE_STEPS - 1)], _FRACTIONS[y & (PLACE_STEPS - 1)]


@inner
def _blur(weights: Floats, images: Floats, out: Floats) -> None:
    """Each row of `out` is a sum of the rows of `images`, by weights [row of out, row of images, width]."""
    rows, row = images.shape
    for strip in range(0, row - 2 * LANES, STRIP * LANES):
        for first in range(0, rows, _ROWS_IN_CACHE):
            for j in range(len(out)):
                a = b = c = d = e = f = g = h = spread(0)
                for k in range(first, min(first + _ROWS_IN_CACHE, rows)):
                    weight, at = load(weights, (j * rows + k) * LANES), k * row + strip
                    a, b = a + weight * load(images, at), b + weight * load(images, at + LANES)
                    c, d = c + weight * load(images, at + 2 * LANES), d + weight * load(images, at + 3 * LANES)
                    e, f = e + weight * load(images, at + 4 * LANES), f + weight * load(images, at + 5 * LANES)
                    g, h = g + weight * load(images, at + 6 * LANES), h + weight * load(images, at + 7 * LANES)
                at = j * row + strip
                for own in (a, b, c, d, e, f, g, h):
                    store(out, at, own + load(out, at) if first else own)
                    at += LANES
