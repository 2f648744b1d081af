"""What every dose engine does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.beams import Beam
from rtocl.dose.calibration import GENERIC_CALIBRATION, Calibration
from rtocl.dose.settings import BeamSettings
from rtocl.dose.treatment_beam import WeightedField
from rtocl.patient.grid import Grid, Image


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """The beamlets of one beam."""

    beam: Beam

    @property
    @abstractmethod
    def beamlets(self) -> int: ...

    @property
    def neighbours(self) -> Ints:
        """The pairs of beamlets whose weights should be alike."""
        return np.zeros((0, 2), dtype=int)


AnyField = TypeVar("AnyField", bound=Field)


@dataclass(frozen=True, kw_only=True)
class Engine(ABC, Generic[AnyField]):
    """A kind of radiation, a machine, and a way to compute their dose.

    Attributes:
        caveats: Known limits, which every report states.
        lung_caveats: Those that are stated only for a patient whose lungs are drawn.
        fan_deg: The default beams' angles from their middle.
    """

    modality: ClassVar[str]
    name: ClassVar[str]
    caveats: ClassVar[tuple[str, ...]]
    lung_caveats: ClassVar[tuple[str, ...]] = ()
    fan_deg: ClassVar[tuple[int, ...]]

    calibration: Calibration = GENERIC_CALIBRATION

    @abstractmethod
    def __str__(self) -> str: ...

    @property
    def machine_name(self) -> str:
        return "generic"

    @property
    def quick(self) -> "Engine[AnyField]":
        """The engine for the many doses of a beam search or of error scenarios: itself, unless it is too slow."""
        return self

    @abstractmethod
    def treatment_beam(self, field: AnyField, weights: Floats) -> WeightedField: ...

    @abstractmethod
    def place(self, ct: Image, beams: Sequence[Beam], target: Floats, settings: BeamSettings) -> tuple[AnyField, ...]:
        """Beamlets that cover the points of a target. `ct` is from `within_body`."""

    @abstractmethod
    def entries(self, fields: Sequence[AnyField], grid: Grid, voxels: Ints) -> float:
        """About how many entries `deposit` would give, at most."""

    @abstractmethod
    def deposit(
        self, ct: Image, fields: Sequence[AnyField], grid: Grid, voxels: Ints, density: float = 1.0
    ) -> sparse.csr_array:
        """Gy for a unit of weight, in float32, with a row for each voxel of the grid. Only `voxels` are computed.

        Args:
            density: A factor on the density of every tissue.
        """
