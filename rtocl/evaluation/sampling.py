"""Points that stand for a structure when a dose is measured in it."""

import math
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl.evaluation.morphing import counterpart, depth_within
from rtocl.patient.grid import Grid
from rtocl.patient.scanlines import Borders
from rtocl.patient.structure import Structure

_SAMPLES = 250_000
_MOST_SAMPLES = 8_000_000
# In a larger structure, the steps from slice to slice change no metric noticeably.
_MORPHED_CC = 200.0
_STEP_MM = (0.1, 2.5)
# Irrational steps spread the samples evenly, so that a dose gradient along an axis gives no staircase in the DVH.
_STAGGER_X, _STAGGER_Y, _STAGGER_Z = 0.5698402910, 0.6180339887, 0.7548776662
# The marks of a slab's own outline, and of the one that it turns into.
_HERE, _THERE = 1, 2


def step_mm(structure: Structure) -> float:
    """The distance between samples. It depends on the structure alone, never on a dose grid."""
    volume_mm3 = structure.volume_cc * 1000
    return max(float(np.clip((volume_mm3 / _SAMPLES) ** (1 / 3), *_STEP_MM)), (volume_mm3 / _MOST_SAMPLES) ** (1 / 3))


class Samples(NamedTuple):
    """Points that fill a structure, and the volume in cc of each. `rim` are the outer ones beyond its slabs."""

    points: Floats
    volumes: Floats
    rim: Floats


def volume_samples(structure: Structure) -> Samples:
    """The volumes add up to the structure's."""
    parts = _Parts(structure)
    samples, is_lost = parts.sampled(np.arange(len(parts.slabs)), is_morphed=True)
    if is_lost.any():  # too little is left of these as they turn into their neighbours, so they keep their shape
        plain, is_lost = parts.sampled(again := np.flatnonzero(is_lost), is_morphed=False)
        samples = Samples(*map(np.concatenate, zip(samples, plain, parts.specks(again[is_lost]), strict=True)))
    return samples


class _Parts:
    """A structure's slabs or, if it is small, their halves. Each is cut into sheets, and those into scan lines."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._step, count = structure, step_mm(structure), len(structure.slabs)
        self._outlines = [slab.outline for slab in structure.slabs]
        z, lower, upper = structure.heights_mm
        slabs, volumes, towards = np.arange(count), structure.halves_mm3.sum(axis=1), np.zeros(count, dtype=int)
        if structure.volume_cc <= _MORPHED_CC:
            slabs, volumes = slabs.repeat(2), structure.halves_mm3.ravel()
            lower, upper = np.column_stack([lower, z]).ravel(), np.column_stack([z, upper]).ravel()
            towards = np.tile([-1, 1], count) * np.r_[False, structure.joined.repeat(2), False]
        kept = volumes > 0
        self.slabs, self._neighbours, self._volumes_cc = slabs[kept], (slabs + towards)[kept], volumes[kept] / 1000
        self._lower, self._thickness = lower[kept], (upper - lower)[kept]
        self._sheets = np.maximum(np.round(self._thickness / self._step), 1).astype(int)

    def specks(self, parts: Ints) -> Samples:
        """One point for each part that no line meets."""
        slabs = (self._structure.slabs[k] for k in self.slabs[parts])
        points = [[*slab.outline.representative_point().coords[0], slab.z_mm] for slab in slabs]
        return Samples(np.reshape(points, (-1, 3)), self._volumes_cc[parts], np.empty((0, 3)))

    def sampled(self, parts: Ints, *, is_morphed: bool) -> tuple[Samples, Bools]:
        """Scan lines end exactly on the contour, and are cut into short pieces. Also: which parts got no samples."""
        step, sheets, own, structure = self._step, self._sheets[parts], self.slabs[parts], self._structure
        shapes, outlines = self._shapes(own, self._neighbours[parts] if is_morphed else own)
        borders, morphs = Borders.of(shapes), outlines[0] != outlines[1]
        part, lines, sheet, ys, zs, phase = self._lines(parts, shapely.bounds(shapes)[outlines])
        both = np.flatnonzero(morphs[part])
        crossed = np.r_[outlines[0, part], outlines[1, part[both]]], np.r_[lines, lines[both]]
        marks = np.repeat([_HERE, _THERE], [len(part), len(both)])
        points, lengths, line, within = _cut(*borders.crossings(ys, *crossed, marks), phase, ys, zs, step)
        of_line, rim = part[sheet], np.zeros(0, dtype=int)
        if morphs.any():
            changing = np.flatnonzero((within != _HERE + _THERE) & morphs[of_line][line])
            whose, is_here = of_line[line[changing]], within[changing] == _HERE
            heights = structure.heights_mm[0, [own, self._neighbours[parts]]]
            depth = depth_within(points.take(changing, axis=0), is_here, borders, outlines[:, whose], heights[:, whose])
            lengths[changing[depth < 0]], rim = 0, changing[(depth >= 0) & (depth < step) & ~is_here]
        # Each sheet of points stands for the structure's area at its height.
        along = np.bincount(line, lengths, len(ys))
        factors = structure.area_mm2(own[of_line], zs) / np.bincount(sheet, along)[sheet].clip(1e-300) * (along > 0)
        factors[(np.bincount(of_line, factors) == 0)[of_line]] = 1
        areas = np.bincount(of_line, along) * step / sheets
        is_lost = (areas == 0) | (morphs & (areas < shapely.area(self._outlines)[own] / 4))
        factors *= (self._volumes_cc[parts] * ~is_lost / np.where(is_lost, 1, np.bincount(of_line, factors * along)))[
            of_line
        ]
        volumes, outer = lengths * factors[line], points.take(rim[~is_lost[of_line[line[rim]]]], axis=0)
        if len(kept := np.flatnonzero(volumes)) < len(volumes):
            points, volumes = points.take(kept, axis=0), volumes[kept]
        return Samples(points, volumes, outer), is_lost

    def _shapes(self, slabs: Ints, neighbours: Ints) -> tuple[list[BaseGeometry], Ints]:
        """Outlines; and as two rows, the one of each slab and the one that it turns into."""
        shapes, targets = list(self._outlines), neighbours.copy()
        for k in np.flatnonzero(slabs != neighbours).tolist():
            own, neighbour = shapes[slabs[k]], shapes[neighbours[k]]
            if (target := counterpart(own, neighbour)) is not neighbour:
                targets[k] = slabs[k] if target is own else len(shapes)
                shapes += [] if target is own else [target]
        return shapes, np.array([slabs, targets])

    def _lines(self, parts: Ints, bounds: Floats) -> tuple[Ints, Ints, Ints, Floats, Floats, Floats]:
        """Of each sheet, its part and its range of lines. Of each line, its sheet, y, z, and the phase of its cuts."""
        step, sheets = self._step, self._sheets[parts]
        bottom = np.floor(bounds[..., 1].min(axis=0) / step).astype(int) - 1
        part, level = _counted(sheets)
        rows = (np.ceil(bounds[..., 3].max(axis=0) / step).astype(int) - bottom)[part]
        sheet, row = _counted(rows)
        row, number = row + bottom[part][sheet], ((np.cumsum(self._sheets) - self._sheets)[parts][part] + level)[sheet]
        lower, thickness = (each[part][sheet] for each in (self._lower[parts], self._thickness[parts] / sheets))
        ys = (row + _fractional((number + 0.5) * _STAGGER_Y)) * step
        zs = lower + (level[sheet] + _fractional((row + 0.5) * _STAGGER_Z)) * thickness
        phase = _fractional((row + 0.5) * _STAGGER_X + number * _STAGGER_Z)
        return part, np.column_stack([np.cumsum(rows) - rows, np.cumsum(rows)]), sheet, ys, zs, phase


def _counted(counts: Ints) -> tuple[Ints, Ints]:
    """For groups of these sizes, each member's group and its number within that."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def _fractional(values: Floats) -> Floats:
    return np.asarray(values - np.floor(values))


