"""Unions, differences and margins of structures, exact within each slice."""

import math
from collections.abc import Sequence
from dataclasses import replace

import shapely

from rtocl.patient.grid import Grid
from rtocl.patient.structure import Slab, Structure, polygons


def union(structures: Sequence[Structure]) -> Structure:
    """All that any of the structures holds, on the slices of the largest and those that the others add."""
    if len(structures) == 1:
        return structures[0]
    slices: list[Slab] = []
    for structure in sorted(structures, key=lambda structure: -structure.volume_cc):
        slices += [s for s in structure.slabs if not any(t.lower_mm <= s.z_mm < t.upper_mm for t in slices)]
    slices.sort(key=lambda slab: slab.z_mm)
    for i in range(1, len(slices)):
        slices[i] = replace(slices[i], lower_mm=max(slices[i].lower_mm, slices[i - 1].upper_mm))
    return Structure.of(
        replace(slab, outline=polygons(shapely.union_all([each.section(slab.z_mm) for each in structures])))
        for slab in slices
    )


def difference(structure: Structure, removed: Structure) -> Structure:
    return Structure.of(
        replace(slab, outline=polygons(slab.outline.difference(removed.section(slab.z_mm)))) for slab in structure.slabs
    )


def intersection(structure: Structure, other: Structure) -> Structure:
    return Structure.of(
        replace(slab, outline=polygons(slab.outline.intersection(other.section(slab.z_mm)))) for slab in structure.slabs
    )


def expand(structure: Structure, margin_mm: float, ct: Grid) -> Structure:
    """Every point within a distance of the structure, outlined on the slices of a CT."""
    half = ct.spacing_mm[2] / 2
    # Buffering costs time per vertex, and contours traced from pixels have far more than their shape needs.
    outlines = [slab.outline.simplify(0.05) for slab in structure.slabs]
    slabs = []
    for z in ct.axis(2).tolist():
        heights = (max(slab.lower_mm - z, z - slab.upper_mm, 0.0) for slab in structure.slabs)
        grown = [
            outline.buffer(math.sqrt(margin_mm**2 - height**2))
            for outline, height in zip(outlines, heights, strict=True)
            if height <= margin_mm
        ]
        if grown:
            slabs.append(Slab(z, z - half, z + half, polygons(shapely.union_all(grown).simplify(0.02))))
    return Structure.of(slabs)


def on_slices(structure: Structure, heights_mm: Sequence[float]) -> Structure:
    """The structure as if it were drawn on these ascending slices."""
    z = [2 * heights_mm[0] - heights_mm[1], *heights_mm, 2 * heights_mm[-1] - heights_mm[-2]]
    return Structure.of(
        Slab(at, (below + at) / 2, (at + above) / 2, structure.section(at))
        for below, at, above in zip(z, z[1:], z[2:], strict=False)
    )
