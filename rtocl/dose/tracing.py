"""Ray tracing from the source through the CT, to water-equivalent depth."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import inlined, kernel
from rtocl._runtime.threads import in_parts
from rtocl.dose.beams import Beam, Source
from rtocl.patient.grid import Grid, Image

RAY_MM = 2.0
_LONGEST_STEP_MM = 1.25


class Medium(NamedTuple):
    """A CT, and the stopping power for each of its values, read as unsigned."""

    ct: Image
    table: Floats


@dataclass(frozen=True, eq=False)
class DepthMap:
    """Water-equivalent depth in mm on a fan of rays, indexed [plane, Y, X]. `origin` is in the beam's-eye view."""

    origin: Floats
    spacing: Floats
    values: Floats

    def at(self, view: Floats) -> Floats:
        """Interpolate at points given in the beam's-eye view."""
        out = np.empty(len(view))
        in_parts(_interpolate, len(view), self.values, self.origin, self.spacing, view, out, least=20_000)
        return out

    @property
    def planes_mm(self) -> Floats:
        """The distance of each plane past the isocentre."""
        return self.origin[2] + self.spacing[2] * np.arange(len(self.values))


def trace(
    medium: Medium,
    beam: Beam,
    source_mm: Source,
    around: Floats,
    *,
    margin_mm: float = 0.0,
    plane_mm: float = 2.0,
    through_mm: float = 0.0,
    ray_mm: float = RAY_MM,
) -> DepthMap:
    """Trace through the whole image the rays around some (X, Y) points. One plane lies at `through_mm`."""
    grid = medium.ct.grid
    ends = [grid.axis(axis)[[0, -1]] + np.array([-0.5, 0.5]) * grid.spacing_mm[axis] for axis in range(3)]
    depths = beam.view(np.array(np.meshgrid(*ends)).reshape(3, -1).T, source_mm)[:, 2]
    spacing, anchor = np.array([ray_mm, ray_mm, plane_mm]), np.array([0, 0, through_mm])
    lower = np.array([around[:, 0].min() - margin_mm, around[:, 1].min() - margin_mm, depths.min() - 4 * plane_mm])
    upper = np.array([around[:, 0].max() + margin_mm, around[:, 1].max() + margin_mm, depths.max() + 4 * plane_mm])
    origin = anchor + np.floor((lower - anchor) / spacing) * spacing
    size = np.ceil((upper - origin) / spacing).astype(int) + 2
    values = np.empty(size[::-1], dtype=np.float32)
    # In voxels from the image's corner. The nudge keeps a ray along a face between voxels on one side of it.
    centre, axes = grid.coordinates(beam.isocentre_mm) + 0.5003, beam.axes / grid.spacing_mm
    geometry = centre, axes, np.array(source_mm, dtype=float), origin, spacing, math.ceil(plane_mm / _LONGEST_STEP_MM)
    in_parts(_integrate, size[1], medium.ct.values.view(np.uint16), medium.table, *geometry, values)
    return DepthMap(origin, spacing, values)


def voxels_in_view(
    grid: Grid, voxels: Ints, beam: Beam, source_mm: Source, around: Floats, margin_mm: float
) -> tuple[Ints, Floats]:
    """Which of the ascending voxels lie within a margin of the box around some (X, Y) points, and their view."""
    corner, steps = beam.axes @ np.subtract(grid.origin_mm, beam.isocentre_mm), beam.axes * grid.spacing_mm
    box = np.array([around.min(axis=0) - margin_mm, around.max(axis=0) + margin_mm])
    return _in_view(voxels, np.array(grid.size), corner, steps, np.array(source_mm, dtype=float), box)


