"""The shape of a structure between two of its contours: where a blend of their signed distances is positive."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._arrays import Floats
from rtocl._jit import parallel_kernel, prange
from rtocl.patient.structure import edges

# Distances count up to this many gaps between slices. So a wide step stays a step, halfway between them.
_REACH = 1.5


def counterpart(outline: BaseGeometry, neighbour: BaseGeometry) -> BaseGeometry:
    """What an outline turns into. A part of it that ends keeps its shape, and a part that starts is not yet there."""
    own, others = shapely.get_parts(outline), shapely.get_parts(neighbour)
    return shapely.union_all([*others[shapely.intersects(others, outline)], *own[~shapely.intersects(own, neighbour)]])


def depth_within(points: Floats, outline: BaseGeometry, z_mm: float, target: BaseGeometry, target_mm: float) -> Floats:
    """About how far inside the shape each point lies, at its own height. Negative outside."""
    reach, along = _REACH * abs(target_mm - z_mm), (points[:, 2] - z_mm) / (target_mm - z_mm)
    here, there = (
        np.clip(_signed_distance(points, *np.hstack(edges(each.simplify(0.01))).T.copy()), -reach, reach)
        for each in (outline, target)
    )
    return np.asarray(here + along * (there - here))


@parallel_kernel
def _signed_distance(points: Floats, x0: Floats, y0: Floats, x1: Floats, y1: Floats) -> Floats:
    out = np.empty(len(points))
    dx, dy = x1 - x0, y1 - y0
    inverse = 1 / (dx * dx + dy * dy + 1e-30)
    for p in prange(len(points)):
        nearest, crossed = 1e30, 0
        for e in range(len(x0)):
            x, y = points[p, 0] - x0[e], points[p, 1] - y0[e]
            along = min(max((x * dx[e] + y * dy[e]) * inverse[e], 0.0), 1.0)
            nearest = min(nearest, (x - along * dx[e]) ** 2 + (y - along * dy[e]) ** 2)
            crossed += ((y < 0) != (points[p, 1] < y1[e])) & ((x * dy[e] < y * dx[e]) == (dy[e] > 0))
        out[p] = np.sqrt(nearest) if crossed % 2 else -np.sqrt(nearest)
    return out
