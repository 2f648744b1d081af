"""How wide each spot is at each depth.

A spot is three Gaussians: the machine's two, widened by scattering, and the nuclear halo. Scattering follows
Fermi-Eyges theory along the spot's axis in true distance, so that a spot keeps spreading in lung and air.
"""

import math

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl._runtime.jit import inlined, kernel
from rtocl.dose.proton import physics
from rtocl.dose.proton.machine import ProtonMachine, Spot
from rtocl.dose.proton.spots import ProtonField
from rtocl.dose.tracing import DepthMap, on_plane

WIDEST_MM = 60.0
# The columns of a shape: the cut radius squared; how far from a voxel towards the axis the protons that reach it came,
# as a share; and for each Gaussian its height and its decay in X and in Y.
CUT, TOWARDS_AXIS, CORE, HALO, SECOND, COLUMNS = 0, 1, 2, 5, 8, 11

# Each Gaussian is cut where it leaves out this share of the spot's dose; the rest is scaled up to keep the integral.
_CUT_SHARE = 0.007
# The next three are chosen against MCsquare; docs/dose.md says on which cases.
# The share of its scattering that a proton has done when it meets the tissue that decides its range.
_EARLY_SCATTERING = 0.5
# A factor on Soukup's width of the halo.
_HALO_WIDTH = 1.3
# The angle in rad at which secondaries from the range shifter cross the air gap.
_SECONDARY_ANGLE = 0.35
_DEPTHS = 256


def lateral_shape(
    field: ProtonField,
    machine: ProtonMachine,
    spot: Spot,
    shifted: bool,
    depth: DepthMap,
    rays: Floats,
    part: slice,
    voxel_mm: float,
    out: Floats,
) -> Floats:
    """Fill `out[plane, spot]` for a `part` of the spots, a layer. They lie on `rays[X or Y, spot]` of the fan.

    Returns, for each plane, the sigma of the sub-beams that reach one voxel from one spot, and the widest cut radius.
    """
    energy, shift, planes_mm = spot.energy_mev, machine.shift_mm(shifted), depth.planes_mm
    reach = float(physics.range_mm(energy))
    depths, edges = np.linspace(0, reach, _DEPTHS), np.linspace(0, 1, 16)
    angles = physics.angular_variance(energy, np.concatenate([depths, shift * edges]))
    share, halo_mm = physics.halo(energy, depths)
    by_depth = np.column_stack([np.maximum(angles[:_DEPTHS] - angles[-1], 0), share, (_HALO_WIDTH * halo_mm) ** 2])
    arriving, drift = spot.variance(planes_mm + machine.nozzle_mm), np.maximum(planes_mm + field.shifter_mm, 0)
    if shift and machine.shifter:
        lever = drift[:, None] + machine.shifter.thickness_mm * (1 - (edges[1:] + edges[:-1]) / 2)
        arriving = arriving + lever**2 @ np.diff(angles[_DEPTHS:])
    sizes = np.array([depth.spacing[2], voxel_mm, reach, shift])
    given = depth.values, rays, by_depth, arriving, drift, spot.shares, sizes
    _shapes(part.start, part.stop, *given, out, summary := np.zeros((len(depth.values), 2)))
    return np.sqrt(summary)


@kernel
def _shapes(
    start: int,
    stop: int,
    water: Floats,
    rays: Floats,
    by_depth: Floats,
    arriving: Floats,
    drift: Floats,
    shares: Floats,
    sizes: Floats,
    out: Floats,
    summary: Floats,
) -> None:
    step, voxel_mm, reach, shift = sizes
    planes, spots = len(water), stop - start
    blur = voxel_mm**2 / 12
    variances = np.empty((3, 3))  # for each Gaussian: its share, and its variance in X and Y
    for s in range(start, stop):
        slope = spread = scattered = 0.0
        stopped = False
        for k in range(planes):
            if stopped:  # a voxel beside the axis may still be reached, and keeps the last width
                for column in range(COLUMNS):
                    out[k, s, column] = out[k - 1, s, column]
            else:
                depth = on_plane(water, k, rays[0, s], rays[1, s])
                at = min((depth + shift) / reach * (_DEPTHS - 1), _DEPTHS - 1.001)
                i, stopped = int(at), depth + shift > reach
                angles = by_depth[i, 0] + (at - i) * (by_depth[i + 1, 0] - by_depth[i, 0])
                share = by_depth[i, 1] + (at - i) * (by_depth[i + 1, 1] - by_depth[i, 1])
                halo = by_depth[i, 2] + (_SECONDARY_ANGLE * max(drift[k] - depth, 0)) ** 2 * shift / (
                    depth + shift + 1e-9
                )
                # The variance's second derivative along the path is twice the angular variance.
                spread, slope = spread + slope, slope + angles
                scattered = step**2 * (2 * spread + angles / 4)
                variances[0, 0], variances[1, 0], variances[2, 0] = (
                    (1 - share) * shares[0],
                    share,
                    (1 - share) * shares[1],
                )
                for axis in range(2):
                    variances[0, axis + 1] = arriving[0, axis, k] + scattered + blur
                    variances[1, axis + 1] = variances[0, axis + 1] + halo
                    variances[2, axis + 1] = arriving[1, axis, k] + scattered + blur
                _store(variances, (1 - _EARLY_SCATTERING) * scattered + blur, out, k, s)
            # A spot is a sum of narrow sub-beams. Those that reach a voxel form a Gaussian between it and the axis.
            summary[k, 0] += ((1 - _EARLY_SCATTERING) * scattered + blur) * (1 - out[k, s, TOWARDS_AXIS]) / spots
            summary[k, 1] = max(summary[k, 1], out[k, s, CUT])


@inlined
def _store(variances: Floats, late: float, out: Floats, k: int, s: int) -> None:
    cut = 0.0
    for g in range(3):
        if variances[g, 0] > _CUT_SHARE:
            cut = max(cut, 2 * max(variances[g, 1], variances[g, 2]) * math.log(variances[g, 0] / _CUT_SHARE))
    cut = min(cut, WIDEST_MM**2)
    out[k, s, CUT], out[k, s, TOWARDS_AXIS] = cut, 2 * late / (variances[0, 1] + variances[0, 2])
    for g in range(3):
        twice = 2 * math.sqrt(variances[g, 1] * variances[g, 2])
        height = variances[g, 0] / (math.pi * twice * (1 - math.exp(-cut / twice))) if variances[g, 0] > 0 else 0.0
        at = CORE + 3 * g
        out[k, s, at], out[k, s, at + 1], out[k, s, at + 2] = height, -0.5 / variances[g, 1], -0.5 / variances[g, 2]
