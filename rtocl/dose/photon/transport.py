"""How photons carry energy through the patient.

The energy that the photons release along a ray, the TERMA, travels on in the components of the beam model's kernel.
Each is absorbed at its own rate in water-equivalent depth d, which gives the build-up:

    d(energy)/dd = rate * (TERMA - energy),    TERMA = exp(-attenuation * d)

Each spreads sideways as a Gaussian, in proportion to its range: the true distance z that its energy has come.

    d(range)/dz = 1 - rate * density * range

In lung the range grows, so that the penumbra widens and narrow fields lose dose. Behind lung it falls back over a few
millimetres, so that the dose builds up again.
"""

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl._runtime.jit import inlined, kernel
from rtocl._runtime.threads import in_parts
from rtocl.dose.beams import Beam, Source
from rtocl.dose.photon.machine import COMPONENTS, BeamModel
from rtocl.dose.tracing import Medium, mix, trace
from rtocl.patient.grid import Grid

# No dose is computed further than this from a field.
FURTHEST_MM = 120.0
_ONE, _HALF = np.float32(1), np.float32(0.5)


def blur_mm2(model: BeamModel, grid: Grid) -> float:
    """The variance that the source's size and a voxel's add to every component."""
    return model.source_sigma_mm**2 + float(np.mean(grid.spacing_mm)) ** 2 / 12


def transport(
    medium: Medium, beam: Beam, source_mm: Source, model: BeamModel, view: Floats, grid: Grid
) -> tuple[Floats, Floats]:
    """The components on a fan of rays around some points of the beam's-eye view; and the fan's origin and rays to a mm.

    The rays lie where they would for any other points, so that a voxel's dose does not depend on which are asked for.
    """
    voxel_mm = float(np.mean(grid.spacing_mm))
    depth = trace(medium, beam, source_mm, view, plane_mm=min(voxel_mm, 2.5), ray_mm=min(0.8 * voxel_mm, 4.0))
    components = np.empty((*depth.values.shape, 2 * COMPONENTS), dtype=np.float32)
    sizes = np.float32(depth.spacing[2]), np.float32(model.attenuation_per_mm)
    in_parts(_transport, depth.values.shape[1], depth.values, *sizes, model.axial, components)
    return components, np.array([depth.origin, 1 / depth.spacing], dtype=np.float32)


@kernel
def _transport(
    start: int, stop: int, water: Floats, plane_mm: np.float32, attenuation: np.float32, axial: Floats, out: Floats
) -> None:
    """For [plane, Y, X], the energy of each component and then its range."""
    exponent = -attenuation * _HALF
    for k in range(len(water)):
        for j in range(start, stop):
            depth, before, new, old = water[k, j], water[max(k - 1, 0), j], out[k, j], out[max(k - 1, 0), j]
            for i in range(len(depth)):
                if k == 0 or depth[i] == 0:
                    for c in range(COMPONENTS):
                        new[i, c], new[i, COMPONENTS + c] = axial[1, c], 0
                    continue
                step = depth[i] - before[i]
                terma = np.exp(exponent * (depth[i] + before[i]))
                for c in range(COMPONENTS):
                    t = axial[0, c] * step
                    mean = _ONE / (_ONE + t * (_HALF + t * np.float32(1 / 12)))  # of exp(-t) over the step, after Padé
                    left = _ONE - t * mean
                    new[i, c] = terma + left * (old[i, c] - terma)
                    new[i, COMPONENTS + c] = left * old[i, COMPONENTS + c] + mean * plane_mm


@inlined
def read_components(components: Floats, frame: Floats, view: Floats, v: int, out: Floats) -> None:
    planes, ny, nx, _ = components.shape
    x = min(max((view[v, 0] - frame[0, 0]) * frame[1, 0], np.float32(0)), np.float32(nx - 1.001))
    y = min(max((view[v, 1] - frame[0, 1]) * frame[1, 1], np.float32(0)), np.float32(ny - 1.001))
    z = min(max((view[v, 2] - frame[0, 2]) * frame[1, 2], np.float32(0)), np.float32(planes - 1.001))
    i, j, k = np.uint64(x), np.uint64(y), np.uint64(z)
    i1, j1, k1, x, y, z = (
        i + np.uint64(1),
        j + np.uint64(1),
        k + np.uint64(1),
        x - np.float32(i),
        y - np.float32(j),
        z - np.float32(k),
    )
    for c in range(2 * COMPONENTS):
        low = mix(
            mix(components[k, j, i, c], components[k, j, i1, c], x),
            mix(components[k, j1, i, c], components[k, j1, i1, c], x),
            y,
        )
        high = mix(
            mix(components[k1, j, i, c], components[k1, j, i1, c], x),
            mix(components[k1, j1, i, c], components[k1, j1, i1, c], x),
            y,
        )
        out[c] = mix(low, high, z)
