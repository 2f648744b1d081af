"""What a model needs to know of a patient besides the dose."""

import math
from dataclasses import dataclass
from typing import Any

from rtocl._runtime.quantities import TwoReadingsError, excerpt, plain, read_number
from rtocl.errors import InputError
from rtocl.ocl.internal import Category, is_missing

_ANSWERS = {
    **dict.fromkeys(("yes", "y", "true", "1", "ja", "oui", "si", "sí", "sì", "sim", "wahr", "vrai", "checked"), 1.0),
    **dict.fromkeys(("no", "n", "false", "0", "nein", "nee", "non", "não", "falsch", "faux", "unchecked"), 0.0),
}
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>", "-", "--", ".", "?"}
# These are missing too, unless a model has them as categories.
_UNKNOWN = {"unknown", "unk", "not known", "not available", "not recorded", "missing", "nd", "unbekannt", "onbekend"}


Interval = tuple[float, float]


@dataclass(frozen=True)
class ContextInput:
    """A number, a yes or no, or one of some categories.

    Attributes:
        plausible: The range outside which a number is taken for a slip of unit, and refused.
    """

    name: str
    description: str = ""
    unit: str = ""
    yes_no: bool = False
    categories: tuple[Category, ...] = ()
    plausible: tuple[float, float] | None = None

    @property
    def expects(self) -> str:
        if self.categories:
            return " | ".join("NA" if category is None else str(category) for category in self.categories)
        return "yes | no" if self.yes_no else f"a number, in {self.unit}" if self.unit else "a number"

    def __str__(self) -> str:
        return f"{self.name} ({self.description + ': ' if self.description else ''}{self.expects})"

    def parse(self, value: Any) -> Category:
        """The value as the model takes it, from a Python value or from text. None stands for a missing one."""
        if isinstance(value, int) and abs(value) > 1e300:
            raise InputError(f"{self.name} has hundreds of digits. Give {self.expects}.")
        text = str(value).strip().casefold()
        number = _number(value)
        for category in self.categories:
            if category is not None and category == value:
                return category
        for category in self.categories:
            if category is not None and (text == str(category).strip().casefold() or number == _number(category)):
                return category
        if is_missing(value) or plain(text) in MISSING | _UNKNOWN:
            return None
        if isinstance(value, str) and math.isnan(number) and not (self.categories or self.yes_no):
            number = self._with_unit(value)
        if not self.categories and (number in (0, 1) if self.yes_no else math.isfinite(number)):
            if self.plausible and not self.plausible[0] <= number <= self.plausible[1]:
                low, high = self.plausible
                raise InputError(
                    f"{self.name} = {excerpt(value)} is not plausible. Give {low:g} to {high:g} {self.unit}".strip()
                    + "."
                )
            return number
        raise InputError(f"{self.name} = {_shown(value)} is not understood. Give {self.expects}.")

    def _with_unit(self, text: str) -> float:
        """Text such as "2100 ml" in this input's unit; NaN if it is no such number."""
        try:
            return read_number(text, self.name, self.unit, most=self.plausible[1] if self.plausible else math.inf)
        except TwoReadingsError:
            raise
        except InputError:
            return math.nan

    def parse_uncertain(self, value: Any) -> Category | Interval:
        """As `parse`, but a number may also be an interval: a pair, or text like "2.3..2.7"."""
        ends = value.split("..") if isinstance(value, str) and not self.categories else value
        if not isinstance(ends, list | tuple) or (isinstance(value, str) and len(ends) == 1):
            return self.parse(value)
        numbers = [self.parse(end) for end in ends] if len(ends) == 2 and not (self.categories or self.yes_no) else []
        if (
            len(numbers) != 2
            or not isinstance(numbers[0], float)
            or not isinstance(numbers[1], float)
            or numbers[0] > numbers[1]
            or "..." in str(value)
        ):
            raise InputError(
                f"{self.name} = {_shown(value)} is not an interval. Only a number can be one, written LOW..HIGH."
            )
        return numbers[0], numbers[1]

    def show(self, value: Category | Interval) -> str:
        if isinstance(value, tuple):
            return f"{value[0]:.4g} to {self.show(value[1])}"
        if self.yes_no and value is not None:
            return "yes" if value else "no"
        return "NA" if value is None else f"{value:.4g} {self.unit}".strip() if isinstance(value, float) else str(value)


GTV_CC = ContextInput("gtv_cc", "GTV volume, read from the contours", "cc", plausible=(0, 10_000))


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return f"'{excerpt(', '.join(map(str, value)) if isinstance(value, list | tuple) else value)}'"


def _number(value: Any) -> float:
    """A plain number, or 1 for a yes and 0 for a no. NaN for anything else."""
    try:
        if (text := str(value).strip().casefold()) in _ANSWERS:
            return _ANSWERS[text]
        return read_number(text, "It") if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        return math.nan
