"""Fraction-corrected dose by the linear-quadratic model (Fowler, Br J Radiol 62, 1989).

For a dose D in N equal fractions, and a tissue's alpha/beta ratio ab:

    BED(ab)     D (1 + D / (N ab))
    EQD2(ab)    D (D/N + ab) / (2 + ab)
    FX35(ab)    the dose x in M = 35 fractions of the same effect:  x^2/M + ab x = D^2/N + ab D
"""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rtocl._runtime.quantities import check_size, excerpt, plain, read_number
from rtocl.errors import InputError


@dataclass(frozen=True)
class Correction:
    """Each method takes the course's number of fractions, and a dose or an array of them."""

    kind: Literal["EQD2", "BED", "FX"]
    alpha_beta: float
    to_fractions: int = 0

    @classmethod
    def parse(cls, text: str) -> "Correction":
        """Read EQD2(3), BED(10 Gy), FX35(3) or EQD2(a/b = 2,5)."""
        check_size(text, "The fraction correction", 100)
        compact = plain(text).lower().replace(" ", "").replace("\u2082", "2")
        match = re.fullmatch(r"(eqd2|bed|fx([1-9]\d{0,2}))(?:gy)?\((?:(?:a/?b|\u03b1/\u03b2)=)?([\d.,].*)\)", compact)
        if not match or not 0 < (ratio := read_number(match[3], "The alpha/beta ratio", "Gy", most=100)) <= 100:
            raise InputError(
                f"'{excerpt(text)}' is not a fraction correction. Write EQD2(3), BED(10), or FX35(3) for the dose in "
                "35 fractions, with an alpha/beta of up to 100 Gy in the brackets."
            )
        return cls("FX" if match[2] else "BED" if match[1] == "bed" else "EQD2", ratio, int(match[2] or 0))

    def __str__(self) -> str:
        return f"{self.kind}{self.to_fractions or ''}({self.alpha_beta:g})"

    def corrected(self, dose: Any, fractions: Any) -> Any:
        """Either may be an array, with a value for each point."""
        effect = dose * (dose / fractions + self.alpha_beta)
        return self._dose_of(effect, self.to_fractions) if self.kind == "FX" else effect / self._effect_per_gy(0)

    def physical(self, corrected: float, fractions: int) -> float:
        """The inverse of `corrected`."""
        mean_per_gy = (self._effect_per_gy(0) + self._effect_per_gy(corrected)) / 2
        return float(self._dose_of(corrected * mean_per_gy, fractions))

    def slope(self, dose: Any, fractions: int) -> Any:
        """The derivative of `corrected`."""
        return self.slope_in(dose / fractions, self.corrected(dose, fractions))

    def slope_in(self, fraction_gy: Any, corrected: Any) -> Any:
        """The derivative of a corrected sum, by a part of it that has this dose per fraction."""
        return (2 * fraction_gy + self.alpha_beta) / self._effect_per_gy(corrected)

    def is_convex(self, fractions: int) -> bool:
        return self.kind != "FX" or fractions <= self.to_fractions

    def _effect_per_gy(self, corrected: Any) -> Any:
        if self.kind == "FX":
            return 2 * corrected / self.to_fractions + self.alpha_beta
        return self.alpha_beta + (2 if self.kind == "EQD2" else 0)

    def _dose_of(self, effect: Any, fractions: int) -> Any:
        return 2 * effect / (self.alpha_beta + np.sqrt(self.alpha_beta**2 + 4 * effect / fractions))


def check_fractions(fractions: int | None) -> None:
    if fractions is not None and not 1 <= fractions <= 100:
        raise InputError(f"A course has 1 to 100 fractions, not {fractions}.")
