"""A layer's Bragg curve on every ray of a slab of the fan, blurred over the rays."""

import math

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import inlined, inner, kernel, whole
from rtocl.dose.proton import physics
from rtocl.dose.proton.machine import RBE, Spot

# 1 MeV per mm^3 of water, from 1e9 protons.
_GY_PER_MEV_MM3 = 160.2177
# Curves are averaged over a slab of each of these densities, so that a ray needs one look-up.
_DENSITY_STEP, DENSITIES = 1 / 3, 6


def slab_curves(spot: Spot, used_mm: float, slab_mm: float) -> Floats:
    """Gy mm^2 for [depth of the slab's middle, density], after `used_mm` of water before the skin."""
    step = physics.BRAGG_STEP_MM
    energy = physics.deposited_energy(spot.energy_mev, spot.spread_mev)
    depths = np.arange(0, max(len(energy) * step - used_mm, 0) + slab_mm, step)
    half = np.maximum(np.arange(DENSITIES) * _DENSITY_STEP * slab_mm, step) / 2
    entry, leave = np.maximum(depths[:, None] - half, 0), depths[:, None] + half
    before, after = (np.interp(at + used_mm, np.arange(len(energy)) * step, energy) for at in (entry, leave))
    return np.asarray(RBE * _GY_PER_MEV_MM3 * (after - before) / (leave - entry), dtype=np.float32)


@kernel
def bragg_maps(
    before: Floats, after: Floats, slab_mm: float, curves: Floats, firsts: Ints, windows: Ints, sigmas: Floats,
    out: Floats, places: Ints, scratch: Floats,
) -> Floats:  # fmt: skip
    """Each layer's map of the slab between two planes of water-equivalent depths. Returns their highest values.

    `curves` are the `slab_curves` of all layers, flattened, and each starts at one of `firsts`.
    """
    by_depth, by_density = np.float32(0.5 / physics.BRAGG_STEP_MM), np.float32(1 / (slab_mm * _DENSITY_STEP))
    highest, shallowest, flat = np.empty(len(out), dtype=np.float32), np.uint32(len(curves)), places.ravel()
    for i in range(len(flat)):
        density = np.int32(min((after[i] - before[i]) * by_density + np.float32(0.5), np.float32(DENSITIES - 1)))
        flat[i] = np.int32((after[i] + before[i]) * by_depth + np.float32(0.5)) * DENSITIES + density
        shallowest = min(shallowest, flat[i])
    for layer in range(len(out)):
        curve = curves[firsts[layer] : firsts[layer + 1]]
        if shallowest < len(curve):
            highest[layer] = _map(curve, places, windows[layer], sigmas[layer], out[layer], scratch)
        else:
            out[layer], highest[layer] = 0, 0
    return highest


@inlined
def _map(curves: Floats, places: Ints, window: Ints, sigma: float, out: Floats, scratch: Floats) -> float:
    """Fill a window (X from, X to, Y from, Y to) of `out`, holding the outermost rays. Returns its highest value."""
    radius = int(2.5 * sigma + 0.7)
    x0, x1, y0, y1 = window
    (ny, nx), last = places.shape, np.uint32(len(curves) - 1)
    left, right, top, bottom = max(x0 - radius, 0), min(x1 + radius, nx), max(y0 - radius, 0), min(y1 + radius, ny)
    # The window with a border as wide as the filter, as one line: every tap is then a single long loop.
    width, height = x1 - x0 + 2 * radius, y1 - y0 + 2 * radius
    raw, across, highest = scratch[0], scratch[1], np.float32(0)
    for j in range(height):
        source = places[min(max(y0 - radius + j, top), bottom - 1), left:right]
        row = raw[j * width : (j + 1) * width]
        within = row[left - x0 + radius :]
        for i in range(len(source)):
            within[i] = curves[min(source[i], last)]
        row[: left - x0 + radius], within[len(source) :] = within[0], within[len(source) - 1]
    for i in range(width * height):
        highest = max(highest, raw[i])
    if highest > 0:
        taps, total = np.empty(2 * radius + 1, dtype=np.float32), np.float32(0)
        for t in range(len(taps)):
            taps[t] = math.exp(-0.5 * ((t - radius) / sigma) ** 2)
            total += taps[t]
        for t in range(len(taps)):
            taps[t] /= total
        _convolve(raw, taps, width, across[: width * (y1 - y0)])
        _convolve(across, taps, whole(1), raw[: width * (y1 - y0) - 2 * radius])
    for j in range(y1 - y0):
        row, target = raw[j * width :], out[y0 + j, x0:x1]
        for i in range(len(target)):
            target[i] = row[i]
    return float(highest)


@inner
def _convolve(values: Floats, taps: Floats, stride: int, out: Floats) -> None:
    middle = len(taps) // 2
    centre = values[middle * stride :]
    for i in range(len(out)):
        out[i] = taps[middle] * centre[i]
    for t in range(middle):
        before, after, tap = values[t * stride :], values[(2 * middle - t) * stride :], taps[t]
        for i in range(len(out)):
            out[i] += tap * (before[i] + after[i])
