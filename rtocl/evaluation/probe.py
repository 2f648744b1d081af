"""Trilinear interpolation at fixed points, and its transpose."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl._runtime.threads import in_parts
from rtocl.patient.grid import Grid


@dataclass(frozen=True, eq=False)
class Probe:
    """A linear map from values on a grid to values at points. Points beyond the outer voxels read zero."""

    grid: Grid
    corner: Ints  # the lowest voxel of each point's cell, or -1 outside the grid
    fraction: Floats  # (x, y, z) within the cell

    @classmethod
    def at(cls, grid: Grid, points_mm: Floats) -> "Probe":
        frame = np.array([grid.origin_mm, grid.spacing_mm], dtype=float)
        return cls(grid, *_locate(np.ascontiguousarray(points_mm, dtype=float), frame, np.array(grid.size)))

    def __len__(self) -> int:
        return len(self.corner)

    def __getitem__(self, points: Ints | Bools) -> "Probe":
        return Probe(self.grid, self.corner[points], self.fraction[points])

    @property
    def places_mm(self) -> Floats:
        """Of the points within the grid."""
        return self.grid.centres(np.maximum(self.corner, 0)) + self.fraction * self.grid.spacing_mm

    @property
    def _strides(self) -> Ints:
        nx, ny, _ = self.grid.size
        return np.array([1, nx, nx * ny]) * (np.array(self.grid.size) > 1)

    def read(self, values: Floats) -> Floats:
        """Interpolate at every point."""
        out, flat = np.empty(len(self)), np.ascontiguousarray(values, dtype=float).ravel()
        in_parts(_read, len(self), flat, self.corner, self.fraction, self._strides, out, least=100_000)
        return out

    def variances(self, values: Floats, of_positions: Floats) -> Floats:
        """Of the values around each point, from the variances of position along (x, y, z), in voxels squared."""
        flat = np.ascontiguousarray(values, dtype=float).ravel()
        return _variances(flat, self.corner, self.fraction, self._strides, of_positions)

    def spread(self, weights: Floats) -> Floats:
        """The voxel weights `w` for which `w @ values == weights @ read(values)`."""
        return _spread(weights, self.corner, self.fraction, self._strides, self.grid.voxels)

    def nearest_voxel(self) -> Ints:
        return np.where(self.corner < 0, -1, self.corner + (self.fraction > 0.5) @ self._strides)

    def peaks(self, values: Floats, floor: float) -> Ints:
        """The point of highest value around each voxel, highest first, leaving out those not above a floor."""
        points = np.flatnonzero(values > floor)
        points = points[np.argsort(-values[points])]
        return points[np.sort(np.unique(self[points].nearest_voxel(), return_index=True)[1])]

    def matrix(self) -> sparse.csr_array:
        """The map as a matrix of points by voxels."""
        return sparse.csr_array(_entries(self.corner, self.fraction, self._strides), (len(self), self.grid.voxels))


@kernel
def _locate(points: Floats, frame: Floats, size: Ints) -> tuple[Ints, Floats]:
    corner = np.empty(len(points), dtype=np.int32)
    fraction = np.empty((len(points), 3), dtype=np.float32)
    for p in range(len(points)):
        voxel, outside = 0, False
        for axis in range(2, -1, -1):
            position = (points[p, axis] - frame[0, axis]) / frame[1, axis]
            outside |= position < -0.5001 or position > size[axis] - 0.4999
            position = min(max(position, 0.0), size[axis] - 1.0)
            cell = max(min(int(position), size[axis] - 2), 0)
            fraction[p, axis] = position - cell
            voxel = voxel * size[axis] + cell
        corner[p] = -1 if outside else voxel
    return corner, fraction


@kernel
def _read(start: int, stop: int, values: Floats, corner: Ints, fraction: Floats, strides: Ints, out: Floats) -> None:
    sx, sy, sz = np.uint64(strides[0]), np.uint64(strides[1]), np.uint64(strides[2])
    for p in range(np.uint64(start), np.uint64(stop)):
        if corner[p] < 0:
            out[p] = 0.0
            continue
        c, fx, fy, fz = np.uint64(corner[p]), fraction[p, 0], fraction[p, 1], fraction[p, 2]
        v00 = values[c] + fx * (values[c + sx] - values[c])
        v01 = values[c + sy] + fx * (values[c + sy + sx] - values[c + sy])
        v10 = values[c + sz] + fx * (values[c + sz + sx] - values[c + sz])
        v11 = values[c + sz + sy] + fx * (values[c + sz + sy + sx] - values[c + sz + sy])
        low, high = v00 + fy * (v01 - v00), v10 + fy * (v11 - v10)
        out[p] = low + fz * (high - low)


@kernel
def _variances(values: Floats, corner: Ints, fraction: Floats, strides: Ints, of_positions: Floats) -> Floats:
    out = np.zeros(len(corner))
    for p in range(len(corner)):
        for axis in range(3 if corner[p] >= 0 else 0):
            a, b, slope = (axis + 1) % 3, (axis + 2) % 3, 0.0
            for i in range(4):
                weight = (fraction[p, a] if i & 1 else 1 - fraction[p, a]) * (
                    fraction[p, b] if i & 2 else 1 - fraction[p, b]
                )
                voxel = corner[p] + strides[a] * (i & 1) + strides[b] * (i >> 1)
                slope += weight * (values[voxel + strides[axis]] - values[voxel])
            out[p] += of_positions[p, axis] * slope * slope
    return out


@kernel
def _spread(weights: Floats, corner: Ints, fraction: Floats, strides: Ints, voxels: int) -> Floats:
    out = np.zeros(voxels)
    for p in range(len(corner)):
        if corner[p] >= 0 and weights[p] != 0:
            fx, fy, fz = fraction[p, 0], fraction[p, 1], fraction[p, 2]
            for i in range(4):
                weight = weights[p] * (fy if i & 1 else 1.0 - fy) * (fz if i & 2 else 1.0 - fz)
                voxel = corner[p] + strides[1] * (i & 1) + strides[2] * (i >> 1)
                out[np.uint64(voxel)] += weight * (1.0 - fx)
                out[np.uint64(voxel + strides[0])] += weight * fx
    return out


@kernel
def _entries(corner: Ints, fraction: Floats, strides: Ints) -> tuple[Floats, Ints, Ints]:
    weights, voxels = np.empty(8 * len(corner)), np.empty(8 * len(corner), dtype=np.int32)
    pointers, used = np.zeros(len(corner) + 1, dtype=np.int32), 0
    for p in range(len(corner)):
        for i in range(8 if corner[p] >= 0 else 0):
            weight, voxel = 1.0, corner[p]
            for axis in range(3):
                weight *= fraction[p, axis] if i >> axis & 1 else 1.0 - fraction[p, axis]
                voxel += strides[axis] * (i >> axis & 1)
            weights[used], voxels[used] = weight, voxel
            used += weight != 0
        pointers[p + 1] = used
    return weights[:used], voxels[:used], pointers
