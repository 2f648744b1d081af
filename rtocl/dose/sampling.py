"""Points that stand for a structure when a dose is measured in it."""

import math

import numpy as np
import shapely

from rtocl._arrays import Floats
from rtocl.patient.grid import Grid
from rtocl.patient.structure import NOTHING, Slab, Structure, crossings, fill, ranges

_SAMPLES = 250_000
_STEP_MM = (0.1, 2.5)
# Irrational steps spread the samples evenly, so that a dose gradient along an axis gives no staircase in the DVH.
_STAGGER_X, _STAGGER_Y, _STAGGER_Z = 0.5698402910, 0.6180339887, 0.7548776662


def step_mm(structure: Structure) -> float:
    """The distance between samples. It depends on the structure alone, never on a dose grid."""
    return float(np.clip((structure.volume_cc * 1000 / _SAMPLES) ** (1 / 3), *_STEP_MM))


def volume_samples(structure: Structure) -> tuple[Floats, Floats]:
    """Points that fill the structure, and the volume in cc of each. The volumes add up to the exact volume."""
    step = step_mm(structure)
    points, volumes = [], []
    sheet = 0
    for slab in structure.slabs:
        sheets = max(1, round((slab.upper_mm - slab.lower_mm) / step))
        inside, lengths = _sample_slab(slab, step, sheet, sheets)
        points.append(inside)
        volumes.append(lengths * (slab.volume_mm3 / 1000 / lengths.sum()))
        sheet += sheets
    return np.concatenate(points), np.concatenate(volumes)


def _sample_slab(slab: Slab, step: float, first_sheet: int, sheets: int) -> tuple[Floats, Floats]:
    """Cut scan lines, which end exactly on the contour, into short pieces: their midpoints and lengths."""
    _, bottom, _, top = slab.outline.bounds
    row, sheet = (
        index.ravel()
        for index in np.meshgrid(np.arange(math.floor(bottom / step) - 1, math.ceil(top / step)), np.arange(sheets))
    )
    ys = (row + (first_sheet + sheet + 0.5) * _STAGGER_Y % 1) * step
    zs = slab.lower_mm + (sheet + (row + 0.5) * _STAGGER_Z % 1) * (slab.upper_mm - slab.lower_mm) / sheets
    order = np.argsort(ys)
    line, start, end = crossings(slab.outline, ys[order])
    if not np.any(end > start):
        return np.array([[*slab.outline.representative_point().coords[0], slab.z_mm]]), np.ones(1)
    line = order[line]
    phase = ((row[line] + 0.5) * _STAGGER_X + (first_sheet + sheet[line]) * _STAGGER_Z) % 1
    first = np.floor(start / step - phase).astype(int)
    interval, cut = ranges(first, np.ceil(end / step - phase).astype(int) - first)
    left = np.maximum((cut + phase[interval]) * step, start[interval])
    right = np.minimum((cut + 1 + phase[interval]) * step, end[interval])
    real = right > left
    on = line[interval][real]
    return np.column_stack([(left + right)[real] / 2, ys[on], zs[on]]), (right - left)[real]


def extreme_candidates(structure: Structure, grid: Grid) -> Floats:
    """The points where an interpolated dose can peak: voxel centres inside, and the structure's surface."""
    xs, ys, zs = (grid.axis(dimension) for dimension in range(3))
    step = min(step_mm(structure) * 2, min(grid.spacing_mm) / 4)
    slabs = structure.slabs
    points = []
    for i, slab in enumerate(slabs):
        inside = fill(slab.outline, xs, ys)
        border = shapely.get_coordinates(shapely.segmentize(slab.outline, step))
        for z in zs[(zs >= slab.lower_mm) & (zs <= slab.upper_mm)]:
            points += [_at(_lattice(inside, xs, ys), z), _at(border, z)]
        for z, j in ((slab.lower_mm, i - 1), (slab.upper_mm, i + 1)):
            touches = 0 <= j < len(slabs) and min(abs(slabs[j].lower_mm - z), abs(slabs[j].upper_mm - z)) < 1e-3
            exposed = inside & ~fill(slabs[j].outline if touches else NOTHING, xs, ys)
            points += [_at(_lattice(exposed, xs, ys), z), _at(border, z)]
    return np.concatenate(points)


def _lattice(mask: np.ndarray, xs: Floats, ys: Floats) -> Floats:
    j, i = np.nonzero(mask)
    return np.column_stack([xs[i], ys[j]])


def _at(points: Floats, z: float) -> Floats:
    return np.column_stack([points, np.full(len(points), z)])
