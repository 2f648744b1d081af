"""Set-up and range errors."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtocl.errors import InputError
from rtocl.patient.grid import Triple

_SIDES = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))


@dataclass(frozen=True)
class ErrorScenario:
    """The patient lies off by `shift_mm` in every fraction, and protons go further by `range_percent`."""

    shift_mm: Triple
    range_percent: float

    @property
    def density(self) -> float:
        return 1 / (1 + self.range_percent / 100)

    def moved(self, field: Any) -> Any:
        """A field, or anything else with a `beam`, as the patient meets it."""
        isocentre = tuple(np.subtract(field.beam.isocentre_mm, self.shift_mm).tolist())
        return replace(field, beam=replace(field.beam, isocentre_mm=isocentre))

    def __str__(self) -> str:
        parts = [f"{abs(mm):g} mm {sides[mm > 0]}" for mm, sides in zip(self.shift_mm, _SIDES, strict=True) if mm]
        return ", ".join(parts + ([f"range {self.range_percent:+g}%"] if self.range_percent else []))


NO_ERROR = ErrorScenario((0, 0, 0), 0)


@dataclass(frozen=True)
class Uncertainty:
    setup_mm: float = 5.0
    range_percent: float = 3.5

    def __post_init__(self) -> None:
        if not 0 <= self.setup_mm <= 20:
            raise InputError(f"A set-up error of {self.setup_mm:g} mm is not usable. Give 0 to 20 mm.")
        if not (self.range_percent == 0 or 0.5 <= self.range_percent <= 15):
            raise InputError(f"A range error of {self.range_percent:g}% is not usable. Give 0, or 0.5 to 15 percent.")

    def scenarios(self, modality: str) -> tuple[ErrorScenario, ...]:
        """Each of six shifts with each sign of the range error. Photons have no range."""
        shifts = [sign * self.setup_mm * axis + 0.0 for axis in np.eye(3) for sign in (-1, 1)]
        ranges = (-self.range_percent, self.range_percent) if modality == "proton" else (0.0,)
        every = (ErrorScenario(tuple(shift.tolist()), error) for shift, error in itertools.product(shifts, ranges))
        if not (scenarios := tuple(each for each in dict.fromkeys(every) if str(each))):
            raise InputError("With errors of zero there is no scenario. Give a set-up error above 0.")
        return scenarios
