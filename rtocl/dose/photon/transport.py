"""How photons carry energy through the patient.

The energy that the photons release along a ray, the TERMA, travels on in the components of the beam model's kernel.
Each is absorbed at its own rate in water-equivalent depth d, which gives the build-up:

    d(energy)/dd = rate * (TERMA - energy),    TERMA = exp(-attenuation * d / (1 + hardening * d))

The attenuation is that of the ray, since a flattened beam is softer off its axis.

Each spreads sideways as a Gaussian, in proportion to its range: the true distance z that its energy has come.

    d(range)/dz = 1 - range_rate * density * range,    variance = (spread * range)^2 + sigma^2

In lung the range grows, so that the penumbra widens and narrow fields lose dose. Behind lung it falls back over a few
millimetres, so that the dose builds up again.
"""

from typing import Any

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import inlined, inner, kernel
from rtocl._runtime.threads import in_parts
from rtocl._runtime.vectors import LANES, load, store
from rtocl.dose.beams import Beam, Source
from rtocl.dose.photon.machine import COMPONENTS, BeamModel
from rtocl.dose.tracing import Medium, mix, trace
from rtocl.patient.grid import Grid

# No dose is computed further than this from a field.
FURTHEST_MM = 120.0
# Beyond so many of their ranges, the head's electrons are gone.
ELECTRON_RANGES = 7.0
# What is known of a point, as two vectors: the energy of each component, and its range. The last lane has the depth.
RANGES, DEPTH, CHANNELS = LANES, LANES - 1, 2 * LANES
# So many rows of rays advance together, in the processor's cache.
_BAND = 8
_ONE, _HALF = np.float32(1), np.float32(0.5)


def blur_mm2(model: BeamModel, grid: Grid) -> float:
    """The variance that the source's size and a voxel's add to every component."""
    return model.source_sigma_mm**2 + float(np.mean(grid.spacing_mm)) ** 2 / 12


def transport(medium: Medium, beam: Beam, source_mm: Source, model: BeamModel, view: Floats, grid: Grid) -> Floats:
    """What is known of some points of the beam's-eye view, interpolated in a fan of rays: see `CHANNELS`.

    The rays lie where they would for any other points, so that a voxel's dose does not depend on which are asked for.
    """
    voxel_mm = float(np.mean(grid.spacing_mm))
    depth = trace(medium, beam, source_mm, view, plane_mm=min(voxel_mm, 2.5), ray_mm=min(0.8 * voxel_mm, 4.0))
    xs, ys = (depth.origin[k] + depth.spacing[k] * np.arange(depth.values.shape[2 - k]) for k in range(2))
    frame = np.array([depth.origin, 1 / depth.spacing], dtype=np.float32)
    return _at(view, frame, depth.values, depth.spacing[2], np.hypot(xs, ys[:, None]), model)


def along_rays(water_mm: Floats, plane_mm: float, radius_mm: Floats, model: BeamModel) -> Floats:
    """At water-equivalent depths [plane, Y, X]: the energy of each component, then the range of each, and the depth."""
    points = np.ascontiguousarray(np.indices(water_mm.shape, dtype=np.float32)[::-1].reshape(3, -1).T)
    water, radii = (np.pad(each, (0, 1), "edge") for each in (water_mm.astype(np.float32), radius_mm))
    known = _at(points, np.array([[0] * 3, [1] * 3], dtype=np.float32), water, plane_mm, radii, model)
    return known[:, np.r_[:COMPONENTS, RANGES : RANGES + COMPONENTS, DEPTH]].reshape(*water_mm.shape, -1)


def _at(view: Floats, frame: Floats, water_mm: Floats, plane_mm: float, radius_mm: Floats, model: BeamModel) -> Floats:
    """`frame` has the fan's origin, and its rays and planes to a mm."""
    out, bands = np.empty((len(view), CHANNELS), dtype=np.float32), (water_mm.shape[1] - 2) // _BAND + 1
    axial = np.zeros((4, LANES), dtype=np.float32)
    axial[:3, :COMPONENTS], axial[3, DEPTH] = model.axial, 1
    sizes = np.float32(plane_mm), np.float32(model.hardening_per_mm), model.attenuation_at(radius_mm).astype(np.float32)
    in_parts(_transport, bands, *_by_band(view, frame, water_mm, bands), water_mm, *sizes, axial, out)
    return out