@kernel
def _in_view(
    voxels: Ints, size: Ints, corner: Floats, steps: Floats, source: Floats, box: Floats
) -> tuple[Ints, Floats]:
    kept, view, count = np.empty_like(voxels), np.empty((len(voxels), 3), dtype=np.float32), 0
    row_start, j, k = -size[0], 0, 0
    for place in range(len(voxels)):
        voxel = voxels[place]
        if not row_start <= voxel < row_start + size[0]:
            k, j = divmod(voxel // size[0], size[1])
            row_start = voxel - voxel % size[0]
        i = voxel - row_start
        z = corner[2] + i * steps[2, 0] + j * steps[2, 1] + k * steps[2, 2]
        x = (corner[0] + i * steps[0, 0] + j * steps[0, 1] + k * steps[0, 2]) * source[0] / (source[0] + z)
        y = (corner[1] + i * steps[1, 0] + j * steps[1, 1] + k * steps[1, 2]) * source[1] / (source[1] + z)
        if box[0, 0] < x < box[1, 0] and box[0, 1] < y < box[1, 1]:
            kept[count], view[count, 0], view[count, 1], view[count, 2] = place, x, y, z
            count += 1
    return kept[:count], view[:count]


@kernel
def _integrate(
    start: int,
    stop: int,
    ct: Ints,
    table: Floats,
    centre: Floats,
    axes: Floats,
    source: Floats,
    origin: Floats,
    spacing: Floats,
    steps: int,
    out: Floats,
) -> None:
    """Rows of rays advance together, each by the voxel that it is in."""
    (nz, ny, nx), (planes, _, rays), flat = ct.shape, out.shape, ct.ravel()
    total, length = np.empty(rays, dtype=np.float32), np.empty(rays, dtype=np.float32)
    voxel, inside = np.empty(rays, dtype=np.uint32), np.empty(rays, dtype=np.float32)
    first, along = np.empty(3, dtype=np.float32), np.empty(3, dtype=np.float32)
    for j in range(start, stop):
        v = origin[1] + j * spacing[1]
        for i in range(rays):
            u = origin[0] + i * spacing[0]
            total[i], length[i] = 0, spacing[2] / steps * np.sqrt(1 + (u / source[0]) ** 2 + (v / source[1]) ** 2)
        for k in range(planes):
            row = out[k, j]
            for i in range(rays):
                row[i] = total[i]
            for step in range(steps):
                t = origin[2] + (k + (step + 0.5) / steps) * spacing[2]
                wide, high = 1 + t / source[0], 1 + t / source[1]
                left, right = 0.0, float(rays)  # the rays that may be within the image
                for axis in range(3):
                    first[axis] = (
                        centre[axis] + origin[0] * wide * axes[0, axis] + v * high * axes[1, axis] + t * axes[2, axis]
                    )
                    along[axis] = spacing[0] * wide * axes[0, axis]
                    slope = along[axis] if abs(along[axis]) > 1e-6 else 1e-6
                    a, b = (-1 - first[axis]) / slope, (ct.shape[2 - axis] + 1 - first[axis]) / slope
                    left, right = max(left, min(a, b)), min(right, max(a, b) + 1)
                if right <= left:
                    continue
                x0, y0, z0, dx, dy, dz = first[0], first[1], first[2], along[0], along[1], along[2]
                for i in range(np.uint32(left), np.uint32(right)):
                    ray = np.float32(np.int32(i))
                    x, y, z = x0 + ray * dx, y0 + ray * dy, z0 + ray * dz
                    within = (min(x, y, z) >= 0) & (x < np.float32(nx)) & (y < np.float32(ny)) & (z < np.float32(nz))
                    voxel[i] = (np.int32(z) * ny + np.int32(y)) * nx + np.int32(x) if within else 0
                    inside[i] = length[i] if within else np.float32(0)
                for i in range(np.uint32(left), np.uint32(right)):
                    voxel[i] = flat[voxel[i]]  # in a loop of its own, so that many reads wait for the memory at once
                for i in range(np.uint32(left), np.uint32(right)):
                    total[i] += inside[i] * table[voxel[i]]


@kernel
def _interpolate(
    start: int, stop: int, values: Floats, origin: Floats, spacing: Floats, view: Floats, out: Floats
) -> None:
    for p in range(start, stop):
        at = min(max((view[p, 2] - origin[2]) / spacing[2], 0), len(values) - 1.001)
        x, y, k = (view[p, 0] - origin[0]) / spacing[0], (view[p, 1] - origin[1]) / spacing[1], int(at)
        before = on_plane(values, k, x, y)
        out[p] = before + (at - k) * (on_plane(values, k + 1, x, y) - before)


@inlined
def on_plane(values: Floats, plane: int, x: float, y: float) -> float:
    """Interpolate in a plane of a fan, holding the outermost values."""
    x, y = min(max(x, 0.0), values.shape[2] - 1.001), min(max(y, 0.0), values.shape[1] - 1.001)
    i, j = int(x), int(y)
    low = values[plane, j, i] + (x - i) * (values[plane, j, i + 1] - values[plane, j, i])
    high = values[plane, j + 1, i] + (x - i) * (values[plane, j + 1, i + 1] - values[plane, j + 1, i])
    return low + (y - j) * (high - low)


@inlined
def mix(a: Any, b: Any, share: np.float32) -> Any:
    return a + share * (b - a)
