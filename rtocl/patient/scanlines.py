"""Where horizontal lines run inside outlines. All slices of a structure go through one call of a kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.jit import kernel


class Borders(NamedTuple):
    """The corners of some outlines, ring after ring. Those of outline k start at `firsts[k]`."""

    corners: Floats
    firsts: Ints
    has_edge: Bools  # to the next corner, which the last one of a ring has not

    @classmethod
    def of(cls, outlines: Sequence[BaseGeometry]) -> "Borders":
        parts, owners = shapely.get_parts(np.array(outlines, dtype=object), return_index=True)
        rings, of_part = shapely.get_rings(parts, return_index=True)
        starts = np.r_[0, np.cumsum(shapely.get_num_coordinates(rings), dtype=np.int64)]
        (has_edge := np.ones(starts[-1], dtype=bool))[starts[starts > 0] - 1] = False
        firsts = starts[np.searchsorted(owners[of_part], np.arange(len(outlines) + 1))]
        return cls(shapely.get_coordinates(rings), firsts, has_edge)

    def crossings(self, ys: Floats, outlines: Ints, lines: Ints, marks: Ints) -> tuple[Ints, Floats, Ints]:
        """Where each line's crossings start, their x in ascending order, and the mark of each one's outline.

        Args:
            lines: For each of `outlines`, the start and the stop of the ascending `ys` that are laid over it.
        """
        given = (np.ascontiguousarray(each, dtype=np.int64) for each in (outlines, lines, marks))
        return _crossings(*self, np.ascontiguousarray(ys, dtype=float), *given)

    def fill(self, outlines: Ints, xs: Floats, ys: Floats) -> Bools:
        """Which points of a lattice lie inside each of these outlines, indexed [outline, y, x]."""
        lines = len(ys) * (np.arange(len(outlines))[:, None] + (0, 1))
        starts, crossed, _ = self.crossings(np.tile(ys, len(outlines)), outlines, lines, outlines)
        out = np.zeros((len(outlines), len(ys), len(xs)), dtype=bool)
        _fill(starts, np.searchsorted(xs, crossed), out.reshape(len(outlines) * len(ys), len(xs)))
        return out


def fill(outline: BaseGeometry, xs: Floats, ys: Floats) -> Bools:
    """Which points of a lattice lie inside an outline, indexed [y, x]."""
    return np.asarray(Borders.of([outline]).fill(np.zeros(1, dtype=int), xs, ys)[0])


@kernel
def _crossings(
    corners: Floats, firsts: Ints, has_edge: Bools, ys: Floats, outlines: Ints, lines: Ints, marks: Ints
) -> tuple[Ints, Floats, Ints]:
    """The first pass counts. Half-open edges count a line through a corner once, so each line has an even number."""
    starts, cursor = np.zeros(len(ys) + 1, dtype=np.int64), np.zeros(len(ys) + 1, dtype=np.int64)
    xs, marked = np.empty(0), np.zeros(0, dtype=np.int64)
    for is_placing in (False, True):
        for k in range(len(outlines)):
            above = lines[k, 0]  # the first line that is not below the corner
            for c in range(firsts[outlines[k]], firsts[outlines[k] + 1]):
                before, x1, y1 = above, corners[c, 0], corners[c, 1]
                while above < lines[k, 1] and ys[above] < y1:
                    above += 1
                while above > lines[k, 0] and ys[above - 1] >= y1:
                    above -= 1
                if c == 0 or not has_edge[c - 1]:
                    continue
                for line in range(min(before, above), max(before, above)):
                    at = cursor[line]
                    cursor[line] += 1
                    if is_placing:
                        x0, y0 = corners[c - 1, 0], corners[c - 1, 1]
                        x = x0 + (ys[line] - y0) * (x1 - x0) / (y1 - y0)
                        while at > starts[line] and xs[at - 1] > x:
                            xs[at], marked[at], at = xs[at - 1], marked[at - 1], at - 1
                        xs[at], marked[at] = x, marks[k]
        if not is_placing:
            for line in range(len(ys)):
                starts[line + 1], cursor[line] = starts[line] + cursor[line], starts[line]
            xs, marked = np.empty(starts[-1]), np.zeros(starts[-1], dtype=np.int64)
    return starts, xs, marked


@kernel
def _fill(starts: Ints, columns: Ints, out: Bools) -> None:
    for line in range(len(out)):
        for k in range(starts[line], starts[line + 1], 2):
            for i in range(columns[k], columns[k + 1]):
                out[line, i] = True
