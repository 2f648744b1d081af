"""What can be changed of a clinic's beams. The variables z are the changes, so the clinic's own plan has z = 0."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.engine import Engine, Field
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.patient.grid import Grid, Image

# A beam's MU and its modulation rise by at most the first factor. Their penalties start at the second.
MOST_RISE, PENALISED_RISE = 1.149, 1.13


@dataclass(frozen=True, eq=False)
class Region:
    """Where rtocl's engine computes the dose."""

    ct: Image
    grid: Grid
    voxels: Ints


@dataclass(frozen=True, eq=False)
class BeamChange:
    """What has become of one beam of the RT Plan.

    Attributes:
        factors: On the MU of each segment, or of each spot that has any, in the file's order.
        units: Its MU a fraction, before and after.
        shifts_mm: Of each leaf, as [point, pair, bank]. The pairs of two layers follow one another.
        modulation: The greater of the factors by which its edge metric and its leaves' travel have changed.
    """

    number: int
    factors: Floats
    units: tuple[float, float]
    shifts_mm: Floats | None = None
    modulation: float | None = None

    def summary(self) -> dict[str, float]:
        own = {"number": self.number, "meterset_before": self.units[0], "meterset_after": self.units[1]}
        if self.shifts_mm is None or self.modulation is None:
            return own | {"mean_spot_change": float(np.abs(self.factors - 1).mean())}
        moved = np.abs(self.shifts_mm[self.shifts_mm != 0])
        shifts = {
            "mean_shift_mm": float(moved.sum() / max(len(moved), 1)),
            "largest_shift_mm": float(moved.max(initial=0)),
        }
        return own | shifts | {"modulation_factor": self.modulation}


class OwnBeam(ABC):
    """One beam of the RT Plan, with the limits on its changes.

    Attributes:
        number: Its Beam Number.
        fractions: Those of its fraction group.
    """

    number: int
    fractions: int

    @property
    @abstractmethod
    def bounds(self) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def beams(self, z: Floats) -> tuple[TreatmentBeam, ...]:
        """It is several behind a motorised wedge, or with several range shifters."""

    @abstractmethod
    def change(self, z: Floats) -> BeamChange: ...

    @abstractmethod
    def penalty(self, z: Floats, stiffness: Floats, weight: float) -> tuple[float, Floats]:
        """With its gradient, for the limits that are no bounds.

        Args:
            stiffness: For a limit on single variables, each one's curvature.
            weight: For a limit on the whole beam, the curvature in its ratio to the clinic's.
        """

    @abstractmethod
    def kept(self, z: Floats) -> Floats:
        """Moved as far as it takes to keep every limit."""

    @abstractmethod
    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Plain data, and arrays."""

    @classmethod
    @abstractmethod
    def restored(cls, data: Any, arrays: Any, engine: Any, fields: Sequence[Any]) -> Self:
        """`fields` are those that it gave."""

    @property
    @abstractmethod
    def engine(self) -> Engine: ...

    @property
    @abstractmethod
    def fields(self) -> tuple[Field, ...]: ...


class ChangeOfDose(ABC):
    """The dose of some beams in a region, as a function of the z of each. `chosen` are places among its voxels."""

    @abstractmethod
    def dose(self, changes: Sequence[Floats], chosen: Ints, only: int | None = None) -> Floats:
        """Of all beams, or `only` of the one at that place in the list."""

    @abstractmethod
    def gradient(self, slopes: Floats, changes: Sequence[Floats], chosen: Ints) -> list[Floats]:
        """Of `slopes @ dose`."""

    @abstractmethod
    def curvatures(self) -> Floats:
        """About the integral over the volume of the squared slope of the dose, by each variable."""


def excess_penalty(ratio: float, weight: float) -> tuple[float, float]:
    """On a ratio to the clinic's plan, with its slope."""
    excess = max(ratio - PENALISED_RISE, 0.0)
    return weight * excess**2 / 2, weight * excess


def within_most_units(rises: Floats, shares: Floats) -> Floats:
    """Relative rises of MU that have these shares of a beam. Those above 0 are cut back to its limit."""
    up, down = float(shares @ rises.clip(0)), float(shares @ np.minimum(rises, 0))
    if up + down <= MOST_RISE - 1:
        return rises
    return np.where(rises > 0, rises * (MOST_RISE - 1 - down) / up, rises)
