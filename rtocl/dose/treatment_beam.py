"""What a machine delivers: `Spots`, a `Fluence` or `ControlPoints`. Readers, optimisers and writers share these."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.products import multiply
from rtocl.dose.uncertainty import NO_ERROR, ErrorScenario
from rtocl.patient.grid import Grid, Image

if TYPE_CHECKING:
    from rtocl.dose.engine import Engine, Field


@dataclass(frozen=True, eq=False)
class TreatmentBeam(ABC):
    """One beam, for the whole course. Its `engine` holds its machine, and computes its dose."""

    engine: "Engine"

    def by(self, engine: "Engine") -> Self:
        """The same beam, computed by another engine of its kind."""
        return replace(self, engine=engine)

    @property
    @abstractmethod
    def monitor_units(self) -> float | None: ...

    @abstractmethod
    def under(self, scenario: ErrorScenario) -> Self:
        """The beam as a patient meets it who lies off by the scenario's set-up error."""

    @abstractmethod
    def dose(self, ct: Image, grid: Grid, voxels: Ints, density: float = 1.0) -> Floats:
        """In these voxels. The arguments are those of `Engine.deposit`."""


@dataclass(frozen=True, eq=False)
class WeightedField(TreatmentBeam):
    """Beamlets, each with its weight."""

    field: "Field"
    weights: Floats

    def under(self, scenario: ErrorScenario) -> Self:
        return replace(self, field=scenario.moved(self.field))

    def dose(self, ct: Image, grid: Grid, voxels: Ints, density: float = 1.0) -> Floats:
        matrix = self.engine.deposition(ct, [self.field], grid, voxels, density)
        return multiply(matrix, np.ascontiguousarray(self.weights, dtype=float))[voxels]


def dose_of(
    beams: Iterable[TreatmentBeam], ct: Image, grid: Grid, voxels: Ints, scenario: ErrorScenario = NO_ERROR
) -> Image:
    """Their sum, which is computed in these voxels only."""
    values = np.zeros(grid.voxels)
    for beam in beams:
        values[voxels] += beam.under(scenario).dose(ct, grid, voxels, scenario.density)
    return Image(grid, values.reshape(grid.shape).clip(0))
