"""Placing energy layers and spots over a target."""

from dataclasses import dataclass

import numpy as np

from rtocl._arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.proton import physics
from rtocl.dose.proton.machine import ProtonMachine
from rtocl.dose.tracing import DepthMap
from rtocl.errors import InputError

_SHALLOWEST_MM = 2.0


@dataclass(frozen=True, eq=False)
class Layer:
    """Spots of one energy. `spots_mm` holds their IEC gantry X and Y at the isocentre."""

    energy_mev: float
    range_shifter: bool
    spots_mm: Floats


@dataclass(frozen=True, eq=False)
class ProtonField:
    """A beam and its layers, from the highest energy down. Beamlets are numbered by field, layer and spot."""

    beam: Beam
    layers: tuple[Layer, ...]

    @property
    def beamlets(self) -> int:
        return sum(len(layer.spots_mm) for layer in self.layers)


def place_spots(
    beam: Beam,
    target: Floats,
    depth: DepthMap,
    machine: ProtonMachine,
    *,
    spot_mm: float,
    layer_mm: float,
    phase: float = 0.0,
) -> ProtonField:
    """Cover points, given in the beam's-eye view, with Bragg peaks.

    Each point claims the nearest spot of the first layer that reaches it. Alternate layers are offset by half a spot
    spacing, so that peaks pack more evenly.

    Args:
        layer_mm: The water-equivalent distance between layers.
        phase: Shifts all layers by this share of their spacing, so that beams fill each other's ripple.
    """
    water_mm = np.maximum(depth.at(target), _SHALLOWEST_MM)
    shortest, longest = physics.range_mm([machine.energies_mev[0], machine.energies_mev[-1]])
    if water_mm.max() > longest:
        raise InputError(
            f"From gantry {beam.gantry_deg:g} the target lies up to {water_mm.max():.0f} mm deep in water, and protons "
            f"reach {longest:.0f} mm. Choose other angles with --gantry."
        )
    index = np.ceil(water_mm / layer_mm - phase).astype(int)
    layers = []
    for k in np.unique(index)[::-1]:
        offset = 0.5 * (k % 2)
        lattice = np.unique(np.round(target[index == k, 1::-1] / spot_mm - offset) @ [1, 1j])
        spots = (np.column_stack([lattice.imag, lattice.real]) + offset) * spot_mm
        reach = min((k + phase) * layer_mm, longest)
        shifted = bool(reach < shortest)
        energy = round(float(physics.energy_mev(reach + shifted * machine.shifter_mm)), 2)
        layers.append(Layer(energy, shifted, spots))
    return ProtonField(beam, tuple(layers))
