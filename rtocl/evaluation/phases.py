"""The dose of a course that is given in phases, each with its own fractions.

By the linear-quadratic model, the effects of phases with doses d_i in n_i fractions add up to

    sum of d_i (d_i / n_i + alpha/beta)  =  D (f + alpha/beta),    where  D = sum of d_i,  f = (sum of d_i^2 / n_i) / D

So one more image, the dose-weighted dose per fraction f, gives every corrected dose.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.evaluation.metrics import Feature
from rtocl.patient.grid import Image

# No treatment gives less at its peak. Images do, and so does a boost within the fractions of another plan.
_LEAST_FRACTION_GY = 0.3
# Two plans that together give no more than this a fraction, or little more than one alone, share their days.
_USUAL_FRACTION_GY, _LITTLE_MORE = 2.9, 1.25


class Phase(NamedTuple):
    """`dose_gy` is that of its high-dose region."""

    dose_gy: float
    fractions: int


@dataclass(frozen=True, eq=False)
class CourseDose(Image):
    """A sum of doses, with what the sum alone does not show.

    Attributes:
        phases: Empty if all fractions are alike.
        fraction_gy: With phases, each voxel's dose-weighted dose per fraction.
        is_split_assumed: Whether the phases' own doses are unknown, so that each has the same share everywhere.
        continued: If the doses have different grids, their sum with each continued beyond its own.
        open_fraction_gy: On top of dose already given, the dose per fraction of the part that a plan can change.
        total: This dose plus that of earlier courses. It is what the `organs` are measured in; see `name_key`.
    """

    phases: tuple[Phase, ...] = ()
    fraction_gy: Floats | None = None
    is_split_assumed: bool = False
    continued: Floats | None = None
    open_fraction_gy: Floats | None = None
    total: "CourseDose | None" = None
    organs: frozenset[str] = frozenset()

    @classmethod
    def of(cls, dose: Image) -> "CourseDose":
        return dose if isinstance(dose, CourseDose) else cls(dose.grid, dose.values)

    def evenly(self) -> "CourseDose":
        """The same total in equal fractions."""
        return replace(self, phases=(), fraction_gy=None, is_split_assumed=False)

    def alone(self) -> "CourseDose":
        """Without any earlier course."""
        return replace(self, total=None, organs=frozenset())

    def effects(self, fractions: int) -> Floats:
        """The sum of d_i^2 / n_i. Without phases, it has so many equal fractions."""
        return np.asarray(self.values * (self.values / fractions if self.fraction_gy is None else self.fraction_gy))

    def raised(self, share: float, fractions: int) -> "CourseDose":
        """All of this course higher by a share. An earlier one stays."""
        per_fraction = None if self.fraction_gy is None else (1 + share) * self.fraction_gy
        own = replace(self, values=(1 + share) * self.values, fraction_gy=per_fraction)
        if self.total is None:
            return own
        values = self.total.values + share * self.values
        effects = self.total.effects(fractions) + own.effects(fractions) - self.effects(fractions)
        return replace(own, total=CourseDose(self.grid, values, fraction_gy=effects / np.maximum(values, 1e-9)))

    def describe_phases(self) -> str:
        return " and ".join(f"{count} fraction(s) of about {gy / count:.2g} Gy" for gy, count in self.phases)

    @property
    def assumptions(self) -> list[str]:
        """What a corrected dose rests on."""
        if not self.is_split_assumed:
            return []
        return [
            f"One dose holds phases of {self.describe_phases()}. For the corrected dose, each is taken to have the "
            "same share everywhere. Export each phase's dose to do without that."
        ]

    def model_warnings(self, model: str, features: Iterable[Feature]) -> list[str]:
        """A model of physical dose cannot tell a boost of large fractions from one of small ones."""
        if any(feature.metric.correction for feature in features):
            return self.assumptions
        sizes = [gy / count for gy, count in self.phases if gy > 0.1 * sum(each.dose_gy for each in self.phases)]
        if max(sizes, default=0) <= 1.5 * min(sizes, default=0):
            return []
        return [f"The course has {self.describe_phases()}. {model} takes physical dose, so its risk may be far off."]


class Part(NamedTuple):
    """The dose of one plan or fraction group, on the grid of the whole. It has 0 fractions if they are unknown."""

    values: Floats
    fractions: int
    is_assumed: bool = False


class Fractionation(NamedTuple):
    """`doubt` says how the number of fractions was chosen, where the files leave two readings."""

    dose: CourseDose
    fractions: int | None
    doubt: str = ""


def high_dose_gy(values: Floats) -> float:
    """The median where the dose is at least 80% of its maximum."""
    return float(np.median(values[values >= 0.8 * values.max()]))


def fractionate(whole: Image, parts: Sequence[Part], given: int | None, *, are_concurrent: bool) -> Fractionation:
    """Join the parts of a dose into phases.

    Args:
        given: The user's number of fractions. It settles whether parts with equally many share their days.
        are_concurrent: Whether the plans say that they are given side by side.
    """
    dose, counts = CourseDose.of(whole), [part.fractions for part in parts]
    if len(parts) < 2 or not all(counts):
        return Fractionation(dose, counts[0] if counts and all(counts) else None)
    main = max(parts, key=lambda part: part.values.max())
    parts = [
        part if part.values.max() > _LEAST_FRACTION_GY * part.fractions else part._replace(fractions=0)
        for part in parts
    ]
    apart = [part for part in parts if part.fractions] or [main]
    by_count = {count: [part for part in apart if part.fractions == count] for _, count, _ in apart}
    together = [Part(sum(part.values for part in own), count) for count, own in by_count.items()]  # type: ignore[arg-type]
    totals = [sum(part.fractions for part in each) for each in (together, apart)]
    is_settled = given in totals or totals[0] == totals[1]
    if given in totals:
        share_days = given == totals[0]
    else:
        share_days = are_concurrent or all(_fit_one_fraction(own) for own in by_count.values())
    phases, (fractions, other) = (together, totals) if share_days else (apart, totals[::-1])
    doubt = (
        f"Several phases have {next(count for count, own in by_count.items() if len(own) > 1)} fractions each. They "
        f"are taken to be given {'on the same days' if share_days else 'one after the other'}, in {fractions} "
        f"fractions. Otherwise give --fractions {other}."
        if not is_settled
        else ""
    )
    if len(phases) > 1:
        treated = np.maximum(sum(part.values for part in phases), 1e-9)
        dose = replace(
            dose,
            phases=tuple(Phase(round(high_dose_gy(part.values), 2), part.fractions) for part in phases),
            fraction_gy=dose.values * sum((part.values / treated) ** 2 / part.fractions for part in phases),
            is_split_assumed=any(part.is_assumed for part in parts),
        )
    return Fractionation(dose, fractions, doubt)


def _fit_one_fraction(parts: Sequence[Part]) -> bool:
    alone = max(high_dose_gy(part.values) for part in parts)
    limit_gy = max(_USUAL_FRACTION_GY * parts[0].fractions, _LITTLE_MORE * alone)
    return high_dose_gy(np.sum([part.values for part in parts], axis=0)) <= limit_gy
