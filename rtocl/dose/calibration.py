"""From Hounsfield units to what a beam meets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rtocl._runtime.arrays import Floats
from rtocl.dose.materials import SCHNEIDER_TISSUES, STOPPING_RATIO
from rtocl.dose.tracing import Medium
from rtocl.patient.grid import Image
from rtocl.patient.patient import Patient

OUTSIDE_HU = np.iinfo(np.int16).min


@dataclass(frozen=True)
class Calibration:
    """A scanner's density, linear between points and constant beyond them, and its tissues.

    Attributes:
        density: In g/cm^3, at each of `hu`.
        tissues: The lowest HU of each, and its number in `materials`.
    """

    name: str
    hu: tuple[float, ...]
    density: tuple[float, ...]
    tissues: tuple[tuple[float, int], ...] = SCHNEIDER_TISSUES

    @classmethod
    def of_stopping_powers(cls, name: str, hu: Sequence[float], stopping_power: Sequence[float]) -> "Calibration":
        """The densities at which Schneider's tissues have these stopping powers relative to water."""
        steps = [at for lowest, _ in SCHNEIDER_TISSUES for at in (lowest - 1, lowest) if hu[0] < at < hu[-1]]
        points = np.unique([*hu, *steps]).astype(float)
        density = np.interp(points, hu, stopping_power) / _ratio(SCHNEIDER_TISSUES, points)
        return cls(name, tuple(points.tolist()), tuple(density.round(6).tolist()))

    def stopping_power(self, hu: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(hu), self.hu, self.density) * _ratio(self.tissues, hu))

    def scaled(self, factor: float) -> "Calibration":
        return replace(self, density=tuple(factor * each for each in self.density))

    def apply(self, ct: Image, density: float = 1.0) -> Medium:
        """For a CT from `within_body`. Outside the body the stopping power is zero."""
        every_hu = np.arange(2**16, dtype=np.uint16).view(np.int16)
        table = (density * self.stopping_power(every_hu)).astype(np.float32)
        table[OUTSIDE_HU] = 0
        return Medium(ct, table)


def _ratio(tissues: Sequence[tuple[float, int]], hu: ArrayLike) -> Floats:
    tissue = np.searchsorted([lowest for lowest, _ in tissues[1:]], hu, side="right")
    return np.asarray(np.array([STOPPING_RATIO[number] for _, number in tissues])[tissue])


def within_body(patient: Patient) -> Image:
    """The CT around the body and its accessories. All else, the couch too, has the value `OUTSIDE_HU`."""
    ct = patient.ct_around_body(1)
    inside = np.logical_or.reduce([each.mask(ct.grid) for each in patient.in_beams])
    return Image(ct.grid, np.where(inside, ct.values.astype(np.int16, copy=False), np.int16(OUTSIDE_HU)))


# Air, fat, water, muscle, soft bone and dense bone: the usual shape of a stoichiometric curve, for no real scanner.
GENERIC_CALIBRATION = Calibration.of_stopping_powers(
    "generic", (-1000, -100, 0, 50, 120, 1500, 3071), (0.001, 0.94, 1.0, 1.045, 1.085, 1.72, 2.45)
)
