"""The dose of each spot in each voxel.

    dose = RBE * Bragg(water-equivalent depth of the voxel) * ((1 - w) * G(r; core) + w * G(r; halo))

The Bragg curve is averaged over the voxel, with the depth of the voxel's own rays. The widths of the two Gaussians
follow Fermi-Eyges theory along the spot's axis in true distance, so that a spot keeps spreading in lung and air.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtocl import _progress
from rtocl._arrays import Floats, Ints
from rtocl._jit import parallel_kernel, prange
from rtocl.dose.proton import physics
from rtocl.dose.proton.machine import RBE, ProtonMachine
from rtocl.dose.proton.spots import Layer, ProtonField
from rtocl.dose.tracing import DepthMap, trace
from rtocl.errors import InputError
from rtocl.patient.grid import Grid, Image

# 1 MeV per mm^3 of water, from 1e9 protons.
_GY_PER_MEV_MM3 = 160.2177
# Each Gaussian is cut where it leaves out this share of the spot's dose; the rest is scaled up to keep the integral.
_CUT_SHARE = 0.005
_WIDEST_MM = 60.0
_PLANE_MM = 2.0


class _Tables(NamedTuple):
    """One field, laid out for the kernel."""

    voxels: Ints  # those within reach of the field
    view: Floats  # [voxel]: X and Y at the isocentre, and the magnification
    plane: Ints  # [voxel]: index into `shape`
    bragg: Floats  # [voxel, layer] in Gy mm^2
    first_spot: Ints  # [layer + 1]
    spots: Floats  # [spot]: X and Y
    shape: Floats  # [plane, spot]: cut radius squared, then height and decay of core and halo
    widest: Floats  # [plane, layer]: the largest cut radius


def deposit(
    fields: Sequence[ProtonField], stopping_power: Image, machine: ProtonMachine, grid: Grid, voxels: Ints
) -> sparse.csr_array:
    """Gy(RBE) per 1e9 protons, with a row for each voxel of the grid. Only `voxels` are computed."""
    tables = []
    counts = np.zeros(grid.voxels, dtype=np.int64)
    no_indices, no_values = np.empty(0, dtype=np.int32), np.empty(0, dtype=np.float32)
    for number, field in enumerate(fields):
        _progress.report("Computing dose", number / len(fields) / 2)
        tables.append(_tabulate(field, stopping_power, machine, grid, voxels))
        _fill_rows(*tables[-1], 0, counts, no_indices, no_values)
    pointers = np.r_[0, np.cumsum(counts)]
    if pointers[-1] > np.iinfo(np.int32).max:
        raise InputError(f"The dose matrix would have {pointers[-1]:,} entries. Use a coarser grid or fewer spots.")

    indices, values = np.empty(pointers[-1], dtype=np.int32), np.empty(pointers[-1], dtype=np.float32)
    cursor, column = pointers[:-1].copy(), 0
    for number, (field, table) in enumerate(zip(fields, tables, strict=True)):
        _progress.report("Computing dose", (1 + number / len(fields)) / 2)
        _fill_rows(*table, column, cursor, indices, values)
        column += field.beamlets
    return sparse.csr_array((values, indices, pointers.astype(np.int32)), shape=(grid.voxels, column))


def _tabulate(field: ProtonField, stopping_power: Image, machine: ProtonMachine, grid: Grid, voxels: Ints) -> _Tables:
    # The kernel searches each layer by Y, so spots must come in that order.
    if any(np.any(np.diff(layer.spots_mm[:, 1]) < 0) for layer in field.layers):
        raise ValueError("the spots of a layer must be sorted by Y")
    spots = np.concatenate([layer.spots_mm for layer in field.layers])
    lower, upper = spots.min(axis=0) - _WIDEST_MM, spots.max(axis=0) + _WIDEST_MM
    depth = trace(stopping_power, field.beam, machine.source_mm, lower, upper)
    view = field.beam.view(grid.centres(voxels), machine.source_mm)
    near = np.all((view[:, :2] >= lower) & (view[:, :2] <= upper), axis=1)
    view, voxel_mm = view[near], float(np.mean(grid.spacing_mm))

    bragg = _voxel_bragg(field.layers, view, depth, machine, voxel_mm)
    reached = bragg.any(axis=1)
    view = view[reached]

    planes = np.arange(depth.depths_mm[0], depth.depths_mm[-1], _PLANE_MM)
    on_axis = np.column_stack([np.tile(spots, (len(planes), 1)), np.repeat(planes, len(spots))])
    water_mm = depth.at(on_axis).reshape(len(planes), len(spots))
    shifter_at = planes[np.argmax((water_mm > 0.5).any(axis=1))] - machine.air_gap_mm
    first_spot = np.cumsum([0, *(len(layer.spots_mm) for layer in field.layers)])
    shapes = [
        _lateral_shape(layer, water_mm[:, start:end], planes - shifter_at, machine, voxel_mm)
        for layer, start, end in zip(field.layers, first_spot, first_spot[1:], strict=False)
    ]
    return _Tables(
        voxels=voxels[near][reached].astype(np.int64),
        view=np.column_stack([view[:, :2], view[:, 2] / machine.source_mm]).astype(np.float32),
        plane=np.clip(np.round((view[:, 2] - planes[0]) / _PLANE_MM), 0, len(planes) - 1).astype(np.int64),
        bragg=bragg[reached],
        first_spot=first_spot,
        spots=spots.astype(np.float32),
        shape=np.concatenate(shapes, axis=1),
        widest=np.sqrt(np.column_stack([shape[:, :, 0].max(axis=1) for shape in shapes])),
    )


def _voxel_bragg(
    layers: Sequence[Layer], view: Floats, depth: DepthMap, machine: ProtonMachine, voxel_mm: float
) -> Floats:
    """Each layer's Bragg curve averaged over each voxel: exactly in depth, and over four rays across."""
    offsets = voxel_mm / 4 * np.array([(-1, -1, 0), (-1, 1, 0), (1, -1, 0), (1, 1, 0)])
    half = np.array([0, 0, voxel_mm / 2])
    entry, leave = (np.column_stack([depth.at(view + at + side) for at in offsets]) for side in (-half, half))
    curves = [physics.deposited_energy(layer.energy_mev, machine.spread_mev_at(layer.energy_mev)) for layer in layers]
    length = max(map(len, curves))
    table = np.array([np.pad(curve, (0, length - len(curve)), mode="edge") for curve in curves])
    shifts = np.array([layer.range_shifter * machine.shifter_mm for layer in layers])
    return _average_curves(table * (RBE * _GY_PER_MEV_MM3), physics.BRAGG_STEP_MM, shifts, entry, leave)


