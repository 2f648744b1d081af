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

from rtocl._arrays import Floats, Ints
from rtocl._jit import kernel
from rtocl.dose.assembly import Block, buffers, with_room
from rtocl.dose.proton import physics
from rtocl.dose.proton.lateral import WIDEST_MM, lateral_shape
from rtocl.dose.proton.machine import RBE, ProtonMachine
from rtocl.dose.proton.spots import ProtonField
from rtocl.dose.tracing import RAY_MM, trace
from rtocl.patient.grid import Grid, Image

# 1 MeV per mm^3 of water, from 1e9 protons.
_GY_PER_MEV_MM3 = 160.2177
# The fan reaches this far beyond the spots. Further out, the outermost rays stand in.
_FAN_MARGIN_MM = 30.0
# Dose below this share of a Bragg curve's mean height is beyond the distal edge.
_FAINTEST = 0.005
_PLANES_IN_A_JOB = 12


class _Tables(NamedTuple):
    """One field. X and Y are in rays from the fan's corner, and a slab lies between two planes."""

    water: Floats  # [plane, Y, X]
    curves: Floats  # [layer, depth]: the integral of the Bragg curve, in Gy mm^3
    offsets: Floats  # [layer]: the depth that is used up before the skin
    floors: Floats  # [layer]
    first_spot: Ints  # [layer + 1]
    spots: Floats  # [X or Y, spot], by Y within each layer
    numbers: Ints  # [spot]: its beamlet
    shape: Floats  # [plane, spot, :], from `lateral_shape`
    blur: Floats  # [plane, layer], in rays
    boxes: Floats  # [plane, layer]: the lowest X and Y that its spots reach, the highest, and their widest cut
    ray_mm: Floats  # [plane, X or Y]: the distance between rays


def field_jobs(
    field: ProtonField, medium: Image, machine: ProtonMachine, grid: Grid, voxels: Ints
) -> list[Callable[[], Block]]:
    voxel_mm, layers = float(np.mean(grid.spacing_mm)), field.layers
    first_spot = np.cumsum([0, *(len(layer.spots_mm) for layer in layers)])
    parts = [slice(*ends) for ends in pairwise(first_spot)]
    numbers = np.concatenate(
        [
            start + np.argsort(layer.spots_mm[:, 1], kind="stable")
            for start, layer in zip(first_spot, layers, strict=False)
        ]
    )
    spots = np.concatenate([layer.spots_mm for layer in layers])[numbers]
    view = field.beam.view(grid.centres(voxels), machine.source_mm)
    # A voxel takes the two slabs around its centre, which together are as thick as it is.
    through = field.beam.view(grid.centres(np.zeros(1, dtype=int)), machine.source_mm)[0, 2]
    depth = trace(
        medium,
        field.beam,
        machine.source_mm,
        spots,
        margin_mm=_FAN_MARGIN_MM,
        plane_mm=voxel_mm / 2,
        through_mm=through,
    )
    planes = depth.planes_mm
    on_axis = np.column_stack([np.tile(spots, (len(planes), 1)), np.repeat(planes, len(spots))])
    water_mm = depth.at(on_axis).reshape(len(planes), len(spots))
    shapes, blurs = zip(
        *(
            lateral_shape(field, layer, machine, planes, water_mm[:, part], voxel_mm)
            for layer, part in zip(layers, parts, strict=True)
        ),
        strict=True,
    )
    ray_mm = RAY_MM * (1 + planes[:, None] / machine.source_mm)
    in_rays = (spots - depth.origin[:2]) / RAY_MM
    boxes = []
    for shape, part in zip(shapes, parts, strict=True):
        reach = np.sqrt(shape[:, :, 0].max(axis=1, keepdims=True)) / ray_mm
        boxes.append(
            np.column_stack([in_rays[part].min(axis=0) - reach, in_rays[part].max(axis=0) + reach, reach[:, 1]])
        )

    beams = [machine.spot(layer.energy_mev) for layer in layers]
    curves = [RBE * _GY_PER_MEV_MM3 * physics.deposited_energy(each.energy_mev, each.spread_mev) for each in beams]
    air_mm = physics.air_as_water_mm(machine.nozzle_mm + np.median(planes[np.argmax(water_mm > 0.5, axis=0)]))
    tables = _Tables(
        water=depth.values,
        curves=np.array([np.pad(curve, (0, max(map(len, curves)) + 2 - len(curve)), mode="edge") for curve in curves]),
        offsets=np.array([air_mm + machine.shift_mm(layer.range_shifter) for layer in layers]),
        floors=np.array([_FAINTEST * curve[-1] / (len(curve) * physics.BRAGG_STEP_MM) for curve in curves]),
        first_spot=first_spot,
        spots=np.ascontiguousarray(in_rays.T, dtype=np.float32),
        numbers=numbers,
        shape=np.concatenate(shapes, axis=1),
        blur=np.column_stack(blurs) / RAY_MM,
        boxes=np.stack(boxes, axis=1),
        ray_mm=ray_mm.astype(np.float32),
    )

    near = np.flatnonzero(
        np.all(np.abs(view[:, :2] - np.clip(view[:, :2], spots.min(0), spots.max(0))) < WIDEST_MM, axis=1)
    )
    index = ((view[near] - depth.origin) / depth.spacing).astype(np.float32)
    index[:, 2] = np.clip(index[:, 2], 1, len(planes) - 2)
    plane = np.rint(index[:, 2]).astype(np.int16)
    order = np.argsort(plane, kind="stable")
    jobs = np.split(order, np.searchsorted(plane[order], np.arange(0, len(planes), _PLANES_IN_A_JOB)))
    return [partial(_block, tables, voxels[near[job]], index[job]) for job in jobs if len(job)]


