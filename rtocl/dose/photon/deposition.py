"""The dose of each photon beamlet in each voxel.

The energy that the photons release along a ray is carried on in four parts: two of electrons and two of scattered
photons. Each part is absorbed at its own rate in water-equivalent depth d, which gives the build-up:

    d(amount)/dd = rate * (exp(-attenuation * d) - amount)

Each spreads sideways as a Gaussian, in proportion to the true distance z that its energy has come:

    d(reach)/dz = 1 - rate * density * reach

In lung the reach grows, so that the penumbra widens and narrow fields lose dose. Behind lung it falls back over a few
millimetres, so that the dose builds up again.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from rtocl._arrays import Floats, Ints
from rtocl._jit import kernel, parallel_kernel, prange
from rtocl.dose.assembly import Block, buffers, with_room
from rtocl.dose.photon.beamlets import SOURCE_MM, PhotonField
from rtocl.dose.tracing import trace
from rtocl.patient.grid import Grid, Image

# Fitted to a collapsed-cone calculation with 6 MV kernels; docs/dose.md says to which fields. The shares are scaled so
# that a 10 x 10 cm field, with water at 100 cm, gives 1 Gy at its maximum.
_ATTENUATION_PER_MM = 0.00453
_SHARE = np.array([0.7119, 0.3010, 0.3615, 0.1264], dtype=np.float32)
_RATE_PER_MM = np.array([0.2140, 0.2395, 0.00603, 0.0347], dtype=np.float32)
_SIGMA_PER_REACH = np.array([0.200, 0.959, 0.2907, 2.32], dtype=np.float32)
_AT_THE_SKIN = np.array([0.3, 0.3, 0, 0.229], dtype=np.float32)
_PARTS = 4
# The source's size gives a penumbra of 5 mm at half its height.
_SOURCE_SIGMA_MM = 2.1

_FURTHEST_MM = 120.0
# Scatter is faint and wide. Entries below this dose per mm^2 of beamlet are summed over a square of beamlets about
# this wide, and given to one near its middle. That is exact where the fluence is even.
_FAINT = 3e-5
_SQUARE_MM = 30.0
_NEGLIGIBLE = 1e-4
_VOXELS_IN_A_JOB = 8192

_CDF_STEP, _CDF_END = 1 / 64, 5.0
_CDF = ndtr(np.arange(-_CDF_END, _CDF_END + 2 * _CDF_STEP, _CDF_STEP)).astype(np.float32)


def field_jobs(field: PhotonField, medium: Image, grid: Grid, voxels: Ints) -> list[Callable[[], Block]]:
    voxel_mm, width = float(np.mean(grid.spacing_mm)), field.width_mm
    lower, upper = field.cells.min(axis=0) * width, field.cells.max(axis=0) * width
    view = field.beam.view(grid.centres(voxels), SOURCE_MM)
    near = np.all((view[:, :2] > lower - _FURTHEST_MM) & (view[:, :2] < upper + _FURTHEST_MM), axis=1)
    if not near.any():
        return []
    voxels, view = voxels[near], view[near]
    # The rays lie where they would for any other choice of voxels, so that a voxel's dose does not depend on that.
    depth = trace(medium, field.beam, SOURCE_MM, view, plane_mm=min(voxel_mm, 2.5), ray_mm=min(0.8 * voxel_mm, 4.0))
    carried = _carry(depth.values, depth.spacing[2])
    index = ((view - depth.origin) / depth.spacing).astype(np.float32)
    scale = 1 + view[:, 2:] / SOURCE_MM[0]
    places = np.hstack([(view[:, :2] - lower) / width, scale]).astype(np.float32)
    blur = _SOURCE_SIGMA_MM**2 + voxel_mm**2 / 12
    shared = (carried, field.numbers, width, blur, max(round(_SQUARE_MM / width / 2 - 0.5), 0), _FAINT * width**2)

    def block(part: slice) -> Block:
        return Block(voxels[part], *_rows(index[part], places[part], *shared))

    return [partial(block, slice(at, at + _VOXELS_IN_A_JOB)) for at in range(0, len(voxels), _VOXELS_IN_A_JOB)]


@parallel_kernel
def _carry(water: Floats, plane_mm: float) -> Floats:
    """For [plane, Y, X], the amount of each part and then its reach."""
    planes, ny, nx = water.shape
    out = np.empty((planes, ny, nx, 2 * _PARTS), dtype=np.float32)
    for j in prange(ny):
        for k in range(planes):
            for i in range(nx):
                if k == 0 or water[k, j, i] == 0:
                    for c in range(_PARTS):
                        out[k, j, i, c], out[k, j, i, _PARTS + c] = _AT_THE_SKIN[c], 0
                    continue
                step = water[k, j, i] - water[k - 1, j, i]
                released = math.exp(-_ATTENUATION_PER_MM * (water[k, j, i] - step / 2))
                for c in range(_PARTS):
                    t = _RATE_PER_MM[c] * step
                    mean = 1 / (1 + t / 2 + t * t / 12)  # of exp(-t) over the step, by Padé's approximation
                    left = 1 - t * mean
                    out[k, j, i, c] = left * out[k - 1, j, i, c] + (1 - left) * released
                    out[k, j, i, _PARTS + c] = left * out[k - 1, j, i, _PARTS + c] + mean * plane_mm
    return out


@kernel
def _rows(
    index: Floats, places: Floats, carried: Floats, numbers: Ints, width: float, blur: float, half: int, faint: float
) -> tuple[Ints, Ints, Floats]:
    """`places` has each voxel's X and Y in beamlets, and the beam's magnification there."""
    ny, nx = numbers.shape
    ends = np.empty(len(index), dtype=np.int64)
    columns, values = buffers(len(index) * 32)
    here = np.empty(2 * _PARTS, dtype=np.float32)
    across, along = np.empty((_PARTS, nx), dtype=np.float32), np.empty((_PARTS, ny), dtype=np.float32)
    doses, used, side = np.empty((ny, nx), dtype=np.float32), 0, 2 * half + 1
    for v in range(len(index)):
        _read(carried, index[v, 0], index[v, 1], index[v, 2], here)
        x, y, scale = places[v, 0], places[v, 1], places[v, 2]
        for c in range(_PARTS):
            step = width * scale / np.sqrt((_SIGMA_PER_REACH[c] * here[_PARTS + c]) ** 2 + blur)
            _shares(x, step, 1.0, across[c])
            _shares(y, step, _SHARE[c] * here[c] / scale**2, along[c])
        for j in range(ny):
            a, b, c, d = along[0, j], along[1, j], along[2, j], along[3, j]
            for i in range(nx):
                doses[j, i] = a * across[0, i] + b * across[1, i] + c * across[2, i] + d * across[3, i]
        if used + nx * ny > len(columns):
            columns, values = with_room(columns, values, used, nx * ny)
        # The squares are centred on the voxel, so that no beamlet stands in for its neighbours everywhere.
        for middle_j in range((int(np.rint(y)) + half) % side - half, ny + half, side):
            for middle_i in range((int(np.rint(x)) + half) % side - half, nx + half, side):
                total, chosen, nearest = np.float32(0), 0, side
                for j in range(max(middle_j - half, 0), min(middle_j + half + 1, ny)):
                    for i in range(max(middle_i - half, 0), min(middle_i + half + 1, nx)):
                        if numbers[j, i] < 0:
                            continue
                        if doses[j, i] >= faint:
                            columns[used], values[used] = numbers[j, i], doses[j, i]
                            used += 1
                            continue
                        total += doses[j, i]
                        distance = abs(i - middle_i) + abs(j - middle_j)
                        if distance < nearest:
                            chosen, nearest = numbers[j, i], distance
                if total > _NEGLIGIBLE:
                    columns[used], values[used] = chosen, total
                    used += 1
        ends[v] = used
    return ends, columns[:used], values[:used]


@kernel
def _read(carried: Floats, x: float, y: float, z: float, out: Floats) -> None:
    planes, ny, nx, _ = carried.shape
    x, y, z = min(max(x, 0), nx - 1.001), min(max(y, 0), ny - 1.001), min(max(z, 0), planes - 1.001)
    i, j, k = int(x), int(y), int(z)
    out[:] = 0
    for corner in range(8):
        di, dj, dk = corner & 1, corner >> 1 & 1, corner >> 2
        weight = np.float32(abs((1 - di - x + i) * (1 - dj - y + j) * (1 - dk - z + k)))
        for c in range(2 * _PARTS):
            out[c] += weight * carried[k + dk, j + dj, i + di, c]


@kernel
def _shares(centre: float, step: float, total: float, out: Floats) -> None:
    """The part of a Gaussian in each beamlet of a row. `step` is a beamlet's width in sigmas."""
    below = np.float32(0)
    for i in range(-1, len(out)):
        at = (min(max((i + 0.5 - centre) * step, -_CDF_END), _CDF_END) + _CDF_END) / _CDF_STEP
        above = _CDF[int(at)] + (at - int(at)) * (_CDF[int(at) + 1] - _CDF[int(at)])
        if i >= 0:
            out[i] = total * (above - below)
        below = above