@kernel
def _by_band(view: Floats, frame: Floats, water: Floats, bands: int) -> tuple[Floats, Ints, Ints, Ints]:
    """Each point's place in the fan, and the points in the order of their bands and planes.

    Also, by band and plane: where its points start, and the first and last ray that any point from there on needs.
    """
    planes, ny, nx = water.shape
    places, order = np.empty((len(view), 3), dtype=np.float32), np.zeros(len(view), dtype=np.int64)
    starts, rays = np.zeros(bands * planes + 2, dtype=np.int64), np.zeros((bands * planes, 2), dtype=np.int64)
    for key in range(bands * planes):
        rays[key, 0] = nx
    for v in range(len(view)):
        for axis, size in enumerate((nx, ny, planes)):
            place = (view[v, axis] - frame[0, axis]) * frame[1, axis]
            places[v, axis] = min(max(place, np.float32(0)), np.float32(size - 1.001))
        key, ray = int(places[v, 1]) // _BAND * planes + int(places[v, 2]), int(places[v, 0])
        starts[key + 2] += 1
        rays[key, 0], rays[key, 1] = min(rays[key, 0], ray), max(rays[key, 1], ray + 2)
    for key in range(bands * planes):
        starts[key + 2] += starts[key + 1]
    for later in range(bands * planes - 1, 0, -1):
        if later % planes:
            rays[later - 1, 0] = min(rays[later - 1, 0], rays[later, 0])
            rays[later - 1, 1] = max(rays[later - 1, 1], rays[later, 1])
    for v in range(len(view)):
        key = int(places[v, 1]) // _BAND * planes + int(places[v, 2])
        order[starts[key + 1]] = v
        starts[key + 1] += 1
    return places, order, starts, rays


@kernel
def _transport(
    start: int, stop: int, places: Floats, order: Ints, starts: Ints, rays: Ints, water: Floats, plane_mm: np.float32,
    hardening: np.float32, attenuation: Floats, axial: Floats, out: Floats,
) -> None:  # fmt: skip
    """A band keeps only its last two planes, and its points are read as these pass them."""
    planes, ny, nx = water.shape
    row, plane = nx * CHANNELS, (_BAND + 1) * nx * CHANNELS
    state, terma = np.empty(2 * plane, dtype=np.float32), np.empty(nx, dtype=np.float32)
    rates, at_surface, range_rates, is_depth = (
        load(axial, 0),
        load(axial, LANES),
        load(axial, 2 * LANES),
        load(axial, 3 * LANES),
    )
    for band in range(start, stop):
        for at in range(0, 2 * plane, CHANNELS):
            store(state, at, at_surface)
            store(state, at + RANGES, at_surface * 0)
        for k in range(planes):
            key, now, last = band * planes + max(k - 1, 0), k % 2 * plane, (k + 1) % 2 * plane
            left, right = np.uint64(rays[key, 0]), np.uint64(rays[key, 1])
            for j in range(band * _BAND, min((band + 1) * _BAND + 1, ny)):
                before = max(k - 1, 0)
                for i in range(left, right):
                    middle = _HALF * (water[k, j, i] + water[before, j, i])
                    terma[i] = _decay(attenuation[j, i] * middle / max(_ONE + hardening * middle, _HALF))
                for i in range(left, right):
                    if water[k, j, i]:  # the ray has entered the patient
                        at, step = (
                            (j - band * _BAND) * row + np.int64(i) * CHANNELS,
                            water[k, j, i] - water[before, j, i],
                        )
                        energy, ranges = load(state, last + at), load(state, last + at + RANGES)
                        t, u = rates * step, range_rates * step
                        energy += t * _mean_decay(t) * (terma[i] - energy) + is_depth * (water[k, j, i] - energy)
                        store(state, now + at, energy)
                        length = plane_mm if k else np.float32(0)
                        store(state, now + at + RANGES, ranges + _mean_decay(u) * (length - u * ranges))
            for n in range(starts[key], starts[key + 1] if k else 0):
                v = order[n]
                x, y, z = places[v, 0], places[v, 1], places[v, 2] - np.float32(k - 1)
                ray, line = int(x), int(y)
                x, y, at = x - np.float32(ray), y - np.float32(line), (line - band * _BAND) * row + ray * CHANNELS
                for part in (0, RANGES):
                    low = bilinear(state, last + at + part, CHANNELS, row, x, y)
                    store(out, v * CHANNELS + part, mix(low, bilinear(state, now + at + part, CHANNELS, row, x, y), z))


@inner
def bilinear(images: Floats, at: int, column: int, row: int, x: np.float32, y: np.float32) -> Any:
    """Of eight interleaved images, from the lowest corner, the steps to the next column and row, and the fractions."""
    low = mix(load(images, at), load(images, at + column), x)
    return mix(low, mix(load(images, at + row), load(images, at + row + column), x), y)


@inlined
def _mean_decay(t: Any) -> Any:
    """The mean of exp(-s) for s from 0 to t, after Padé."""
    return _ONE / (_ONE + t * (_HALF + t * np.float32(1 / 12)))


@inlined
def _decay(t: np.float32) -> np.float32:
    """exp(-t), to 1e-5 for t up to 5. Unlike the library's, it runs on a whole row at once."""
    t *= np.float32(1 / 16)
    value = _ONE - t * _mean_decay(t)
    value *= value
    value *= value
    value *= value
    return value * value
