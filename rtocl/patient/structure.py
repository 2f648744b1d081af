"""A structure is a stack of slabs: each an exact polygon, extruded over the thickness of its slice.

For measuring, its area runs smoothly from one contour to the next.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.lazy import cached_property
from rtocl.patient.grid import Grid
from rtocl.patient.monotone import MonotoneCubic
from rtocl.patient.scanlines import Borders

NOTHING = shapely.Polygon()

# Between contours further apart than this, slices were skipped, however the rest of the set is spaced.
_THICKEST_SLICE_MM = 10.5
_COMMON_SLICE_MM = 3.0
_NODES, _SIMPSON = np.linspace(0, 1, 9), np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 24


@dataclass(frozen=True)
class Slab:
    """The outline drawn at `z_mm`, which stands for everything from `lower_mm` to `upper_mm`."""

    z_mm: float
    lower_mm: float
    upper_mm: float
    outline: BaseGeometry

    @property
    def volume_mm3(self) -> float:
        return float(self.outline.area * (self.upper_mm - self.lower_mm))


@dataclass(frozen=True, eq=False)
class Structure:
    """Slabs in ascending z that do not overlap."""

    slabs: tuple[Slab, ...]

    @classmethod
    def of(cls, slabs: Iterable[Slab]) -> "Structure":
        """Sort slabs and drop those without area."""
        return cls(tuple(sorted((slab for slab in slabs if slab.outline.area > 0), key=lambda slab: slab.z_mm)))

    @cached_property
    def joined(self) -> Bools:
        """Whether each slab touches the next."""
        return np.array([abs(b.lower_mm - a.upper_mm) < 1e-3 for a, b in pairwise(self.slabs)], dtype=bool)

    @cached_property
    def heights_mm(self) -> Floats:
        """The rows are each slab's z, its lower end and its upper."""
        return np.reshape([(slab.z_mm, slab.lower_mm, slab.upper_mm) for slab in self.slabs], (-1, 3)).T * 1.0

    @cached_property
    def borders(self) -> Borders:
        return Borders.of([slab.outline for slab in self.slabs])

    @cached_property
    def _areas(self) -> dict[int, Callable[[Floats], Floats]]:
        """The area by height, for each run of slabs that touch, by its first."""
        ends = [0, *(np.flatnonzero(~self.joined) + 1).tolist(), len(self.slabs)]
        return {first: _area_curve(self.slabs[first:stop]) for first, stop in pairwise(ends) if first < stop}

    def area_mm2(self, slabs: Ints, z_mm: Floats) -> Floats:
        """At heights, each within a slab. The slabs ascend."""
        runs = np.split(z_mm, np.searchsorted(slabs, list(self._areas)[1:]))
        return np.concatenate([np.zeros(0), *(area(z) for area, z in zip(self._areas.values(), runs, strict=False))])

    @cached_property
    def halves_mm3(self) -> Floats:
        """For each slab, the volume below its contour and above."""
        z = self.heights_mm[0]
        lengths = (self.heights_mm[1:] - z).T
        nodes = z[:, None, None] + lengths[..., None] * _NODES
        areas = self.area_mm2(np.arange(len(z)).repeat(2 * len(_NODES)), nodes.ravel())
        return np.asarray(areas.reshape(nodes.shape) @ _SIMPSON * np.abs(lengths))

    @property
    def volume_cc(self) -> float:
        return float(self.halves_mm3.sum()) / 1000

    @property
    def length_mm(self) -> float:
        """From the lower end to the upper."""
        return self.slabs[-1].upper_mm - self.slabs[0].lower_mm

    @cached_property
    def bounds_mm(self) -> tuple[Floats, Floats]:
        """The lower and upper (x, y, z) corners of the bounding box."""
        x0, y0, x1, y1 = shapely.total_bounds([slab.outline for slab in self.slabs])
        return np.array([x0, y0, self.slabs[0].lower_mm]), np.array([x1, y1, self.slabs[-1].upper_mm])

    @cached_property
    def centroid_mm(self) -> Floats:
        centres = [(*slab.outline.centroid.coords[0], (slab.lower_mm + slab.upper_mm) / 2) for slab in self.slabs]
        return np.average(centres, axis=0, weights=[slab.volume_mm3 for slab in self.slabs])

    def section(self, z_mm: float) -> BaseGeometry:
        """The outline at a height, empty outside the structure."""
        return next((slab.outline for slab in self.slabs if slab.lower_mm <= z_mm < slab.upper_mm), NOTHING)

    def mask(self, grid: Grid) -> Bools:
        """Which voxel centres lie inside."""
        xs, ys, zs = (grid.axis(dimension) for dimension in range(3))
        owners = np.full(len(zs), -1)
        for slab, (first, last) in reversed(list(enumerate(np.searchsorted(zs, self.heights_mm[1:].T).tolist()))):
            owners[first:last] = slab
        mask = np.zeros(grid.shape, dtype=bool)
        used, places = np.unique(owners[owners >= 0], return_inverse=True)
        mask[owners >= 0] = self.borders.fill(used, xs, ys)[places]
        return mask