def _block(tables: _Tables, voxels: Ints, index: Floats) -> Block:
    return Block(voxels, *_rows(tables, index))


@kernel
def _rows(tables: _Tables, index: Floats) -> tuple[Ints, Ints, Floats]:
    """The entries of voxels that are sorted by their nearest plane."""
    layers, (_, ny, nx) = len(tables.offsets), tables.water.shape
    maps = np.zeros((2, layers, ny, nx), dtype=np.float32)
    alive = np.zeros((2, layers), dtype=np.bool_)
    scratch = np.zeros((2, ny, nx), dtype=np.float32)
    ends = np.empty(len(index), dtype=np.int64)
    columns, values = buffers(len(index) * 64)
    used, ready = 0, -2
    for v in range(len(index)):
        plane = int(np.rint(index[v, 2]))
        for slab in range(max(ready + 1, plane - 1), plane + 1):
            for layer in range(layers):
                alive[slab % 2, layer] = _bragg_map(tables, slab, layer, maps[slab % 2, layer], scratch)
        ready = plane
        if used + len(tables.numbers) > len(columns):
            columns, values = with_room(columns, values, used, len(tables.numbers))
        x, y = index[v, 0], index[v, 1]
        later = np.float32(index[v, 2] - plane + 0.5)
        odd = later if plane % 2 else np.float32(1) - later
        for layer in range(layers):
            box = tables.boxes[plane, layer]
            if (alive[0, layer] or alive[1, layer]) and box[0] < x < box[2] and box[1] < y < box[3]:
                used = _add_layer(tables, plane, layer, maps, odd, x, y, columns, values, used)
        ends[v] = used
    return ends, columns[:used], values[:used]


@kernel
def _add_layer(
    tables: _Tables,
    plane: int,
    layer: int,
    maps: Floats,
    odd: np.float32,
    x: float,
    y: float,
    columns: Ints,
    values: Floats,
    used: int,
) -> int:
    """Append what the spots of a layer give to the voxel at x and y. `odd` is the weight of the odd slab."""
    spots, shape, reach = tables.spots, tables.shape, tables.boxes[plane, layer, 4]
    start, end = tables.first_spot[layer], tables.first_spot[layer + 1]
    for s in range(start + np.searchsorted(spots[1, start:end], y - reach), end):
        dx, dy = spots[0, s] - x, spots[1, s] - y
        if dy > reach:
            break
        x2, y2 = (dx * tables.ray_mm[plane, 0]) ** 2, (dy * tables.ray_mm[plane, 1]) ** 2
        if x2 + y2 >= shape[plane, s, 0]:
            continue
        u, w = x + shape[plane, s, 1] * dx, y + shape[plane, s, 1] * dy
        bragg = (1 - odd) * _bilinear(maps[0, layer], u, w) + odd * _bilinear(maps[1, layer], u, w)
        if bragg > tables.floors[layer]:
            lateral = np.float32(0)
            for g in range(2, 11, 3):
                if shape[plane, s, g] > 0:
                    lateral += shape[plane, s, g] * np.exp(shape[plane, s, g + 1] * x2 + shape[plane, s, g + 2] * y2)
            columns[used], values[used] = tables.numbers[s], bragg * lateral
            used += 1
    return used


@kernel
def _bilinear(image: Floats, x: float, y: float) -> float:
    x, y = min(max(x, 0.0), image.shape[1] - 1.001), min(max(y, 0.0), image.shape[0] - 1.001)
    i, j = int(x), int(y)
    low = image[j, i] + (x - i) * (image[j, i + 1] - image[j, i])
    high = image[j + 1, i] + (x - i) * (image[j + 1, i + 1] - image[j + 1, i])
    return low + (y - j) * (high - low)


@kernel
def _bragg_map(tables: _Tables, slab: int, layer: int, out: Floats, scratch: Floats) -> bool:
    """A layer's mean Bragg curve in a slab on each ray, blurred over rays. False if all its protons have stopped."""
    curve, (ny, nx), raw = tables.curves[layer], out.shape, scratch[0]
    last, highest = len(curve) - 2.0, 0.0
    for j in range(ny):
        for i in range(nx):
            a = min((tables.water[slab, j, i] + tables.offsets[layer]) / physics.BRAGG_STEP_MM, last - 1)
            b = max((tables.water[slab + 1, j, i] + tables.offsets[layer]) / physics.BRAGG_STEP_MM, a + 1)
            m, n = int(a), int(min(b, last))
            before = curve[m] + (a - m) * (curve[m + 1] - curve[m])
            after = curve[n] + (b - n) * (curve[n + 1] - curve[n])
            raw[j, i] = (after - before) / ((b - a) * physics.BRAGG_STEP_MM)
            highest = max(highest, raw[j, i])
    if highest <= tables.floors[layer]:
        out[:] = 0
        return False
    blur(raw, tables.blur[slab, layer], out, scratch[1])
    return True


@kernel
def blur(image: Floats, sigma: float, out: Floats, scratch: Floats) -> None:
    """A Gaussian filter that holds the outermost values."""
    ny, nx = image.shape
    radius = int(2.5 * sigma + 0.7)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2).astype(np.float32)
    taps /= taps.sum()
    line = np.empty(nx + 2 * radius, dtype=np.float32)
    for j in range(ny):
        line[:] = 0
        for t in range(len(taps)):
            source = image[min(max(j + t - radius, 0), ny - 1)]
            for i in range(nx):
                line[radius + i] += taps[t] * source[i]
        line[:radius], line[radius + nx :] = line[radius], line[radius + nx - 1]
        out[j] = 0
        for t in range(len(taps)):
            for i in range(nx):
                out[j, i] += taps[t] * line[t + i]
