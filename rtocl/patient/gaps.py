"""Slices that were skipped in drawing: which gaps to bridge, and the contours that bridge them.

The contours come from shape-based interpolation (Raya and Udupa, IEEE Trans Med Imaging 9, 1990): the signed distances
to the outlines on either side are blended linearly. The blend is cut at the level that gives the area which a monotone
cubic through the drawn areas predicts, since the level zero would make round organs too small.
"""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import contourpy
import numpy as np
import shapely
from scipy import ndimage
from shapely import affinity
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.arrays import Floats
from rtocl.patient.monotone import MonotoneCubic
from rtocl.patient.scanlines import fill
from rtocl.patient.structure import Slab, Structure, outline_of

_SHORT_GAP_MM = 12.5
_COARSE_MM = 6.5
_PIXELS = 160


class Pieces(Enum):
    """What a gap can mean in a structure."""

    ONE = auto()  # an organ, where any gap is an omission
    LESIONS = auto()  # a target, which may be several lesions above one another
    REMAINDER = auto()  # such as an organ without the PTV, whose gaps are meant
    UNKNOWN = auto()


def bridge(name: str, structure: Structure, pieces: Pieces) -> tuple[Structure, list[str]]:
    """The structure with its skipped slices interpolated, and warnings of those and of gaps that were left."""
    slabs, gaps = structure.slabs, np.flatnonzero(~structure.joined).tolist()
    bridged = _omissions(structure, gaps, pieces)
    warnings = []
    if bridged:
        structure = _interpolated(slabs, bridged)
        warnings.append(
            f"'{name}' is not drawn on {len(structure.slabs) - len(slabs)} of its {len(structure.slabs)} slices, "
            f"{_where(slabs, bridged)}. They are interpolated."
        )
    left = [i for i in gaps if i not in bridged and (pieces is Pieces.ONE or _looks_cut(slabs, i))]
    # Many gaps in an unknown structure are its nature, as of the ribs.
    if left and pieces is not Pieces.REMAINDER and not (pieces is Pieces.UNKNOWN and len(gaps) > 3):
        warnings.append(f"'{name}' has no contour {_where(slabs, left)}. It is read as separate pieces.")
    return structure, warnings


def _where(slabs: tuple[Slab, ...], gaps: list[int]) -> str:
    return f"between z = {slabs[gaps[0]].z_mm:.1f} and {slabs[gaps[-1] + 1].z_mm:.1f} mm"


def _length(slabs: tuple[Slab, ...], gap: int) -> float:
    return slabs[gap + 1].lower_mm - slabs[gap].upper_mm


def _omissions(structure: Structure, gaps: list[int], pieces: Pieces) -> list[int]:
    """Those gaps, each by the slab below it, that the structure goes on through."""
    slabs = structure.slabs
    if pieces is Pieces.ONE:
        return [i for i in gaps if not _leads_to_speck(slabs, i)]
    overlapping = [i for i in gaps if slabs[i].outline.intersects(slabs[i + 1].outline)]
    is_sparse = 2 * len(gaps) >= len(slabs) - 1 and (len(gaps) > 1 or len(slabs) == 2)
    if gaps and is_sparse:
        usual = np.median([_length(slabs, i) for i in gaps])
        return [i for i in overlapping if _length(slabs, i) <= max(2.5 * usual, _SHORT_GAP_MM)]
    if pieces is Pieces.LESIONS:
        return [i for i in overlapping if _length(slabs, i) <= _SHORT_GAP_MM and _looks_cut(slabs, i)]
    return []


def _leads_to_speck(slabs: tuple[Slab, ...], gap: int) -> bool:
    """Whether all that lies on one side of a long gap is a stray mark."""
    areas = np.array([slab.outline.area for slab in slabs])
    is_stray = (len(side) <= 2 and side.max() < 0.02 * areas.max() for side in np.split(areas, [gap + 1]))
    return _length(slabs, gap) > 2 * _SHORT_GAP_MM and any(is_stray)


