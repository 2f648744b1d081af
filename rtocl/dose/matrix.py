"""The deposition matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtocl._runtime import progress, size_caps
from rtocl._runtime.arrays import Ints
from rtocl.dose.assembly import KEPT_ENTRIES
from rtocl.dose.beams import Beam
from rtocl.dose.calibration import within_body
from rtocl.dose.engine import Engine, Field, as_deposition
from rtocl.dose.external import ExternalPhotons, ExternalProtons
from rtocl.dose.linear import LinearDose
from rtocl.dose.regions import aim, dose_region
from rtocl.dose.settings import BeamSettings
from rtocl.dose.uncertainty import ErrorScenario
from rtocl.errors import InputError
from rtocl.patient.grid import Grid, Image
from rtocl.patient.patient import Patient

# Beams to use in place of those of the settings, or whole fields with their beamlets.
Given = Sequence[Beam] | Sequence[Field]

# What a solve holds for each voxel of the grid, beside the matrix.
VOXEL_BYTES = 200


@dataclass(frozen=True, eq=False)
class DoseMatrix(LinearDose):
    """The dose of each beamlet in each voxel. Get one from `from_array` or `Plan.matrix`.

    Attributes:
        grid: Where the voxels lie.
        values: A sparse array [voxel, beamlet], in Gy of the whole course for a unit of weight. No entry is negative.
            Within a row, entries are not sorted, and two for one beamlet add up.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> own = rtocl.DoseMatrix.from_array(plan.matrix.values, plan.matrix.grid)
        >>> own.beamlets == len(plan.weights)
        True
    """

    fields: tuple[Any, ...]  # of the engine's kind
    engine: Engine

    @classmethod
    def of(cls, patient: Patient, settings: BeamSettings, engine: Engine, given: Given = ()) -> "DoseMatrix":
        (grid, voxels), ct = dose_region(patient, settings.grid_mm, VOXEL_BYTES), within_body(patient)
        fields = place_fields(ct, patient, settings, engine, given)
        check_size(engine, fields, grid, voxels)
        return cls(grid, engine.deposition(ct, fields, grid, voxels), fields, engine)

    @classmethod
    def from_array(cls, values: Any, grid: Grid, *, modality: str = "proton") -> "DoseMatrix":
        """A deposition matrix of your own, for `rtocl.plan`.

        Args:
            values: A dense or sparse array [voxel, beamlet], in Gy of the whole course for a unit of weight. Voxels
                run in the order [z, y, x], with x fastest.
            grid: Where the voxels lie.
            modality: "proton" or "photon".

        Raises:
            InputError: If the rows do not fit the grid, or an entry is negative or not finite.
        """
        engines = {kind.modality: kind for kind in (ExternalProtons, ExternalPhotons)}
        if modality not in engines:
            raise InputError(f"There is no modality '{modality}'. Use proton or photon.")
        if not (given := as_deposition(values, grid)).nnz:
            raise InputError(f"The matrix of the shape {given.shape} has no dose. Give a row for each voxel, in Gy.")
        return cls(grid, given, (), engines[modality]())

    @property
    def beamlets(self) -> int:
        return self.variables

    @property
    def is_of_beamlets(self) -> bool:
        """False for the `Plan.matrix` of a plan with leaves."""
        return not self.fields or sum(each.beamlets for each in self.fields) == self.variables

    @cached_property
    def neighbours(self) -> Ints:
        """The pairs of beamlets whose weights should be alike."""
        firsts = np.cumsum([0, *(each.beamlets for each in self.fields)])
        pairs = [first + each.neighbours for first, each in zip(firsts, self.fields, strict=False)]
        return np.concatenate([np.zeros((0, 2), dtype=int), *pairs])

    def under(self, scenario: ErrorScenario, ct: Image, voxels: Ints) -> "DoseMatrix":
        """The same beamlets under set-up and range errors, in some voxels."""
        fields = tuple(map(scenario.moved, self.fields))
        return replace(
            self, values=self.engine.deposition(ct, fields, self.grid, voxels, scenario.density), fields=fields
        )


@dataclass(frozen=True)
class OwnEngine:
    """A user's function from a patient and a dose grid to the values of `DoseMatrix.from_array`."""

    function: Callable[[Patient, Grid], Any]
    modality: str

    def matrix(self, patient: Patient, settings: BeamSettings) -> DoseMatrix:
        grid, _ = dose_region(patient, settings.grid_mm)
        return DoseMatrix.from_array(self.function(patient, grid), grid, modality=self.modality)


def place_fields(ct: Image, patient: Patient, settings: BeamSettings, engine: Engine, given: Given) -> tuple[Any, ...]:
    if given and isinstance(given[0], Field):
        return tuple(given)
    progress.report("Placing beamlets")
    beams, target = aim(patient, settings, engine.fan_deg)
    return engine.place(ct, [each for each in given if isinstance(each, Beam)] or beams, target, settings)


def check_size(engine: Engine, fields: Sequence[Field], grid: Grid, voxels: Ints, *, optimised: bool = True) -> None:
    """Refuse, before it is built, a matrix that could not be held or solved."""
    beamlets, remedy = sum(each.beamlets for each in fields), "Use a coarser --grid, wider spacings or fewer beams."
    size_caps.check_limit("The plan", beamlets, size_caps.BEAMLETS, "beamlets", remedy)
    # Some entries are there twice while they are assembled. The solver may hold a Gram matrix, and a factor.
    entries, has_gram = engine.entries(fields, grid, voxels), optimised and beamlets <= size_caps.FACTORISED_BEAMLETS
    needed = 10 * entries + 8 * min(entries, KEPT_ENTRIES) + VOXEL_BYTES * grid.voxels + 6 * beamlets**2 * has_gram
    size_caps.check_memory(f"A plan of {beamlets:,} beamlets on {len(voxels):,} voxels", needed, remedy)
