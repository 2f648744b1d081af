"""What every dose engine does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.beams import Beam
from rtocl.dose.calibration import GENERIC_CALIBRATION, Calibration
from rtocl.dose.settings import BeamSettings
from rtocl.dose.treatment_beam import WeightedField
from rtocl.errors import InputError, located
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


UNCHECKED = "The dose is from an engine of the user's own. rtocl has not checked it."
AnyField = TypeVar("AnyField", bound=Field)


@dataclass(frozen=True, kw_only=True)
class Engine(ABC, Generic[AnyField]):
    """A kind of radiation, a machine, and a way to compute their dose.

    Attributes:
        method: What reports call the calculation.
        caveats: Known limits, which every report states.
        lung_caveats: Those that are stated only for a patient whose lungs are drawn.
        fan_deg: The default beams' angles from their middle.
    """

    modality: ClassVar[str]
    name: ClassVar[str]
    method: ClassVar[str]
    caveats: ClassVar[tuple[str, ...]]
    lung_caveats: ClassVar[tuple[str, ...]] = ()
    fan_deg: ClassVar[tuple[int, ...]]

    calibration: Calibration = GENERIC_CALIBRATION

    def __init_subclass__(cls, **options: Any) -> None:
        """A user's engine inherits neither the name of one of rtocl's, nor what was measured with that."""
        super().__init_subclass__(**options)
        unchecked = (UNCHECKED,)
        own = {"method": f"engine {cls.__name__}", "caveats": unchecked, "leaf_caveats": unchecked, "lung_caveats": ()}
        for name, value in own.items():
            if cls.is_users() and not cls.user_defines(name):
                setattr(cls, name, value)

    @classmethod
    def is_users(cls) -> bool:
        return _is_users(cls)

    @classmethod
    def user_defines(cls, name: str) -> bool:
        return any(name in vars(each) for each in cls.__mro__ if _is_users(each))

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

    def deposition(
        self, ct: Image, fields: Sequence[AnyField], grid: Grid, voxels: Ints, density: float = 1.0
    ) -> sparse.csr_array:
        """The result of `deposit`. That of a user's engine is checked, since the compiled kernels trust it."""
        values = self.deposit(ct, fields, grid, voxels, density)
        if not self.is_users():
            return values
        with located(f"{type(self).__name__}.deposit"):
            values, beamlets = as_deposition(values, grid), sum(field.beamlets for field in fields)
            if values.shape[1] != beamlets:
                raise InputError(f"The matrix has {values.shape[1]} columns. Give one for each of {beamlets} beamlets.")
        return values


def as_deposition(values: Any, grid: Grid) -> sparse.csr_array:
    """Any dense or sparse array [voxel, beamlet], in the form that the kernels take."""
    given = sparse.csr_array(values, dtype=np.float32)
    if given.ndim != 2 or given.shape[0] != grid.voxels:
        raise InputError(f"The matrix has the shape {given.shape}. Give a row for each of {grid.voxels} voxels.")
    if not np.all(np.isfinite(given.data) & (given.data >= 0)):
        raise InputError("The matrix has an entry that is negative or not finite. Give doses of 0 or more.")
    return sparse.csr_array(
        (given.data, given.indices.astype(np.int32), given.indptr.astype(np.int32)), shape=given.shape
    )


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] != "rtocl"