def _lateral_shape(
    layer: Layer, water_mm: Floats, past_shifter_mm: Floats, machine: ProtonMachine, voxel_mm: float
) -> Floats:
    """The double Gaussian of each spot of a layer on each plane, from the water-equivalent depth on its axis."""
    energy = layer.energy_mev
    shift = layer.range_shifter * machine.shifter_mm
    water_mm = water_mm + shift
    angles = physics.angular_variance(energy, water_mm)
    entering = physics.angular_variance(energy, np.array(shift))
    # Fermi-Eyges: the variance's second derivative along the path is twice the angular variance.
    variance = 2 * _PLANE_MM**2 * np.cumsum(np.cumsum(angles - entering, axis=0) - (angles - entering), axis=0)
    variance += _PLANE_MM**2 * (angles - entering) / 4
    if shift:
        edges = np.linspace(0, shift, 16)
        lever = np.maximum(past_shifter_mm, 0)[:, None] + shift - (edges[1:] + edges[:-1]) / 2
        variance += (lever**2 @ np.diff(physics.angular_variance(energy, edges)))[:, None]
    # A voxel beside the axis may still be reached after the axis has stopped: it keeps the last width.
    stopped = water_mm > physics.range_mm(energy)
    stopped[0] = False
    variance = np.maximum.accumulate(np.where(stopped, 0, variance), axis=0)

    share, halo_mm = physics.halo(energy, water_mm)
    core = variance + machine.sigma_at(energy) ** 2 + voxel_mm**2 / 12
    wide = core + halo_mm**2
    cut = np.maximum(core * -np.log(_CUT_SHARE), wide * np.log(np.maximum(share, 1e-9) / _CUT_SHARE)) * 2
    cut = np.minimum(cut, _WIDEST_MM**2)
    kept = 1 - (1 - share) * np.exp(-cut / (2 * core)) - share * np.exp(-cut / (2 * wide))
    heights = (1 - share) / (2 * np.pi * core * kept), share / (2 * np.pi * wide * kept)
    return np.stack([cut, heights[0], -0.5 / core, heights[1], -0.5 / wide], axis=2).astype(np.float32)


