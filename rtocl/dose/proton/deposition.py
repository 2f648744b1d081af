"""The dose of each spot in each voxel, by splitting spots into sub-beams.

Every ray of the fan is a sub-beam with its own Bragg curve B, which scatters as a Gaussian. A spot at s is a
Gaussian mixture of rays k. The product of two Gaussians is a Gaussian, so the sum over sub-beams factorises:

    dose(v) = sum_k G(k - s) B(k) G(v - k) = G(v - s; both widths) * (B, blurred)(a point between v and s)

The blurred B is a map for each layer and depth, which all the layer's spots share.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import inlined, kernel
from rtocl._runtime.threads import in_threads
from rtocl.dose.assembly import Block
from rtocl.dose.proton import physics
from rtocl.dose.proton.bragg import bragg_maps, slab_curves
from rtocl.dose.proton.lateral import COLUMNS, CORE, CUT, HALO, SECOND, TOWARDS_AXIS, WIDEST_MM, lateral_shape
from rtocl.dose.proton.machine import ProtonMachine
from rtocl.dose.proton.spots import ProtonField
from rtocl.dose.tracing import RAY_MM, Medium, mix, trace, voxels_in_view
from rtocl.patient.grid import Grid

# A layer's map reaches this far beyond its spots. Further out, the outermost rays stand in.
_MAP_MARGIN_MM = 24.0
# Dose below this share of a Bragg curve's mean height is beyond the distal edge.
_FAINTEST = 0.005
_PLANES_IN_A_JOB = 10


class _Tables(NamedTuple):
    """One field. X and Y are in rays from the fan's corner, and a slab lies between two planes."""

    water: Floats  # [plane, Y, X]
    slab_mm: float
    curves: Floats  # `slab_curves` of all layers, flattened
    first_curve: Ints  # [layer + 1]
    floors: Floats  # [layer]
    first_spot: Ints  # [layer + 1]
    spots: Floats  # [X or Y, spot], by Y within each layer
    spot_from: Ints  # [layer, Y]: the first spot that is not below it
    numbers: Ints  # [spot]: its beamlet
    shape: Floats  # [plane, spot, column]
    widths: Floats  # [layer, plane]: the sigma of the blur and the widest cut, in mm
    windows: Ints  # [layer]: the rays of its map
    ray_mm: Floats  # [plane, X or Y]: the distance between rays