@kernel
def _cut(
    starts: Ints, xs: Floats, marks: Ints, phase: Floats, ys: Floats, zs: Floats, step: float
) -> tuple[Floats, Floats, Ints, Ints]:
    """The pieces within any outline: their midpoints, lengths and lines, and the sum of the marks of those around."""
    room, count = 0, 0
    for line in range(len(ys)):
        state = 0
        for k in range(starts[line], starts[line + 1] - 1):
            state ^= marks[k]
            room += int((xs[k + 1] - xs[k]) / step) + 3 if state else 0
    points, lengths = np.empty((room, 3)), np.empty(room)
    lines, within = np.zeros(room, dtype=np.int64), np.zeros(room, dtype=np.int64)
    for line in range(len(ys)):
        k = starts[line]
        while k < starts[line + 1]:
            last, state = k, marks[k]
            while state:
                last += 1
                state ^= marks[last]
            start, end, state = xs[k], xs[last], marks[k]
            for cut in range(math.floor(start / step - phase[line]), math.ceil(end / step - phase[line])):
                left, right = max((cut + phase[line]) * step, start), min((cut + 1 + phase[line]) * step, end)
                if right > left:
                    while k + 1 < last and xs[k + 1] < (left + right) / 2:
                        k += 1
                        state ^= marks[k]
                    points[count, 0], points[count, 1], points[count, 2] = (left + right) / 2, ys[line], zs[line]
                    lengths[count], lines[count], within[count] = right - left, line, state
                    count += 1
            k = last + 1
    return points[:count], lengths[:count], lines[:count], within[:count]


def extreme_candidates(structure: Structure, grid: Grid) -> Floats:
    """The points where an interpolated dose can peak: voxel centres inside, and the structure's surface."""
    xs, ys, zs = (grid.axis(dimension) for dimension in range(3))
    step, (_, lower, upper) = min(step_mm(structure) * 2, min(grid.spacing_mm) / 4), structure.heights_mm
    box = structure.bounds_mm
    xs, ys = (axis[(axis >= box[0][k]) & (axis <= box[1][k])] for k, axis in enumerate((xs, ys)))
    slabs = np.arange(len(lower))
    inside, joined = structure.borders.fill(slabs, xs, ys), structure.joined[:, None, None]
    below, above = inside.copy(), inside.copy()
    below[1:] &= ~(inside[:-1] & joined)
    above[:-1] &= ~(inside[1:] & joined)
    # The planes of voxels within each slab, and then its two faces.
    first = np.searchsorted(zs, lower)
    owners, plane = _counted(np.searchsorted(zs, upper, "right") - first)
    k, j, i = np.nonzero(np.concatenate([inside[owners], below, above]))
    owners, heights = np.r_[owners, slabs, slabs], np.r_[zs[first[owners] + plane], lower, upper]
    rings = shapely.segmentize([slab.outline for slab in structure.slabs], step)
    borders = np.split(shapely.get_coordinates(rings), np.cumsum(counts := shapely.get_num_coordinates(rings)))
    ends = len(k) + np.r_[0, np.cumsum(counts[owners])]
    points = np.empty((ends[-1], 3))
    points[: len(k), 0], points[: len(k), 1], points[: len(k), 2] = xs[i], ys[j], heights[k]
    for owner, z, start, stop in zip(owners, heights, ends, ends[1:], strict=False):
        (points[start:stop, 0], points[start:stop, 1]), points[start:stop, 2] = borders[owner].T, z
    return points
