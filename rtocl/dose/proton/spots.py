"""Placing energy layers and spots over a target."""

from dataclasses import dataclass

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.engine import Field
from rtocl.dose.proton import physics
from rtocl.dose.proton.machine import ProtonMachine
from rtocl.dose.settings import BeamSettings
from rtocl.dose.tracing import Medium, trace
from rtocl.errors import InputError

_SHALLOWEST_MM = 2.0
_AIR_GAP_MM = 50.0


@dataclass(frozen=True, eq=False)
class Layer:
    """Spots of one nominal energy. `spots_mm` holds their IEC gantry X and Y at the isocentre."""

    energy_mev: float
    range_shifter: bool
    spots_mm: Floats


@dataclass(frozen=True, eq=False)
class ProtonField(Field):
    """A beam and its layers. Beamlets are numbered by layer and spot.

    Attributes:
        shifter_mm: The distance from the isocentre to the near face of the range shifter.
    """

    layers: tuple[Layer, ...]
    shifter_mm: float

    @property
    def beamlets(self) -> int:
        return sum(len(layer.spots_mm) for layer in self.layers)

    def layer_units(self, weights: Floats, machine: ProtonMachine) -> list[tuple[Layer, Floats]]:
        """Each layer with its spots' MU, for weights in 1e9 protons."""
        protons = np.split(weights * 1e9, np.cumsum([len(layer.spots_mm) for layer in self.layers])[:-1])
        return [
            (layer, own / machine.spot(layer.energy_mev).protons_per_mu)
            for layer, own in zip(self.layers, protons, strict=True)
        ]


def place_spots(
    medium: Medium, beam: Beam, target: Floats, machine: ProtonMachine, settings: BeamSettings, phase: float
) -> ProtonField:
    """Cover points with Bragg peaks.

    Each point claims the nearest spot of the first layer that reaches it. Alternate layers are offset by half a spot
    spacing, so that peaks pack more evenly.

    Args:
        phase: Shifts all layers by this share of their spacing, so that beams fill each other's ripple.
    """
    view, spacing = beam.view(target, machine.source_mm), settings.spot_spacing_mm
    depth = trace(medium, beam, machine.source_mm, view)
    skin_mm = -depth.planes_mm[np.argmax(depth.values.max(axis=(1, 2)) > 0.5)]
    water_mm = np.maximum(depth.at(view), _SHALLOWEST_MM)
    nominal, mean = machine.columns[:2]
    air_mm = physics.air_as_water_mm(machine.nozzle_mm - skin_mm)
    shortest, longest = physics.range_mm(mean[[0, -1]]) - air_mm
    if water_mm.max() > longest:
        raise InputError(
            f"From gantry {beam.gantry_deg:g} the target lies up to {water_mm.max():.0f} mm deep in water, and protons "
            f"reach {longest:.0f} mm. Choose other angles with --gantry."
        )
    # What is shallower than the machine can stop is left to its shallowest layer.
    water_mm = np.maximum(water_mm, shortest - machine.shift_mm(True))
    index = np.ceil(water_mm / settings.layer_spacing_mm - phase).astype(int)
    layers = []
    for k in np.unique(index)[::-1]:
        offset = 0.5 * (k % 2)
        lattice = np.unique(np.round(view[index == k, 1::-1] / spacing - offset) @ [1, 1j])
        spots = (np.column_stack([lattice.imag, lattice.real]) + offset) * spacing
        reach = min((k + phase) * settings.layer_spacing_mm, longest)
        shifted = bool(reach < shortest)
        energy = np.interp(physics.energy_mev(reach + air_mm + machine.shift_mm(shifted)), mean, nominal)
        layers.append(Layer(round(float(energy), 2), shifted, spots))
    return ProtonField(beam, tuple(layers), round(float(skin_mm) + _AIR_GAP_MM, 1))