def field_jobs(
    field: ProtonField, medium: Medium, machine: ProtonMachine, grid: Grid, voxels: Ints
) -> list[Callable[[], Block]]:
    voxel_mm, layers, source_mm = float(np.mean(grid.spacing_mm)), field.layers, machine.source_mm
    first_spot = np.cumsum([0, *(len(layer.spots_mm) for layer in layers)])
    parts = [slice(*ends) for ends in pairwise(first_spot)]
    numbers = np.concatenate(
        [
            part.start + np.argsort(layer.spots_mm[:, 1], kind="stable")
            for part, layer in zip(parts, layers, strict=True)
        ]
    )
    spots_mm = np.concatenate([layer.spots_mm for layer in layers])[numbers]
    # A voxel takes the two slabs around its centre, which together are as thick as it is.
    through = field.beam.view(np.array([grid.origin_mm]), source_mm)[0, 2]
    depth = trace(
        medium, field.beam, source_mm, spots_mm, margin_mm=_MAP_MARGIN_MM, plane_mm=voxel_mm / 2, through_mm=through
    )
    planes, (_, ny, nx) = depth.planes_mm, depth.values.shape
    spots = np.ascontiguousarray(((spots_mm - depth.origin[:2]) / RAY_MM).T, dtype=np.float32)
    shape = np.empty((len(planes), len(numbers), COLUMNS), dtype=np.float32)
    air_mm = physics.air_as_water_mm(machine.nozzle_mm + planes[np.argmax(depth.values[:, ny // 2, nx // 2] > 0.5)])

    def tabulate(number: int) -> tuple[Floats, Floats]:
        part, shifted, spot = parts[number], layers[number].range_shifter, machine.spot(layers[number].energy_mev)
        widths = lateral_shape(field, machine, spot, shifted, depth, spots, part, voxel_mm, shape)
        return slab_curves(spot, air_mm + machine.shift_mm(shifted), voxel_mm / 2).ravel(), widths

    curves, widths = zip(*in_threads([partial(tabulate, number) for number in range(len(layers))]), strict=True)
    margin = _MAP_MARGIN_MM / RAY_MM * np.array([-1, 1]) + (0, 2)
    windows = [np.column_stack([spots[:, part].min(axis=1), spots[:, part].max(axis=1)]) + margin for part in parts]
    tables = _Tables(
        water=depth.values,
        slab_mm=voxel_mm / 2,
        curves=np.concatenate(curves),
        first_curve=np.cumsum([0, *map(len, curves)]),
        floors=np.array([_FAINTEST * curve.mean() for curve in curves], dtype=np.float32),
        first_spot=first_spot,
        spots=spots,
        spot_from=np.array([part.start + np.searchsorted(spots[1, part], np.arange(ny + 1)) for part in parts]),
        numbers=numbers.astype(np.int32),
        shape=shape,
        widths=np.array(widths, dtype=np.float32),
        windows=np.clip(np.reshape(windows, (-1, 4)).astype(int), 0, (nx, nx, ny, ny)),
        ray_mm=(RAY_MM * (1 + planes[:, None] / source_mm)).astype(np.float32),
    )
    near, view = voxels_in_view(grid, voxels, field.beam, source_mm, spots_mm, WIDEST_MM)
    near, index, starts = _by_plane(voxels[near], view, depth.origin, depth.spacing, len(planes))
    jobs = [slice(*ends) for ends in pairwise([*starts[::_PLANES_IN_A_JOB], len(near)]) if ends[0] < ends[1]]
    return [partial(_block, tables, near[job], index[job]) for job in jobs]


def _block(tables: _Tables, voxels: Ints, index: Floats) -> Block:
    """The entries of voxels that are sorted by their nearest plane."""
    layers, (_, ny, nx), water = len(tables.floors), tables.water.shape, tables.water.reshape(len(tables.water), -1)
    sigmas = np.ascontiguousarray(tables.widths[:, :, 0].T, dtype=float) / RAY_MM
    border = 2 * int(2.5 * sigmas.max() + 1)  # the rays that a blur may add
    maps, highest = np.empty((2, layers, ny, nx), dtype=np.float32), np.zeros((2, layers), dtype=np.float32)
    places, scratch = np.empty((ny, nx), np.uint32), np.empty((2, (ny + border) * (nx + border)), np.float32)
    ends, room = np.empty(len(index), dtype=np.int64), 100 * len(index) + len(tables.numbers)
    columns, values = np.empty(room, dtype=np.int32), np.empty(room, dtype=np.float32)
    curves, start, used, ready = (tables.slab_mm, tables.curves, tables.first_curve, tables.windows), 0, 0, -2
    counts = np.bincount((index[:, 2].astype(float) + 0.5).astype(int))
    for plane in np.flatnonzero(counts).tolist():
        for slab in range(max(ready + 1, plane - 1), plane + 1):
            own = sigmas[slab], maps[slab % 2], places, scratch
            highest[slab % 2] = bragg_maps(water[slab], water[slab + 1], *curves, *own)
        living, stop, ready = np.flatnonzero(highest.max(axis=0) > tables.floors), start + int(counts[plane]), plane
        while True:
            start, used = _fill(tables, plane, living, maps, index, start, stop, ends, columns, values, used)
            if start == stop:
                break
            columns, values = np.resize(columns, 2 * len(columns)), np.resize(values, 2 * len(values))
    return Block(voxels, ends, columns[:used], values[:used])


@kernel
def _by_plane(voxels: Ints, view: Floats, origin: Floats, spacing: Floats, planes: int) -> tuple[Ints, Floats, Ints]:
    """The voxels sorted by their nearest plane, their places in the fan, and where each plane's start."""
    depth = np.empty(len(voxels), dtype=np.float32)
    cursor = np.zeros(planes + 1, dtype=np.int64)
    for v in range(len(voxels)):
        depth[v] = min(max((view[v, 2] - origin[2]) / spacing[2], 1), planes - 2)
        cursor[int(depth[v] + 0.5) + 1] += 1
    starts, ordered, index = np.zeros(planes + 1, dtype=np.int64), np.empty_like(voxels), np.empty_like(view)
    for plane in range(planes):
        starts[plane + 1] = cursor[plane + 1] = cursor[plane + 1] + cursor[plane]
    for v in range(len(voxels)):
        at = cursor[int(depth[v] + 0.5)]
        cursor[int(depth[v] + 0.5)] += 1
        ordered[at], index[at, 2] = voxels[v], depth[v]
        index[at, 0], index[at, 1] = (view[v, 0] - origin[0]) / spacing[0], (view[v, 1] - origin[1]) / spacing[1]
    return ordered, index, starts


@kernel
def _fill(
    tables: _Tables,
    plane: int,
    living: Ints,
    maps: Floats,
    index: Floats,
    start: int,
    stop: int,
    ends: Ints,
    columns: Ints,
    values: Floats,
    used: int,
) -> tuple[int, int]:
    """Append the entries of a plane's voxels while there is room. Returns the next voxel and the entries so far."""
    shape, xs, ys, numbers, floors = (
        tables.shape[plane],
        tables.spots[0],
        tables.spots[1],
        tables.numbers,
        tables.floors,
    )
    spot_from, windows, cuts = tables.spot_from, tables.windows, np.empty(len(shape), dtype=np.float32)
    for s in range(len(shape)):
        cuts[s] = shape[s, CUT]
    (_, _, ny, nx), even, odd = maps.shape, maps[0].ravel(), maps[1].ravel()
    wide, high = tables.ray_mm[plane]
    widths, per_mm = tables.widths, np.float32(1) / min(wide, high)
    one, row = np.uint32(1), np.uint32(nx)
    margin = np.float32(_MAP_MARGIN_MM / RAY_MM - 2)
    for v in range(start, stop):
        if used + len(xs) > len(columns):
            return v, used
        x, y, later = index[v, 0], index[v, 1], np.float32(index[v, 2] - plane + 0.5)
        oddness = later if plane % 2 else np.float32(1) - later
        for layer in living:
            reach, left, right, top, bottom = (
                widths[layer, plane, 1] * per_mm,
                np.float32(windows[layer, 0]),
                np.float32(windows[layer, 1]),
                np.float32(windows[layer, 2]),
                np.float32(windows[layer, 3]),
            )
            if not left + margin - reach < x < right - margin + reach:
                continue
            first, last = (
                spot_from[layer, min(max(int(y - reach), 0), ny)],
                spot_from[layer, min(max(int(y + reach + 1), 0), ny)],
            )
            right, bottom, base = right - np.float32(1.001), bottom - np.float32(1.001), np.uint32(layer * ny * nx)
            for s in range(np.uint64(first), np.uint64(last)):
                dx, dy = xs[s] - x, ys[s] - y
                x2, y2, towards = dx * dx * wide * wide, dy * dy * high * high, shape[s, TOWARDS_AXIS]
                if x2 + y2 >= cuts[s]:
                    continue
                u, w = min(max(x + towards * dx, left), right), min(max(y + towards * dy, top), bottom)
                i, j = np.uint32(u), np.uint32(w)
                u, w, at = u - np.float32(i), w - np.float32(j), base + j * row + i
                a, b = mix(even[at], odd[at], oddness), mix(even[at + one], odd[at + one], oddness)
                c, d = (
                    mix(even[at + row], odd[at + row], oddness),
                    mix(even[at + row + one], odd[at + row + one], oddness),
                )
                bragg = mix(mix(a, b, u), mix(c, d, u), w)
                if bragg > floors[layer]:
                    lateral = shape[s, CORE] * _exp(shape[s, CORE + 1] * x2 + shape[s, CORE + 2] * y2)
                    lateral += shape[s, HALO] * _exp(shape[s, HALO + 1] * x2 + shape[s, HALO + 2] * y2)
                    if shape[s, SECOND] > 0:
                        lateral += shape[s, SECOND] * _exp(shape[s, SECOND + 1] * x2 + shape[s, SECOND + 2] * y2)
                    columns[np.uint64(used)], values[np.uint64(used)] = numbers[s], bragg * lateral
                    used += 1
        ends[v] = used
    return stop, used


_EXP_STEPS = 256
_EXP = np.exp(-np.arange(16 * _EXP_STEPS + 1) / _EXP_STEPS).astype(np.float32)


@inlined
def _exp(negative: np.float32) -> np.float32:
    """From a table, to 0.2% either way."""
    return _EXP[np.uint32(min(np.float32(0.5) - np.float32(_EXP_STEPS) * negative, np.float32(len(_EXP) - 1)))]
