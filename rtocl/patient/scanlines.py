"""Where horizontal lines run inside an outline."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.jit import kernel


def edges(outline: BaseGeometry) -> Floats:
    """The rows are the x and y of each edge's start, then of its end."""
    if shapely.get_num_geometries(borders := outline.boundary if not outline.is_empty else outline) <= 1:
        points = shapely.get_coordinates(borders)
        return np.vstack([points[:-1].T, points[1:].T]).copy()
    points, ring = shapely.get_coordinates(shapely.get_parts(borders), return_index=True)
    return np.vstack([points[:-1].T, points[1:].T])[:, ring[1:] == ring[:-1]].copy()


def crossings(outline: BaseGeometry, ys: Floats) -> tuple[Ints, Floats, Floats]:
    """For ascending lines, each interval's line index, start and end."""
    sides, ys = edges(outline), np.ascontiguousarray(ys, dtype=float)
    return _crossings(sides, ys, *ys.searchsorted(sides[1::2]))


def fill(outline: BaseGeometry, xs: Floats, ys: Floats) -> Bools:
    """Which points of a lattice lie inside an outline, indexed [y, x]."""
    lines, starts, ends = crossings(outline, ys)
    _fill(
        lines, np.searchsorted(xs, starts), np.searchsorted(xs, ends), out := np.zeros((len(ys), len(xs)), dtype=bool)
    )
    return out


@kernel
def _crossings(sides: Floats, ys: Floats, at_start: Ints, at_end: Ints) -> tuple[Ints, Floats, Floats]:
    # Half-open edges count a line through a vertex once, so every line has an even number of crossings.
    ends = np.zeros(len(ys) + 1, dtype=np.int64)
    for e in range(len(at_start)):
        for line in range(min(at_start[e], at_end[e]), max(at_start[e], at_end[e])):
            ends[line + 1] += 1
    starts = np.cumsum(ends)
    cursor, xs, lines = starts.copy(), np.empty(starts[-1]), np.empty(starts[-1], dtype=np.int64)
    for e in range(len(at_start)):
        for line in range(min(at_start[e], at_end[e]), max(at_start[e], at_end[e])):
            x = sides[0, e] + (ys[line] - sides[1, e]) * (sides[2, e] - sides[0, e]) / (sides[3, e] - sides[1, e])
            at = cursor[line]
            lines[at], cursor[line] = line, at + 1
            while at > starts[line] and xs[at - 1] > x:
                xs[at], at = xs[at - 1], at - 1
            xs[at] = x
    return lines[::2].copy(), xs[::2].copy(), xs[1::2].copy()


@kernel
def _fill(lines: Ints, first: Ints, last: Ints, out: Bools) -> None:
    for k in range(len(lines)):
        for i in range(first[k], last[k]):
            out[lines[k], i] = True