def _looks_cut(slabs: tuple[Slab, ...], gap: int) -> bool:
    """Whether the contours face each other, and do not both taper towards the gap as two lesions would."""
    below, above = slabs[gap], slabs[gap + 1]
    if below.outline.intersection(above.outline).area < 0.5 * min(below.outline.area, above.outline.area):
        return False
    return any(
        end.outline.area > 0.75 * max(slab.outline.area for slab in side if abs(slab.z_mm - end.z_mm) < _SHORT_GAP_MM)
        for end, side in ((below, slabs[: gap + 1]), (above, slabs[gap + 1 :]))
    )


def _interpolated(slabs: tuple[Slab, ...], gaps: list[int]) -> Structure:
    area = MonotoneCubic(*np.transpose([(slab.z_mm, slab.outline.area) for slab in slabs]))
    drawn, added = list(slabs), []
    for i in gaps:
        below, above = drawn[i], drawn[i + 1]
        slice_mm = below.upper_mm - below.z_mm + above.z_mm - above.lower_mm
        heights, step = np.linspace(
            below.z_mm, above.z_mm, max(round((above.z_mm - below.z_mm) / slice_mm), 2) + 1, retstep=True
        )
        heights, half = heights[1:-1], float(step) / 2
        drawn[i], drawn[i + 1] = replace(below, upper_mm=below.z_mm + half), replace(above, lower_mm=above.z_mm - half)
        outlines = _between(below.outline, above.outline, area(heights))
        added += [Slab(z, z - half, z + half, outline) for z, outline in zip(heights.tolist(), outlines, strict=True)]
    return Structure.of([*drawn, *added])


def _between(first: BaseGeometry, last: BaseGeometry, areas: Floats) -> Iterator[BaseGeometry]:
    """Outlines of these areas, at even steps from one outline to another."""
    shift = np.zeros(2)
    if first.intersection(last).area < 0.7 * min(first.area, last.area):
        # A thin organ that runs at a slant would otherwise fade out in one place and in again in another.
        shift = np.subtract(last.centroid.coords[0], first.centroid.coords[0])
        last = affinity.translate(last, *-shift)
    alike = first.symmetric_difference(last).area < 1e-3 * first.area
    x0, y0, x1, y1 = shapely.total_bounds([first, last])
    pixel = max(x1 - x0, y1 - y0) / _PIXELS
    xs, ys = (np.arange(low - 8.37 * pixel, high + 8 * pixel, pixel) for low, high in ((x0, x1), (y0, y1)))
    start, end = (_signed_distance(outline, xs, ys) for outline in (first, last))
    for share, area in zip(np.linspace(0, 1, len(areas) + 2)[1:-1], areas, strict=True):
        outline = first
        if not alike:
            blend = (1 - share) * start + share * end
            level = float(np.quantile(blend, np.clip(1 - area / pixel**2 / blend.size, 0, 1)))
            blend[[0, -1]] = blend[:, [0, -1]] = min(level, blend.min()) - 1  # closes every ring
            rings = contourpy.contour_generator(xs, ys, blend).lines(level)
            outline = outline_of([np.asarray(ring) for ring in rings]).simplify(pixel / 10)
        yield affinity.translate(shapely.MultiPolygon(shapely.get_parts(outline)), *share * shift)


def _signed_distance(outline: BaseGeometry, xs: Floats, ys: Floats) -> Floats:
    """In pixels, positive inside."""
    inside = fill(outline, xs, ys)
    distance = np.where(
        inside, ndimage.distance_transform_edt(inside) - 0.5, 0.5 - ndimage.distance_transform_edt(~inside)
    )
    return np.asarray(ndimage.gaussian_filter(distance, 0.7))


def coarseness(name: str, structure: Structure) -> list[str]:
    """A warning if the slices themselves are too far apart to show a structure's shape."""
    steps = np.diff([slab.z_mm for slab in structure.slabs])[structure.joined]
    if len(steps) and steps.max() > _COARSE_MM:
        return [
            f"The contours of '{name}' are up to {steps.max():.1f} mm apart, so its volume and dose are less exact."
        ]
    return []
