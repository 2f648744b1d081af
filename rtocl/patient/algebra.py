"""Unions, differences and margins of structures, exact within each slice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from weakref import WeakKeyDictionary

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.threads import in_threads
from rtocl.patient.grid import Grid
from rtocl.patient.structure import NOTHING, Slab, Structure, polygons

_NARROW_MM = 1.5
_margins: "WeakKeyDictionary[Structure, _Margins]" = WeakKeyDictionary()


def union(structures: Sequence[Structure]) -> Structure:
    """All that any of the structures holds, on the slices of the largest and those that the others add."""
    if len(structures) == 1:
        return structures[0]
    slices: list[Slab] = []
    for structure in sorted(structures, key=lambda structure: -structure.volume_cc):
        added = [s for s in structure.slabs if not any(t.lower_mm <= s.z_mm < t.upper_mm for t in slices)]
        slices += [_clear_of(slab, slices) for slab in added]
    return _reshaped(slices, lambda slab: shapely.union_all([each.section(slab.z_mm) for each in structures]))


def _reshaped(slabs: Sequence[Slab], outline: Callable[[Slab], BaseGeometry]) -> Structure:
    def new(slab: Slab) -> Slab:
        return replace(slab, outline=polygons(outline(slab)))

    return Structure.of(in_threads([partial(new, slab) for slab in slabs]))


def _clear_of(slab: Slab, others: Sequence[Slab]) -> Slab:
    """Thinner where it would reach into the others. It still holds its own plane."""
    lower = max([slab.lower_mm, *(other.upper_mm for other in others if other.z_mm < slab.z_mm)])
    upper = min([slab.upper_mm, *(other.lower_mm for other in others if other.z_mm > slab.z_mm)])
    return replace(slab, lower_mm=lower, upper_mm=upper)


def share_within(structure: Structure, other: Structure, margin_mm: float = 0.0) -> float:
    """The share of a structure's volume that lies within another, or about within a margin around it."""

    def inside_mm2(slab: Slab) -> float:
        region = other.section(slab.z_mm)
        if margin_mm:
            near = [each.outline.simplify(0.5) for each in other.slabs if abs(each.z_mm - slab.z_mm) <= margin_mm]
            region = shapely.union_all([region, *near]).buffer(margin_mm)
        shapely.prepare(region)
        return float((slab.outline if region.contains(slab.outline) else slab.outline.intersection(region)).area)

    inside = sum(inside_mm2(slab) * (slab.upper_mm - slab.lower_mm) for slab in structure.slabs)
    return inside / sum(slab.volume_mm3 for slab in structure.slabs)


def difference(structure: Structure, removed: Structure) -> Structure:
    return _reshaped(structure.slabs, lambda slab: slab.outline.difference(removed.section(slab.z_mm)))


def intersection(structure: Structure, other: Structure) -> Structure:
    return _reshaped(structure.slabs, lambda slab: slab.outline.intersection(other.section(slab.z_mm)))


def expand(structure: Structure, margin_mm: float, ct: Grid) -> Structure:
    """Every point within a distance of the structure, outlined on the slices of a CT."""
    if structure not in _margins:
        _margins[structure] = _Margins(structure.slabs)
    return _margins[structure].of(margin_mm, ct)


def _simplified(outline: BaseGeometry, tolerance_mm: float) -> BaseGeometry:
    """Douglas and Peucker's plain method is ten times as fast as the one that keeps every part, hole and neck.

    So the other is used only where the plain one has lost or added a border.
    """
    simple = outline.simplify(tolerance_mm, preserve_topology=False)
    before, after = (len(shapely.get_rings(shapely.get_parts(each))) for each in (outline, simple))
    is_whole = before == after and abs(simple.area - outline.area) <= tolerance_mm * simple.length
    return simple if is_whole else outline.simplify(tolerance_mm)


class _Margins:
    """Those of one structure. A protocol often uses several, and one in several places.

    Contours traced from pixels have far more corners than their shape needs, and the time of a buffer grows with their
    number and with its width. So a wide one starts from a narrow one, which has smoothed them away.
    """

    def __init__(self, slabs: Sequence[Slab]) -> None:
        self._ends = np.reshape([(slab.lower_mm, slab.upper_mm) for slab in slabs], (-1, 2)).T
        self._outlines = [_simplified(slab.outline, 0.05) for slab in slabs]
        self._narrow: dict[int, BaseGeometry] = {}
        self._made: dict[tuple[float, Grid], Structure] = {}

    def _buffer(self, slab: int, radius_mm: float) -> BaseGeometry:
        if radius_mm <= _NARROW_MM:
            return self._outlines[slab].buffer(radius_mm)
        if slab not in self._narrow:
            self._narrow[slab] = _simplified(self._outlines[slab].buffer(_NARROW_MM), 0.01)
        return self._narrow[slab].buffer(radius_mm - _NARROW_MM)

    def of(self, margin_mm: float, ct: Grid) -> Structure:
        half, (lower, upper), buffer = ct.spacing_mm[2] / 2, self._ends, cache(self._buffer)

        def on(z: float) -> Slab:
            heights = np.maximum(lower - z, z - upper).clip(0)
            radii = np.sqrt((margin_mm**2 - heights**2).clip(0)).round(9)
            near = [buffer(k, radii[k]) for k in np.flatnonzero(heights <= margin_mm).tolist()]
            outline = polygons(_simplified(shapely.union_all(near), 0.02)) if near else NOTHING
            return Slab(z, z - half, z + half, outline)

        if (margin_mm, ct) not in self._made:
            self._made[margin_mm, ct] = Structure.of(in_threads([partial(on, z) for z in ct.axis(2).tolist()]))
        return self._made[margin_mm, ct]


def on_slices(structure: Structure, heights_mm: Sequence[float]) -> Structure:
    """The structure as if it were drawn on these ascending slices."""
    z = [2 * heights_mm[0] - heights_mm[1], *heights_mm, 2 * heights_mm[-1] - heights_mm[-2]]
    return Structure.of(
        Slab(at, (below + at) / 2, (at + above) / 2, structure.section(at))
        for below, at, above in zip(z, z[1:], z[2:], strict=False)
    )


def shrink(structure: Structure, margin_mm: float) -> Structure:
    """Every point that lies at least a distance inside the structure."""

    simple = cache(lambda outline: _simplified(outline, 0.05))
    within = cache(lambda outline, reach: simple(outline).buffer(-reach))

    def inner(slab: Slab) -> BaseGeometry:
        outline = within(slab.outline, margin_mm)
        for height in np.linspace(-margin_mm, margin_mm, 9)[[0, 1, 2, 3, 5, 6, 7, 8]].tolist():
            if (section := structure.section(slab.z_mm + height)) is not slab.outline:
                outline = outline.intersection(within(section, round(math.sqrt(max(margin_mm**2 - height**2, 0)), 9)))
        return outline

    return _reshaped(structure.slabs, inner)


def own_slices(structure: Structure, margin_mm: float) -> Grid:
    """For `expand` where there is no CT: the structure's own slices, continued beyond its ends."""
    step = float(np.median([slab.upper_mm - slab.lower_mm for slab in structure.slabs]))
    more = math.ceil(margin_mm / step) + 1
    count = round(structure.length_mm / step) + 2 * more
    return Grid((0.0, 0.0, structure.slabs[0].z_mm - more * step), (1.0, 1.0, step), (1, 1, count))
