"""Ray tracing from the source through the CT, to water-equivalent depth."""

from dataclasses import dataclass

import numpy as np

from rtocl._arrays import Floats, Ints
from rtocl._jit import kernel, parallel_kernel, prange
from rtocl.dose.beams import Beam
from rtocl.patient.grid import Image
from rtocl.patient.patient import Patient

_RAY_SPACING_MM = 2.0
_STEP_MM = 1.0


@dataclass(frozen=True)
class Calibration:
    """A piecewise linear map from Hounsfield units to stopping power relative to water, constant beyond its ends."""

    name: str
    hu: tuple[float, ...]
    stopping_power: tuple[float, ...]

    def apply(self, patient: Patient) -> Image:
        """Stopping powers within the body. Everything outside it, the couch too, counts as vacuum."""
        body = patient.structure("Body")
        lower, upper = body.bounds_mm
        ct = patient.ct.cropped(lower - 1, upper + 1)
        lowest = int(np.floor(self.hu[0]))
        table = np.interp(np.arange(lowest, self.hu[-1] + 1), self.hu, self.stopping_power).astype(np.float32)
        values = np.stack([table.take(plane.astype(np.int32) - lowest, mode="clip") for plane in ct.values])
        values *= body.mask(ct.grid)
        return Image(ct.grid, values)


# Air, fat, water, muscle, soft bone and dense bone: the usual shape of a stoichiometric curve, for no real scanner.
GENERIC_CALIBRATION = Calibration(
    "generic", (-1000, -100, 0, 50, 120, 1500, 3071), (0.001, 0.94, 1.0, 1.045, 1.085, 1.72, 2.45)
)


@dataclass(frozen=True, eq=False)
class DepthMap:
    """Water-equivalent depth in mm on a fan of rays, indexed [Y, X, depth from the source]."""

    origin: Floats
    spacing: Floats
    values: Floats

    def at(self, view: Floats) -> Floats:
        """Interpolate at points given in the beam's-eye view."""
        return _interpolate(self.values, (view - self.origin) / self.spacing)

    @property
    def depths_mm(self) -> Floats:
        """The distance from the source of each plane of the fan."""
        return self.origin[2] + self.spacing[2] * np.arange(self.values.shape[2])


def trace(stopping_power: Image, beam: Beam, source_mm: float, lower_mm: Floats, upper_mm: Floats) -> DepthMap:
    """Trace the rays that cross the isocentre's plane between two (X, Y) corners, through the whole image."""
    grid = stopping_power.grid
    ends = [grid.axis(dimension)[[0, -1]] for dimension in range(3)]
    depths = beam.view(np.array(np.meshgrid(*ends)).reshape(3, -1).T, source_mm)[:, 2]
    reach = max(grid.spacing_mm) + 5
    spacing = np.array([_RAY_SPACING_MM, _RAY_SPACING_MM, _STEP_MM])
    origin = np.floor(np.r_[lower_mm, depths.min() - reach] / spacing) * spacing
    size = np.ceil((np.r_[upper_mm, depths.max() + reach] - origin) / spacing).astype(int) + 1
    source = grid.coordinates(np.asarray(beam.isocentre_mm) - source_mm * beam.axes[2])
    values = _integrate(stopping_power.values, source, beam.axes / grid.spacing_mm, source_mm, origin, spacing, size)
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
    values: Floats, source: Floats, axes: Floats, source_mm: float, origin: Floats, spacing: Floats, size: Ints
) -> Floats:
    nz, ny, nx = values.shape
    out = np.empty((size[1], size[0], size[2]), dtype=np.float32)
    for j in prange(size[1]):
        for i in range(size[0]):
            u, v = (origin[0] + i * spacing[0]) / source_mm, (origin[1] + j * spacing[1]) / source_mm
            dx = u * axes[0, 0] + v * axes[1, 0] + axes[2, 0]
            dy = u * axes[0, 1] + v * axes[1, 1] + axes[2, 1]
            dz = u * axes[0, 2] + v * axes[1, 2] + axes[2, 2]
            length = spacing[2] * np.sqrt(1 + u * u + v * v)
            total = 0.0
            for k in range(size[2]):
                out[j, i, k] = total
                t = origin[2] + (k + 0.5) * spacing[2]
                x, y, z = source[0] + t * dx, source[1] + t * dy, source[2] + t * dz
                if -0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5:
                    total += length * _trilinear(values, z, y, x)
    return out


@parallel_kernel
def _interpolate(values: Floats, index: Floats) -> Floats:
    out = np.empty(len(index))
    for p in prange(len(index)):
        out[p] = _trilinear(values, index[p, 1], index[p, 0], index[p, 2])
    return out
