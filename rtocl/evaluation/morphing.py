"""The shape of a structure between two of its contours: where a blend of their signed distances is positive."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl.patient.scanlines import Borders

# Distances count up to this many gaps between slices. So a wide step stays a step, halfway between them.
_REACH = 1.5


def counterpart(outline: BaseGeometry, neighbour: BaseGeometry) -> BaseGeometry:
    """What an outline turns into. A part of it that ends keeps its shape, and a part that starts is not yet there."""
    if shapely.get_num_geometries(outline) == shapely.get_num_geometries(neighbour) == 1:
        return neighbour if outline.intersects(neighbour) else outline
    own, others = shapely.get_parts(outline), shapely.get_parts(neighbour)
    meet = shapely.intersects(others[:, None], own)
    return shapely.multipolygons([*others[meet.any(axis=1)], *own[~meet.any(axis=0)]])


def depth_within(points: Floats, is_here: Bools, borders: Borders, outlines: Ints, heights_mm: Floats) -> Floats:
    """About how far inside the shape lies each point that only one of its two outlines holds. Negative outside.

    Args:
        is_here: Whether that is the first of them.
        outlines: For each point, the one that it starts from and the one that this turns into, as two rows.
        heights_mm: Those of the outlines.
    """
    gaps = heights_mm[1] - heights_mm[0]
    first, last = (np.minimum(_distance(points, each.copy(), *borders), _REACH * np.abs(gaps)) for each in outlines)
    return np.asarray(np.where(is_here, 1, -1) * (first - (points[:, 2] - heights_mm[0]) / gaps * (first + last)))


@kernel
def _distance(points: Floats, outlines: Ints, corners: Floats, firsts: Ints, has_edge: Bools) -> Floats:
    """From each point to its outline. Quick where points in a row share theirs."""
    out, own, count = np.empty(len(points)), np.empty((5, len(corners)), dtype=np.float32), 0
    x0, y0, dx, dy, inverse = own[0], own[1], own[2], own[3], own[4]
    for p in range(len(points)):
        if p == 0 or outlines[p] != outlines[p - 1]:
            count = 0
            for c in range(firsts[outlines[p]], firsts[outlines[p] + 1]):
                if has_edge[c]:
                    x0[count], y0[count] = corners[c, 0], corners[c, 1]
                    dx[count], dy[count] = corners[c + 1, 0] - corners[c, 0], corners[c + 1, 1] - corners[c, 1]
                    inverse[count] = 1 / (dx[count] * dx[count] + dy[count] * dy[count] + 1e-12)
                    count += 1
        px, py, nearest = np.float32(points[p, 0]), np.float32(points[p, 1]), np.float32(1e30)
        for e in range(count):
            x, y = px - x0[e], py - y0[e]
            along = min(max((x * dx[e] + y * dy[e]) * inverse[e], np.float32(0)), np.float32(1))
            x, y = x - along * dx[e], y - along * dy[e]
            nearest = min(nearest, x * x + y * y)
        out[p] = np.sqrt(nearest)
    return out