def _area_curve(run: Sequence[Slab]) -> Callable[[Floats], Floats]:
    """A monotone cubic through the contours' areas, with a cap of half a slice at each end.

    A cap is flat, unless the area is about to vanish. Then it tapers, to the volume that the slope predicts. Flat caps
    there would make round structures too large.
    """
    z, areas = np.array([slab.z_mm for slab in run]), np.array([slab.outline.area for slab in run])
    if len(run) < 2:
        return lambda at: np.full(len(at), areas[0])
    curve = MonotoneCubic(z, areas)
    gaps, outwards = np.diff(z)[[0, -1]], curve.slopes[[0, -1]] * (-1, 1)
    left = np.minimum(areas[[0, -1]] / np.maximum(-outwards, 1e-9) / gaps, 1)  # in slices, until the area is zero
    below, above = np.where(left < 0.5, 1 / left, 4 * (1 - left)) / gaps

    def area(at: Floats) -> Floats:
        within = np.clip(at, z[0], z[-1])
        return np.asarray(curve(within) * np.maximum(1 - np.maximum(below * (within - at), above * (at - within)), 0))

    return area


def polygons(geometry: BaseGeometry) -> BaseGeometry:
    """The parts of a geometry that have area."""
    if isinstance(geometry, shapely.Polygon) and geometry.area > 0:
        return shapely.multipolygons([geometry])
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.multipolygons(parts[shapely.area(parts) > 0]) if len(parts) else shapely.MultiPolygon()


def outline_of(contours: Sequence[Floats]) -> BaseGeometry:
    """Combine the closed contours of one plane.

    A contour inside another is a hole, and one inside a hole is an island. Contours that merely overlap, or repeat
    each other, are united: even-odd filling would cut their common part out.
    """
    if len(contours) == 1 and len(contours[0]) >= 3 and (only := shapely.Polygon(contours[0])).is_valid:
        return shapely.multipolygons([only])
    shapes = [
        polygons(shapely.make_valid(shapely.Polygon(points), method="structure", keep_collapsed=False))
        for points in contours
        if len(points) >= 3
    ]
    outline = NOTHING
    placed: list[BaseGeometry] = []
    for shape in sorted((shape for shape in shapes if shape.area > 0), key=lambda shape: -shape.area):
        if any(_nearly_within(other, shape) for other in placed if other.area < 1.01 * shape.area):
            continue
        outline = outline.difference(shape) if _nearly_within(shape, outline) else outline.union(shape)
        placed.append(shape)
    return polygons(outline)


def _nearly_within(inner: BaseGeometry, outer: BaseGeometry) -> bool:
    # A hole may graze its parent's border, as contours traced from a mask do.
    return bool(outer.intersects(inner) and outer.intersection(inner).area > 0.99 * inner.area)


def stack(outlines: Mapping[str, Mapping[float, BaseGeometry]], slice_mm: float | None) -> dict[str, Structure]:
    """Give the outlines of a structure set, by name and height, their thickness.

    A slab reaches halfway to the next contour. Where a structure ends or skips slices, it reaches half a slice;
    `gaps.bridge` deals with what was skipped. The contours decide what a slice is, so that a structure has one volume
    with or without its CT. `slice_mm` serves only where no structure of the set is drawn on two slices in a row. If
    none is even drawn on two planes, and `slice_mm` is not given, there is no result.
    """
    planes = {name: np.array(sorted(by_z)) for name, by_z in outlines.items() if by_z}
    gaps = np.concatenate([np.empty(0), *(np.diff(z) for z in planes.values())])
    if len(near := gaps[gaps <= _THICKEST_SLICE_MM]):
        usual = _lower_median(near)
    elif slice_mm or len(gaps):
        usual = slice_mm or _COMMON_SLICE_MM
    else:
        return {}
    structures = {}
    for name, z in planes.items():
        own = np.diff(z)
        local = _gap_of_others([other for key, other in planes.items() if key != name], (z[1:] + z[:-1]) / 2)
        local[local > _THICKEST_SLICE_MM] = np.nan
        typical = _own_slice(own, local, usual)
        # Where no other structure shows the slices, a gap that repeats is a thicker slice.
        repeats = np.isclose(own, np.r_[np.nan, own][:-1], atol=0.1) | np.isclose(own, np.r_[own, np.nan][1:], atol=0.1)
        joined = ((repeats & np.isnan(local)) | (own <= 1.5 * np.fmax(typical, local))) & (own <= _THICKEST_SLICE_MM)
        below, above = np.r_[np.nan, np.where(joined, own, np.nan)], np.r_[np.where(joined, own, np.nan), np.nan]
        below, above = (
            np.nan_to_num(np.where(np.isnan(a), b, a), nan=typical) for a, b in ((below, above), (above, below))
        )
        halfway = (z[1:] + z[:-1]) / 2
        lower, upper = (
            np.maximum(z - below / 2, np.r_[-np.inf, halfway]),
            np.minimum(z + above / 2, np.r_[halfway, np.inf]),
        )
        structures[name] = Structure.of(
            Slab(at, low, high, outlines[name][at]) for at, low, high in np.column_stack([z, lower, upper]).tolist()
        )
    return structures


def _own_slice(own: Floats, local: Floats, usual: float) -> float:
    """A structure's usual gap, unless that is wide and the others beside it show finer slices."""
    near = own[own <= _THICKEST_SLICE_MM]
    typical = _lower_median(near) if len(near) >= 3 else usual
    shown = local[~np.isnan(local)]
    if len(shown) and typical > max(1.5 * _lower_median(shown), 1.1 * _COMMON_SLICE_MM):
        return _lower_median(shown)
    return typical


def _lower_median(values: Floats) -> float:
    return float(np.quantile(values, 0.5, method="lower"))


def _gap_of_others(others: Sequence[Floats], heights: Floats) -> Floats:
    """The finest spacing with which other structures pass each height; NaN where none does."""
    finest = np.full(len(heights), np.nan)
    for z in others:
        finest = np.fmin(finest, np.r_[np.nan, np.diff(z), np.nan][np.searchsorted(z, heights)])
    return finest
