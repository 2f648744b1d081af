"""What a plan is asked for: hard goals, the terms of the objective, and the beams."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal

from rtocl.dose.matrix import BeamSettings
from rtocl.dose.metrics import Feature, Metric
from rtocl.errors import InputError, did_you_mean
from rtocl.patient.names import quoted

_GOAL = re.compile(r"(.+?)\s+([^\s<>=≤≥]+)\s*(<=?|>=?|≤|≥)\s*(\d+(?:\.\d*)?|\.\d+)\s*(\S*)")
HIGHEST_DOSE_GY = 250.0


@dataclass(frozen=True)
class Goal:
    """A hard limit on a metric, in the metric's unit."""

    feature: Feature
    upper: bool
    limit: float

    @classmethod
    def parse(cls, text: str) -> "Goal":
        """Read a goal such as "Lungs-GTV V20 <= 37 %"."""
        match = _GOAL.fullmatch(text.strip())
        if not match:
            raise InputError(f"'{text}' is not a goal. Write it like 'Lungs-GTV V20 <= 37 %' or 'PTV D95 >= 61.75 Gy'.")
        structure, name, sign, number, unit = match.groups()
        metric, upper, limit = Metric.parse(name), sign[0] in "<≤", float(number)
        if unit.lower() != metric.unit.lower():
            raise InputError(f"The goal '{text}' must give its limit in {metric.unit}, the unit of {metric}.")
        if metric.kind in ("Volume", "gEUD") or (metric.kind, upper) in (("Dmax", False), ("Dmin", True)):
            raise InputError(
                f"The goal '{text}' cannot be planned for. Use Dmean, a D or V metric, 'Dmax <=' or 'Dmin >='."
            )
        if metric.unit == "%" and limit > 100:
            raise InputError(f"The goal '{text}' gives more than 100% of the volume.")
        if (limit if metric.unit == "Gy" else metric.parameter) > HIGHEST_DOSE_GY:
            raise InputError(f"The dose in the goal '{text}' looks like cGy. Give it in Gy.")
        return cls(Feature(structure, metric), upper, limit)

    def violation(self, value: float) -> float:
        """By how much a value misses the goal; zero or less if it meets it."""
        return value - self.limit if self.upper else self.limit - value

    def __str__(self) -> str:
        return f"{self.feature} {'<=' if self.upper else '>='} {self.limit:.10g} {self.feature.metric.unit}"


@dataclass(frozen=True)
class Term:
    """One term of the objective, times its weight.

    fidelity: The mean squared deviation from `dose_gy` in the structure.
    mean: The mean dose of the structure.
    conformity: The mean squared dose in the body from `from_mm` to `to_mm` outside the structure.
    """

    kind: Literal["fidelity", "mean", "conformity"]
    structure: str
    weight: float = 1.0
    dose_gy: float = 0.0
    from_mm: float = 0.0
    to_mm: float = 0.0


@dataclass(frozen=True)
class Protocol:
    """A prescription. Doses are for the whole course.

    Attributes:
        optional: Structures that a patient may lack. Their goals and terms are then dropped, with a warning.
    """

    name: str
    terms: tuple[Term, ...]
    goals: tuple[Goal, ...] = ()
    description: str = ""
    fractions: int = 33
    ptv_margin_mm: float = 15.0
    optional: tuple[str, ...] = ("Heart", "Esophagus")
    beams: BeamSettings = field(default_factory=BeamSettings)

    @property
    def structures(self) -> list[str]:
        names = [*(term.structure for term in self.terms), *(goal.feature.structure for goal in self.goals)]
        return list(dict.fromkeys(names))

    @property
    def prescription_gy(self) -> float:
        return max(term.dose_gy for term in self.terms)

    def for_structures(self, present: Collection[str]) -> tuple["Protocol", list[str]]:
        """The protocol without what it asks of absent optional structures, and a warning for each."""
        warnings = []
        for name in (name for name in self.structures if name not in present):
            if name not in self.optional:
                raise InputError(
                    f"The protocol '{self.name}' needs the structure '{name}'{did_you_mean(name, present)}. "
                    f"Found: {quoted(present)}. Name it with --structure {name}=NAME, or list it as optional."
                )
            dropped = [f"the goal {goal}" for goal in self.goals if goal.feature.structure == name]
            dropped += [f"its {term.kind} term" for term in self.terms if term.structure == name]
            warnings.append(f"The patient has no {name}, so the plan does not spare it. Dropped: {', '.join(dropped)}.")
        terms = tuple(term for term in self.terms if term.structure in present)
        if not any(term.kind == "fidelity" for term in terms):
            raise InputError(f"The protocol '{self.name}' prescribes no dose to this patient. Add a fidelity term.")
        goals = tuple(goal for goal in self.goals if goal.feature.structure in present)
        return replace(self, terms=terms, goals=goals), warnings
