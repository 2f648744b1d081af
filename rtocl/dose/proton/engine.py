"""Scanned protons: what their engines share, the analytical one, and spots as a treatment beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.assembly import assemble
from rtocl.dose.beams import Beam
from rtocl.dose.engine import Engine
from rtocl.dose.proton.deposition import field_jobs
from rtocl.dose.proton.machine import GENERIC_MACHINE, RBE, ProtonMachine
from rtocl.dose.proton.spots import Layer, ProtonField, place_spots
from rtocl.dose.settings import BeamSettings
from rtocl.dose.treatment_beam import WeightedField
from rtocl.patient.grid import Grid, Image

# The volume that one spot reaches in a thorax, and the factor on it for a machine with a second, wide Gaussian.
_SPOT_LITRES = 0.4
_WIDE_SPOT = 5


@dataclass(frozen=True, kw_only=True)
class ProtonEngine(Engine[ProtonField]):
    """A weight of 1 is 1e9 protons."""

    modality = "proton"
    fan_deg = (-45, 0, 45)

    machine: ProtonMachine = GENERIC_MACHINE

    def __str__(self) -> str:
        return self._described(self.method)

    def _described(self, method: str) -> str:
        return f"proton {method}, {self.machine.name} machine, {self.calibration.name} CT calibration, RBE {RBE}"

    @property
    def machine_name(self) -> str:
        return self.machine.name

    def treatment_beam(self, field: ProtonField, weights: Floats) -> "Spots":
        return Spots(self, field, weights)

    def place(
        self, ct: Image, beams: Sequence[Beam], target: Floats, settings: BeamSettings
    ) -> tuple[ProtonField, ...]:
        medium = self.calibration.apply(ct)
        return tuple(
            place_spots(medium, beam, target, self.machine, settings, number / len(beams))
            for number, beam in enumerate(beams)
        )

    def entries(self, fields: Sequence[ProtonField], grid: Grid, voxels: Ints) -> float:
        litres = _SPOT_LITRES * (_WIDE_SPOT if self.machine.spot(100).shares[1] > 0 else 1)
        return sum(field.beamlets for field in fields) * min(litres * 1e6 / math.prod(grid.spacing_mm), len(voxels))


class ProtonPencilBeam(ProtonEngine):
    name = "pencil"
    method = "pencil beam"
    caveats = (
        "The dose is from a pencil beam; rtocl verify measures its error by Monte Carlo. "
        "The couch and motion are not modelled.",
    )
    lung_caveats = ("In three lung patients, this pencil beam put the mean PTV dose 0.3 to 1.1% above Monte Carlo's.",)

    def deposit(
        self, ct: Image, fields: Sequence[ProtonField], grid: Grid, voxels: Ints, density: float = 1.0
    ) -> sparse.csr_array:
        medium = self.calibration.apply(ct, density)
        return assemble(fields, lambda field: field_jobs(field, medium, self.machine, grid, voxels), grid.voxels)


@dataclass(frozen=True, eq=False)
class Spots(WeightedField):
    engine: ProtonEngine
    field: ProtonField

    @property
    def layer_units(self) -> list[tuple[Layer, Floats]]:
        """Each layer, with its spots' MU."""
        return self.field.layer_units(self.weights, self.engine.machine)

    @property
    def spot_units(self) -> Floats:
        """The MU, in the order of the weights."""
        return np.concatenate([units for _, units in self.layer_units])

    @property
    def monitor_units(self) -> float:
        return float(self.spot_units.sum())
