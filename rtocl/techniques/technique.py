"""What every technique does, and how it says what it cannot do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.engine import Engine
from rtocl.dose.linear import LinearDose
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.regions import dose_region
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.errors import InputError
from rtocl.optimisation.convex import Core
from rtocl.optimisation.solvers import Solver, check_solver
from rtocl.patient.grid import Grid, Image
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol


class Need(Enum):
    """What a user may ask of a technique."""

    GENERAL_SOLVER = auto()
    SINGLE_MODEL = auto()
    ROBUST_PLAN = auto()
    DOSE_UNDER_ERRORS = auto()


# No convex solver can keep them.
WITH_MACHINE_LIMITS = {
    Need.GENERAL_SOLVER: "{solver} cannot keep the limits of leaves or of spot weights. Use --solver native.",
    Need.SINGLE_MODEL: "One mixed-integer model cannot keep a machine's limits. Leave out --method.",
}


class Technique(ABC):
    """What the variables x of a plan mean. Nothing else looks into x.

    Attributes:
        name: As a plan folder has it.
        cannot: The message for each need that it cannot serve.
        remedy: What to try if the ideal plan meets the goals, and none within the machine's limits is found.
        is_within_ideal: Whether each of its plans is an ideal plan too, so that the ideal's lower bound holds.
    """

    name: ClassVar[str]
    cannot: ClassVar[Mapping[Need, str]] = {}
    remedy: ClassVar[str] = ""
    is_within_ideal: ClassVar[bool] = True

    @classmethod
    def check(
        cls, solver: str = "native", *, robust: bool = False, single_model: bool = False, under_errors: bool = False
    ) -> None:
        """Refuse what it cannot do. It needs no instance, so that it can come before any dose is computed."""
        if not single_model:  # that has solvers of its own
            check_solver(solver)
        asked = {
            Need.SINGLE_MODEL: single_model,
            Need.GENERAL_SOLVER: solver != "native",
            Need.ROBUST_PLAN: robust,
            Need.DOSE_UNDER_ERRORS: under_errors,
        }
        for need, is_asked in asked.items():
            if is_asked and need in cls.cannot:
                raise InputError(cls.cannot[need].format(solver=solver))

    @property
    @abstractmethod
    def matrix(self) -> DoseMatrix:
        """The value of `Plan.matrix`. It holds the grid, the engine, and the beamlets of the ideal plan."""

    @property
    def linear(self) -> LinearDose:
        """The dose of x, and the rows that goals are made of."""
        return self.matrix

    @property
    def engine(self) -> Engine:
        return self.matrix.engine

    @property
    def gantry_deg(self) -> list[float]:
        return [field.beam.gantry_deg for field in self.matrix.fields]

    @property
    def beamlets(self) -> int:
        """Those of the ideal plan."""
        return sum(field.beamlets for field in self.matrix.fields) or self.matrix.variables

    def region(self, patient: Patient, protocol: Protocol) -> tuple[Grid, Ints]:
        """The grid and the voxels in which its engine computes."""
        return self.linear.grid, dose_region(patient, protocol.beams.grid_mm)[1]

    def from_engine(self, dose: Image) -> Floats:
        """What a dose in that region adds on the plan's grid."""
        return dose.values

    def holds(self, x: Floats) -> bool:
        """Whether an array from a file can be its x."""
        return x.shape == (self.linear.variables,) and bool(np.isfinite(x).all())

    @abstractmethod
    def solver(self, name: str, protocol: Protocol, core: Core) -> Solver: ...

    @abstractmethod
    def beams(self, x: Floats) -> tuple[TreatmentBeam, ...]: ...

    @abstractmethod
    def start_from(self, beams: Sequence[TreatmentBeam]) -> Floats:
        """The x that comes nearest to some beams: its own, or those of its ideal."""

    def ideal(self) -> "Technique | None":
        """The same beams without the machine's limits, if it keeps any. A plan starts from the best of those."""
        return None

    @abstractmethod
    def describe(self, x: Floats, protocol: Protocol) -> str:
        """The beams, in a few words."""

    @abstractmethod
    def describe_delivery(self) -> str:
        """Whether a machine can deliver its plans."""

    def describe_dose(self) -> str:
        return str(self.engine)

    @property
    def caveats(self) -> tuple[str, ...]:
        return self.engine.caveats

    def limits(self, protocol: Protocol) -> dict[str, Any]:
        """Those of the machine that it keeps, as summary.json names them."""
        return {}

    @abstractmethod
    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What a plan folder needs beside the grid, the fields and the engine: plain data, and arrays."""

    @classmethod
    @abstractmethod
    def restored(cls, stored: "StoredTechnique") -> "Technique": ...


@dataclass(frozen=True, eq=False)
class StoredTechnique:
    """`data` and `arrays` are those of `Technique.stored`."""

    patient: Patient
    grid: Grid
    fields: tuple[Any, ...]
    engine: Any
    data: Mapping[str, Any]
    arrays: Mapping[str, Any]
