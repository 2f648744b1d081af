"""How wide each spot is at each depth.

A spot is three Gaussians: the machine's two, widened by scattering, and the nuclear halo. Scattering follows
Fermi-Eyges theory along the spot's axis in true distance, so that a spot keeps spreading in lung and air.
"""

import numpy as np

from rtocl._arrays import Floats
from rtocl.dose.proton import physics
from rtocl.dose.proton.machine import ProtonMachine
from rtocl.dose.proton.spots import Layer, ProtonField

WIDEST_MM = 60.0
# Each Gaussian is cut where it leaves out this share of the spot's dose; the rest is scaled up to keep the integral.
_CUT_SHARE = 0.007
# The next three are chosen against MCsquare; docs/dose.md says on which cases.
# The share of its scattering that a proton has done when it meets the tissue that decides its range.
_EARLY_SCATTERING = 0.5
# A factor on Soukup's width of the halo.
_HALO_WIDTH = 1.3
# The angle in rad at which secondaries from the range shifter cross the air gap.
_SECONDARY_ANGLE = 0.35


def lateral_shape(
    field: ProtonField, layer: Layer, machine: ProtonMachine, planes_mm: Floats, water_mm: Floats, voxel_mm: float
) -> tuple[Floats, Floats]:
    """From the water-equivalent depth [plane, spot] on the axes of a layer's spots.

    Returns:
        For each plane and spot: the cut radius squared; how far from a voxel towards the axis the protons that reach
        it came, as a share; and for each Gaussian its height and its decay in X and Y.
        For each plane, the sigma of the sub-beams that reach one voxel from one spot.
    """
    spot, shift = machine.spot(layer.energy_mev), machine.shift_mm(layer.range_shifter)
    energy, step = spot.energy_mev, planes_mm[1] - planes_mm[0]
    water_mm = water_mm + shift
    angles = physics.angular_variance(energy, water_mm) - physics.angular_variance(energy, np.array(shift))
    # The variance's second derivative along the path is twice the angular variance.
    scattered = step**2 * (2 * np.cumsum(np.cumsum(angles, axis=0) - angles, axis=0) + angles / 4)
    # A voxel beside the axis may still be reached after the axis has stopped: it keeps the last width.
    stopped = water_mm > physics.range_mm(energy)
    stopped[0] = False
    scattered = np.maximum.accumulate(np.where(stopped, 0, scattered), axis=0)

    arriving = spot.variance(planes_mm + machine.nozzle_mm)[..., None]
    share, halo_mm = physics.halo(energy, water_mm)
    halo = (_HALO_WIDTH * halo_mm) ** 2
    if shift and machine.shifter:
        edges, drift = np.linspace(0, 1, 16), np.maximum(planes_mm + field.shifter_mm, 0)[:, None]
        lever = drift + machine.shifter.thickness_mm * (1 - (edges[1:] + edges[:-1]) / 2)
        arriving = arriving + (lever**2 @ np.diff(physics.angular_variance(energy, shift * edges)))[:, None]
        gap = np.maximum(drift - (water_mm - shift), 0)
        halo = halo + (_SECONDARY_ANGLE * gap) ** 2 * shift / water_mm

    core, second = arriving + scattered + voxel_mm**2 / 12
    gaussians = [((1 - share) * spot.shares[0], core), (share, core + halo), ((1 - share) * spot.shares[1], second)]
    cuts = [2 * variance.max(axis=0) * np.log(np.maximum(part, 1e-9) / _CUT_SHARE) for part, variance in gaussians]
    cut = np.minimum(np.max(cuts, axis=0), WIDEST_MM**2)
    # A spot is a sum of narrow sub-beams. Those that reach a voxel form a Gaussian between it and the axis.
    late = (1 - _EARLY_SCATTERING) * scattered + voxel_mm**2 / 12
    towards_axis = late / core.mean(axis=0)
    columns = [cut, towards_axis]
    for part, variance in gaussians:
        area = 2 * np.pi * np.sqrt(variance.prod(axis=0))
        columns += [part / (area * -np.expm1(-np.pi * cut / area)), *(-0.5 / variance)]
    return np.stack(columns, axis=2).astype(np.float32), np.sqrt((late * (1 - towards_axis)).mean(axis=1))
