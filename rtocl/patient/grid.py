"""The one geometry: DICOM patient millimetres, arrays indexed [z, y, x], every axis ascending."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtocl._runtime.arrays import Floats, Ints

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Grid:
    """A regular lattice of voxel centres, in DICOM patient coordinates. Arrays on it are indexed [z, y, x].

    Args:
        origin_mm: The (x, y, z) of the first voxel's centre.
        spacing_mm: The steps along x, y and z, all above 0.
        size: The number of voxels along x, y and z.

    Example:
        >>> rtocl.Grid((0, 0, 0), (5, 5, 5), (40, 30, 20)).shape
        (20, 30, 40)
    """

    origin_mm: Triple
    spacing_mm: Triple
    size: tuple[int, int, int]

    @classmethod
    def covering(cls, lower_mm: ArrayLike, upper_mm: ArrayLike, spacing_mm: float) -> "Grid":
        """The smallest grid on multiples of the spacing whose outer voxel centres enclose a box."""
        first = np.floor(np.asarray(lower_mm) / spacing_mm)
        last = np.ceil(np.asarray(upper_mm) / spacing_mm)
        size = (last - first + 1).astype(int)
        return cls(tuple((first * spacing_mm).tolist()), (float(spacing_mm),) * 3, tuple(size.tolist()))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of an array on this grid."""
        return self.size[::-1]

    @property
    def voxels(self) -> int:
        return self.size[0] * self.size[1] * self.size[2]

    def axis(self, dimension: int) -> Floats:
        """Coordinates of the voxel centres along x (0), y (1) or z (2)."""
        return self.origin_mm[dimension] + self.spacing_mm[dimension] * np.arange(self.size[dimension], dtype=float)

    def centres(self, voxels: Ints) -> Floats:
        """The (x, y, z) of voxels given by their index in the flattened array."""
        index = np.column_stack(np.unravel_index(voxels, self.shape)[::-1])
        return np.asarray(self.origin_mm) + index * np.asarray(self.spacing_mm)

    def coordinates(self, points_mm: ArrayLike) -> Floats:
        """Fractional (x, y, z) voxel indices of points."""
        return (np.asarray(points_mm, dtype=float) - self.origin_mm) / self.spacing_mm


@dataclass(frozen=True, eq=False)
class Image:
    """Values with their grid: Hounsfield units, stopping powers, or a dose in Gy."""

    grid: Grid
    values: NDArray[Any]

    def __post_init__(self) -> None:
        if self.values.shape != self.grid.shape:
            raise ValueError(f"values of shape {self.values.shape} do not fit a grid of shape {self.grid.shape}")

    def cropped(self, lower_mm: ArrayLike, upper_mm: ArrayLike) -> "Image":
        """The voxels needed to interpolate anywhere in a box."""
        end = np.asarray(self.grid.size) - 1
        first = np.clip(np.floor(self.grid.coordinates(lower_mm)), 0, end).astype(int)
        last = np.clip(np.ceil(self.grid.coordinates(upper_mm)), 0, end).astype(int)
        origin = self.grid.origin_mm + first * np.asarray(self.grid.spacing_mm)
        grid = Grid(tuple(origin.tolist()), self.grid.spacing_mm, tuple((last - first + 1).tolist()))
        window = tuple(slice(a, b + 1) for a, b in zip(first[::-1], last[::-1], strict=True))
        return Image(grid, np.ascontiguousarray(self.values[window]))


def resample(image: Image, grid: Grid, outside: float) -> Floats:
    """Linearly. Beyond the image, values are `outside`."""
    from scipy import ndimage  # slow to import

    steps, start = np.divide(grid.spacing_mm, image.grid.spacing_mm), image.grid.coordinates(grid.origin_mm)
    return np.asarray(
        ndimage.affine_transform(image.values, steps[::-1], start[::-1], grid.shape, np.float32, order=1, cval=outside)
    )
