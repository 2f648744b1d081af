"""The shape of a structure between two of its contours: where a blend of their signed distances is positive."""

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.arrays import Bools, Floats
from rtocl._runtime.jit import kernel
from rtocl.patient.scanlines import edges

# Distances count up to this many gaps between slices. So a wide step stays a step, halfway between them.
_REACH = 1.5


def counterpart(outline: BaseGeometry, neighbour: BaseGeometry) -> BaseGeometry:
    """What an outline turns into. A part of it that ends keeps its shape, and a part that starts is not yet there."""
    if shapely.get_num_geometries(outline) == shapely.get_num_geometries(neighbour) == 1:
        return neighbour if outline.intersects(neighbour) else outline
    own, others = shapely.get_parts(outline), shapely.get_parts(neighbour)
    return shapely.union_all([*others[shapely.intersects(others, outline)], *own[~shapely.intersects(own, neighbour)]])


def depth_within(points: Floats, outline: BaseGeometry, z_mm: float, target: BaseGeometry, target_mm: float) -> Floats:
    """About how far inside the shape each point lies, at its own height. Negative outside."""
    reach, along = _REACH * abs(target_mm - z_mm), (points[:, 2] - z_mm) / (target_mm - z_mm)
    sides = edges(outline), edges(target)
    here, there = (_inside(points, each) for each in sides)
    # Only where the two differ does the distance matter.
    depth, changing = np.where(here, reach, -reach), here != there
    first, last = (np.minimum(_distance(points[changing], *each.astype(np.float32)), reach) for each in sides)
    depth[changing] = np.where(here[changing], 1, -1) * (first - along[changing] * (first + last))
    return depth


@kernel
def _inside(points: Floats, sides: Floats) -> Bools:
    """Quick where points in a row share their y."""
    out, xs, count = np.zeros(len(points), dtype=np.bool_), np.empty(sides.shape[1]), 0
    for p in range(len(points)):
        if p == 0 or points[p, 1] != points[p - 1, 1]:
            y, count = points[p, 1], 0
            for e in range(sides.shape[1]):
                if (y < sides[1, e]) != (y < sides[3, e]):
                    xs[count] = sides[0, e] + (y - sides[1, e]) * (sides[2, e] - sides[0, e]) / (
                        sides[3, e] - sides[1, e]
                    )
                    count += 1
        for k in range(count):
            out[p] ^= xs[k] < points[p, 0]
    return out


@kernel
def _distance(points: Floats, x0: Floats, y0: Floats, x1: Floats, y1: Floats) -> Floats:
    out, own = np.empty(len(points)), np.empty((3, len(x0)), dtype=np.float32)
    dx, dy, inverse = own[0], own[1], own[2]
    for e in range(len(x0)):
        dx[e], dy[e] = x1[e] - x0[e], y1[e] - y0[e]
        inverse[e] = np.float32(1) / (dx[e] * dx[e] + dy[e] * dy[e] + np.float32(1e-12))
    for p in range(len(points)):
        px, py, nearest = np.float32(points[p, 0]), np.float32(points[p, 1]), np.float32(1e30)
        for e in range(len(x0)):
            x, y = px - x0[e], py - y0[e]
            along = min(max((x * dx[e] + y * dy[e]) * inverse[e], np.float32(0)), np.float32(1))
            x, y = x - along * dx[e], y - along * dy[e]
            nearest = min(nearest, x * x + y * y)
        out[p] = np.sqrt(nearest)
    return out