@parallel_kernel
def _average_curves(integrals: Floats, step: float, shifts: Floats, entry: Floats, leave: Floats) -> Floats:
    layers, length = integrals.shape
    out = np.zeros((len(entry), layers), dtype=np.float32)
    for v in prange(len(entry)):
        for layer in range(layers):
            curve = integrals[layer]
            total = 0.0
            for ray in range(entry.shape[1]):
                a = (entry[v, ray] + shifts[layer]) / step
                b = max((leave[v, ray] + shifts[layer]) / step, a + 1)
                i, j = min(int(a), length - 2), min(int(b), length - 2)
                before = curve[i] + min(a - i, 1.0) * (curve[i + 1] - curve[i])
                after = curve[j] + min(b - j, 1.0) * (curve[j + 1] - curve[j])
                total += (after - before) / ((b - a) * step)
            total /= entry.shape[1]
            # Beyond the distal edge: below 0.2% of the curve's mean height.
            if total > 0.002 * curve[-1] / (length * step):
                out[v, layer] = total
    return out


@parallel_kernel
def _fill_rows(
    voxels: Ints,
    view: Floats,
    plane: Ints,
    bragg: Floats,
    first_spot: Ints,
    spots: Floats,
    shape: Floats,
    widest: Floats,
    first_column: int,
    cursor: Ints,
    indices: Ints,
    values: Floats,
) -> None:
    """Append a field's entries to each voxel's row and advance its cursor. With no room for values, only count."""
    write = len(values) > 0
    chunk = 64  # interleaved, because the rows near the target are by far the longest
    chunks = (len(voxels) + chunk - 1) // chunk
    lanes = 64
    for lane in prange(lanes):
        for block in range(lane, chunks, lanes):
            for v in range(block * chunk, min((block + 1) * chunk, len(voxels))):
                x, y, scale = view[v, 0], view[v, 1], view[v, 2]
                here = shape[plane[v]]
                at = cursor[voxels[v]]
                for layer in range(bragg.shape[1]):
                    if bragg[v, layer] == 0:
                        continue
                    reach = widest[plane[v], layer] / scale
                    start, end = first_spot[layer], first_spot[layer + 1]
                    for s in range(start + np.searchsorted(spots[start:end, 1], y - reach), end):
                        if spots[s, 1] > y + reach:
                            break
                        r2 = ((spots[s, 0] - x) ** 2 + (spots[s, 1] - y) ** 2) * scale * scale
                        if r2 < here[s, 0]:
                            if write:
                                lateral = here[s, 1] * np.exp(here[s, 2] * r2) + here[s, 3] * np.exp(here[s, 4] * r2)
                                indices[at] = first_column + s
                                values[at] = bragg[v, layer] * lateral
                            at += 1
                cursor[voxels[v]] = at
