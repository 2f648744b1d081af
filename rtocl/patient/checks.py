"""Whether structures are plausible, and fit a CT."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import shapely

from rtocl.errors import InputError
from rtocl.patient.grid import Image
from rtocl.patient.names import STANDARD
from rtocl.patient.scanlines import fill
from rtocl.patient.structure import Structure

_LUNG_HU = -250
_SLICES_CHECKED = 16


def agreement(ct: Image, lungs: Structure) -> float:
    """The share of a lung's contours in which the CT is as dark as lung, over some of their slices."""
    grid, dark, inside = ct.grid, 0, 0
    for slab in lungs.slabs[:: max(len(lungs.slabs) // _SLICES_CHECKED, 1)]:
        if 0 <= (k := round((slab.z_mm - grid.origin_mm[2]) / grid.spacing_mm[2])) < grid.size[2]:
            values = ct.values[k][fill(slab.outline, grid.axis(0), grid.axis(1))]
            dark, inside = dark + int(np.count_nonzero(values < _LUNG_HU)), inside + len(values)
    return dark / max(inside, 1)


def check_anatomy(ct: Image, structures: Mapping[str, Structure]) -> list[str]:
    """Refuse structures that cannot belong to this CT, and list what is merely suspect."""
    standard = {name: structures[name] for name in STANDARD if name in structures}
    if empty := [name for name, structure in standard.items() if not structure.slabs]:
        raise InputError(f"{empty[0]} has no volume. Check the CT and the choice of structures (--structure).")
    doubts = []
    (x0, x1), (y0, y1), (first, last) = (
        ct.grid.axis(axis)[[0, -1]] + np.array([-0.51, 0.51]) * ct.grid.spacing_mm[axis] for axis in range(3)
    )
    image = shapely.box(x0, y0, x1, y1)
    for name, structure in standard.items():
        place, within = (
            ("the body or the CT", structures["Body"].section)
            if name in ("GTV", "PTV", "Lungs")
            else ("the CT", lambda _: image)
        )
        lost = [
            slab.volume_mm3 * (_outside(slab.outline, within(slab.z_mm), image) if first <= slab.z_mm <= last else 1)
            for slab in structure.slabs
        ]
        outside = sum(lost) / sum(slab.volume_mm3 for slab in structure.slabs)
        if outside > 0.5 and name in ("GTV", "PTV", "Lungs"):
            raise InputError(
                f"{outside:.0%} of {name} lies outside the body or the CT. Check that the structure set belongs to "
                "this CT, that no slices are missing, and the choice of Body (--structure Body=NAME)."
            )
        if outside > 0.01 and name != "Lungs-GTV":
            doubts.append(f"{outside:.0%} of {name} lies outside {place}, where everything counts as air.")
    if lungs := structures.get("Lungs"):
        reach = 1.02 * ct.grid.spacing_mm[2]
        ends = [slab for slab in (lungs.slabs[0], lungs.slabs[-1]) if not first + reach < slab.z_mm < last - reach]
        if any(slab.outline.area > 0.1 * max(each.outline.area for each in lungs.slabs) for slab in ends):
            doubts.append("The lungs run to the end of the CT. Lung means and percentages cover only the scanned part.")
        if (share := agreement(ct, lungs)) < 0.7:
            doubts.append(
                f"Only {share:.0%} of Lungs is as dark as lung on the CT. Check in dose.png that the contours and the "
                "Hounsfield units are right."
            )
    return doubts


def _outside(outline: shapely.Geometry, *regions: shapely.Geometry) -> float:
    """The share of an outline that is not within all regions."""
    kept = outline
    for region in regions:
        shapely.prepare(region)
        kept = kept if region.contains(kept) else kept.intersection(region)
    return float(1 - kept.area / outline.area)


def skipped_slices(structure: Structure) -> str:
    """The heights of single slices that were passed over in drawing, or hold a mere speck."""
    slabs = structure.slabs
    heights = [
        (a.upper_mm + b.lower_mm) / 2
        for a, b in pairwise(slabs)
        if 0.5 < (b.lower_mm - a.upper_mm) / (a.upper_mm - a.lower_mm) < 1.5 and a.outline.intersects(b.outline)
    ]
    heights += [
        b.z_mm
        for a, b, c in zip(slabs, slabs[1:], slabs[2:], strict=False)
        if b.outline.area < 0.1 * min(a.outline.area, c.outline.area)
    ]
    return ", ".join(f"{z:.1f}" for z in sorted(heights))
