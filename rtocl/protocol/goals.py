"""Goals as people type them, and in the forms of AAPM TG-263."""

import math
import re
from dataclasses import dataclass, field, replace

import numpy as np

from rtocl._runtime.quantities import NUMBER, check_size, excerpt, plain, read_number, unit_name
from rtocl.errors import InputError, located
from rtocl.evaluation.metrics import HIGHEST_DOSE_GY, LARGEST_ORGAN_CC, Feature, TypedMetric
from rtocl.patient.names import STANDARD, spelling

# From here on, the bare number in a metric such as V95 may as well be a percentage.
LEAST_AMBIGUOUS_LEVEL = 80.0
_LONGEST = 500
# The highest limit that could be meant, by its typed unit. One in Gy may be a slip for cGy.
_MOST = {"Gy": 100 * HIGHEST_DOSE_GY, "cGy": 100 * HIGHEST_DOSE_GY, "%": 1000.0, "cc": LARGEST_ORGAN_CC}
_BOUND = re.compile(rf"(?P<metric>[^<>]+?) ?(?P<sign>=?[<>]|[<>] ?=) ?(?P<number>{NUMBER}) ?(?P<unit>[^\d,<>=][^<>]*)?")


@dataclass(frozen=True)
class Goal:
    """A bound on a metric, in the metric's unit.

    Attributes:
        relative: Whether its dose is in % of a prescription. That dose is the limit, or the level of a V metric.
        bare: Whether the level of its V metric was typed without a unit.
    """

    feature: Feature
    upper: bool
    limit: float
    relative: bool = False
    bare: bool = field(default=False, compare=False)

    @classmethod
    def parse(cls, text: str) -> "Goal":
        """Read a goal such as "Lungs-GTV V20 <= 37 %", "PTV D95% >= 95%" or "Larynx Mean[Gy] <= 45"."""
        check_size(text, "The goal", _LONGEST)
        structure, bound = _split(text := text.strip())
        name, typed_unit = bound["metric"], unit_name(bound["unit"] or "")
        with located(f"The goal '{excerpt(text)}'"):
            # A limit in EQD2Gy(3) makes the metric one of corrected dose.
            if re.match("eqd|bed", typed_unit) and "[" not in name:
                name, colon, correction = name.partition(":")
                name, typed_unit = f"{name}[{bound['unit']}]{colon}{correction}", ""
            typed = TypedMetric.read(name)
        feature = Feature(spelling(plain(structure), STANDARD) or structure, typed.metric)
        if not typed.metric.unit:
            if typed_unit or typed.stated_unit:
                raise InputError(f"The goal '{text}' is on a ratio, which has no unit. Leave it out.")
            goal = cls(feature, "<" in bound["sign"], read_number(bound["number"], f"The limit of '{text}'", most=100))
            goal._check(text)
            return goal
        units, is_volume = {typed_unit, typed.stated_unit} - {""}, typed.metric.unit != "Gy"
        metric = typed.metric.in_cc() if units == {"cc"} else typed.metric
        if len(units) != 1 or (unit := units.pop()) not in ((metric.unit,) if is_volume else ("Gy", "cGy", "%")):
            allowed = "% or cc" if is_volume else "Gy, cGy or % of the prescription"
            raise InputError(f"The goal '{text}' must give its limit in {allowed}, once.")
        limit = read_number(f"{bound['number']} {unit}", f"The limit of the goal '{text}'", unit, most=_MOST[unit])
        goal = cls(
            replace(feature, metric=metric),
            "<" in bound["sign"],
            limit / 100 if unit == "cGy" else limit,
            relative=(typed.level_unit if is_volume else unit) == "%",
            bare=is_volume and not typed.level_unit,
        )
        goal._check(text)
        return goal

    @classmethod
    def just_met(cls, feature: Feature, upper: bool, value: float) -> "Goal":
        """The strictest goal of two decimals that a value meets."""
        return cls(feature, upper, (math.ceil if upper else math.floor)(100 * value) / 100)

    def _check(self, text: str) -> None:
        metric = self.feature.metric
        if metric.kind == "Volume" or (metric.kind, self.upper) in (("Dmax", False), ("Dmin", True)):
            raise InputError(
                f"The goal '{text}' cannot be planned for. Use Dmean, gEUD, a D or V metric, 'Dmax <=' or 'Dmin >='."
            )
        if metric.is_around and not self.upper:
            raise InputError(f"The goal '{text}' cannot be planned for. Give {metric} an upper limit.")
        if metric.unit == "%" and self.limit > 100:
            raise InputError(f"The goal '{text}' gives more than 100% of the volume.")
        if metric.correction and self.relative:
            raise InputError(f"The goal '{text}' is on corrected dose, so give its dose in Gy and not in %.")
        if self.dose > HIGHEST_DOSE_GY:
            raise InputError(f"The dose in the goal '{text}' looks like cGy. Write cGy after it, or give it in Gy.")

    @property
    def dose(self) -> float:
        """The dose that the goal speaks of."""
        return self.limit if self.feature.metric.unit == "Gy" else self.feature.metric.parameter

    @property
    def caps_dose(self) -> bool:
        """Whether it is met by less dose. A lower bound on a complement volume is."""
        return self.upper != self.feature.metric.kind.startswith("CV")

    @property
    def is_near_maximum(self) -> bool:
        metric = self.feature.metric
        small = {"Dmax": 0, "Dcc": metric.parameter, "D": metric.parameter, "V": self.limit, "Vcc": self.limit}
        return self.upper and small.get(metric.kind, np.inf) <= 2

    def on(self, structure: str) -> "Goal":
        return replace(self, feature=replace(self.feature, structure=structure))

    def physical(self, fractions: int) -> "Goal":
        """The goal without its fraction correction. For a mean or a gEUD it is the same only under an even dose."""
        metric, limit = self.feature.metric, self.limit
        if metric.correction and metric.unit == "Gy":
            limit = metric.correction.physical(limit, fractions)
        return replace(self, feature=replace(self.feature, metric=metric.physical(fractions)), limit=limit)

    def in_gy(self, prescription_gy: float) -> "Goal":
        if not self.relative:
            return self
        dose, metric = round(self.dose * prescription_gy / 100, 4), self.feature.metric
        if metric.unit == "Gy":
            return Goal(self.feature, self.upper, dose)
        return Goal(replace(self.feature, metric=replace(metric, parameter=dose)), self.upper, self.limit)

    def violation(self, value: float) -> float:
        """By how much a value misses the goal; zero or less if it meets it."""
        return value - self.limit if self.upper else self.limit - value

    def __str__(self) -> str:
        metric, unit = str(self.feature.metric), self.feature.metric.unit
        if unit != "Gy" and (self.relative or (self.dose >= LEAST_AMBIGUOUS_LEVEL and not self.bare)):
            metric = re.sub(r"[\d.]+", r"\g<0>%" if self.relative else r"\g<0>Gy", metric, count=1)
        unit = "%" if self.relative and unit == "Gy" else unit
        return f"{self.feature.structure} {metric} {'<=' if self.upper else '>='} {self.limit:.10g} {unit}".rstrip()


def _split(text: str) -> tuple[str, re.Match[str]]:
    """The structure's name as it was typed, and the parts of what follows it."""
    for gap in re.finditer(r"(?<=[^\s:])[\s:\uff1a]+", text):
        if (bound := _BOUND.fullmatch(plain(text[gap.end() :]))) and TypedMetric.resembles(bound["metric"]):
            return text[: gap.start()], bound
    raise InputError(f"'{excerpt(text)}' is not a goal. Write it like 'Lungs-GTV V20Gy <= 37%' or 'PTV D95% >= 95%'.")
