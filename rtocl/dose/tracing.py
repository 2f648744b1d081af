"""Ray tracing from the source through the CT, to water-equivalent depth."""

import math
from dataclasses import dataclass

import numpy as np

from rtocl._arrays import Floats, Ints
from rtocl._jit import kernel, parallel_kernel, prange
from rtocl.dose.beams import Beam, Source
from rtocl.patient.grid import Image

RAY_MM = 2.0
_LONGEST_STEP_MM = 1.25


@dataclass(frozen=True, eq=False)
class DepthMap:
    """Water-equivalent depth in mm on a fan of rays, indexed [plane, Y, X]. `origin` is in the beam's-eye view."""

    origin: Floats
    spacing: Floats
    values: Floats

    def at(self, view: Floats) -> Floats:
        """Interpolate at points given in the beam's-eye view."""
        return _interpolate(self.values, (view - self.origin) / self.spacing)

    @property
    def planes_mm(self) -> Floats:
        """The distance of each plane past the isocentre."""
        return self.origin[2] + self.spacing[2] * np.arange(len(self.values))


def trace(
    medium: Image,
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
    grid = medium.grid
    ends = [
        grid.axis(dimension)[[0, -1]] + np.array([-0.5, 0.5]) * grid.spacing_mm[dimension] for dimension in range(3)
    ]
    depths = beam.view(np.array(np.meshgrid(*ends)).reshape(3, -1).T, source_mm)[:, 2]
    spacing, anchor = np.array([ray_mm, ray_mm, plane_mm]), np.array([0, 0, through_mm])
    lower = np.r_[around[:, :2].min(axis=0) - margin_mm, depths.min() - 4 * plane_mm]
    upper = np.r_[around[:, :2].max(axis=0) + margin_mm, depths.max() + 4 * plane_mm]
    origin = anchor + np.floor((lower - anchor) / spacing) * spacing
    size = np.ceil((upper - origin) / spacing).astype(int) + 2
    centre, axes = grid.coordinates(beam.isocentre_mm), beam.axes / grid.spacing_mm
    steps = math.ceil(plane_mm / _LONGEST_STEP_MM)
    values = _integrate(medium.values, centre, axes, np.array(source_mm, dtype=float), origin, spacing, size, steps)
    return DepthMap(origin, spacing, values)


@kernel
def _trilinear(values: Floats, a: float, b: float, c: float) -> float:
    """Interpolate at fractional array indices, holding the outermost values beyond the array."""
    na, nb, nc = values.shape
    a, b, c = min(max(a, 0.0), na - 1.0), min(max(b, 0.0), nb - 1.0), min(max(c, 0.0), nc - 1.0)
    i, j, k = int(a), int(b), int(c)
    i1, j1, k1 = min(i + 1, na - 1), min(j + 1, nb - 1), min(k + 1, nc - 1)
    a, b, c = a - i, b - j, c - k
    v00 = values[i, j, k] + c * (values[i, j, k1] - values[i, j, k])
    v01 = values[i, j1, k] + c * (values[i, j1, k1] - values[i, j1, k])
    v10 = values[i1, j, k] + c * (values[i1, j, k1] - values[i1, j, k])
    v11 = values[i1, j1, k] + c * (values[i1, j1, k1] - values[i1, j1, k])
    low, high = v00 + b * (v01 - v00), v10 + b * (v11 - v10)
    return low + a * (high - low)


@parallel_kernel
def _integrate(
    values: Floats,
    centre: Floats,
    axes: Floats,
    source: Floats,
    origin: Floats,
    spacing: Floats,
    size: Ints,
    steps: int,
) -> Floats:
    nz, ny, nx = values.shape
    out = np.zeros((size[2], size[1], size[0]), dtype=np.float32)
    for j in prange(size[1]):
        v = origin[1] + j * spacing[1]
        for k in range(size[2] - 1):
            for i in range(size[0]):
                u = origin[0] + i * spacing[0]
                total = 0.0
                for step in range(steps):
                    t = origin[2] + (k + (step + 0.5) / steps) * spacing[2]
                    a, b = u * (1 + t / source[0]), v * (1 + t / source[1])
                    x = centre[0] + a * axes[0, 0] + b * axes[1, 0] + t * axes[2, 0]
                    y = centre[1] + a * axes[0, 1] + b * axes[1, 1] + t * axes[2, 1]
                    z = centre[2] + a * axes[0, 2] + b * axes[1, 2] + t * axes[2, 2]
                    if -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5:
                        total += _trilinear(values, z, y, x)
                length = spacing[2] / steps * np.sqrt(1 + (u / source[0]) ** 2 + (v / source[1]) ** 2)
                out[k + 1, j, i] = out[k, j, i] + length * total
    return out


@parallel_kernel
def _interpolate(values: Floats, index: Floats) -> Floats:
    out = np.empty(len(index))
    for p in prange(len(index)):
        out[p] = _trilinear(values, index[p, 2], index[p, 1], index[p, 0])
    return out
