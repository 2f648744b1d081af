"""What a plan is asked for: the prescription, goals, the terms of the objective, and the beams."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from rtocl.dose.settings import BeamSettings
from rtocl.dose.uncertainty import Uncertainty
from rtocl.errors import InputError
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.patient.names import MIDLINE, spelling
from rtocl.protocol.goals import Goal

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "built_in").glob("*.toml"))}


TermKind = Literal["fidelity", "target", "underdose", "cold_spot", "overdose", "mean", "conformity", "falloff"]


@dataclass(frozen=True)
class Term:
    """One term of the objective, times its weight. `optimisation.objective` has the equations.

    Attributes:
        dose_percent: The dose in % of the structure's prescription, in place of `dose_gy`.
    """

    kind: TermKind
    structure: str
    weight: float = 1.0
    dose_gy: float = 0.0
    from_mm: float = 0.0
    to_mm: float = 0.0
    dose_percent: float = 0.0

    @property
    def wants_dose(self) -> bool:
        return self.kind in ("fidelity", "target", "underdose") and bool(self.dose_gy or self.dose_percent)


@dataclass(frozen=True)
class Delivery:
    """How a machine delivers the plan, and what the clinic's systems call that machine and its parts.

    Attributes:
        technique: For photons: "fluence" for ideal fluences, or "imrt" or "vmat" with leaves. "clinic" changes the
            plan of a treatment, also one of protons.
        mlc: The name of a built-in collimator, or a file.
        min_mu: For protons, the least MU a fraction of a spot that is used. `max_mu` is the greatest; 0 sets none.
    """

    machine_name: str = "RESEARCH"
    tune_id: str = "1"
    snout_id: str = "SNOUT"
    range_shifter_id: str = ""
    technique: str = "fluence"
    mlc: str = "millennium120"
    arcs: int = 2
    min_mu: float = 0.0
    max_mu: float = 0.0

    def __post_init__(self) -> None:
        if self.technique not in ("fluence", "imrt", "vmat", "clinic"):
            raise InputError(f"There is no delivery '{self.technique}'. Use fluence, imrt, vmat or clinic.")
        if self.arcs not in (1, 2):
            raise InputError(f"{self.arcs} arcs are not possible. Give 1 or 2.")
        if not 0 <= self.min_mu < (self.max_mu or math.inf):
            raise InputError(f"A least spot weight of {self.min_mu:g} MU is not usable. Give 0 or more, below max_mu.")

    @property
    def limits_spots(self) -> bool:
        return bool(self.min_mu or self.max_mu)


@dataclass(frozen=True)
class ReviewSettings:
    """By how much an adapted plan may be worse than its baseline before its review says so.

    Doses are in % of a target's own prescription, or else of the highest.

    Attributes:
        coverage_percent: The fall of a target's D98 or D99.9.
        hot_spot_percent: The rise of a target's D2, or of the hottest 0.1 cc outside all targets.
        organ_maximum_percent: The rise of an organ's D0.1cc.
        conformity: The fall of Paddick's index.
        risk_points: The rise of another published risk, in percentage points.
        avoid_harm: Whether a plan that is worse in a dose is solved again.
    """

    coverage_percent: float = 3.0
    hot_spot_percent: float = 3.0
    organ_mean_percent: float = 2.0
    organ_maximum_percent: float = 3.0
    conformity: float = 0.05
    risk_points: float = 1.0
    avoid_harm: bool = True


@dataclass(frozen=True)
class Protocol:
    """What is asked of a plan. Doses are in Gy for the whole course. Get one from `load_protocol`.

    Attributes:
        prescription: The dose of each target. Without one, the doses of the fidelity terms stand for it.
        soft_goals: Goals that may be missed, in order of priority.
        derived: For each structure that the protocol makes, its expression, such as "SpinalCord + 5 mm".
        levels_from_names: Whether even a single PTV gets the dose that its name states.
        covered: For a PTV, the structure within it that has to stay covered under errors. By default the GTV.
        states_fractions: False if `fractions` is only the default.
        ptv_margin_mm: Where no PTV is drawn, it is grown by this much from a GTV, and by `ctv_margin_mm` from a CTV or
            an ITV.
        optional: Structures that a patient may lack. Their goals and terms are then dropped, with a warning.
        smoothness: The weight of the mean squared difference between neighbouring photon beamlets, in Gy.
        robustness: The goals to keep under `uncertainty`, in place of coverage and the cord's.
        robust_risks: Whether a robust plan keeps its risk limits under `uncertainty` too, or only without errors.
        goals: The hard goals.
        terms: The terms of the objective. Without any, they follow from the prescription and the goals.
        fractions: Their number.
        beams: The angles, the dose grid and the spacing of beamlets.
        review: What counts as worse in an adapted plan.

    Example:
        >>> from dataclasses import replace
        >>> replace(rtocl.load_protocol("nsclc"), ptv_margin_mm=10).ptv_margin_mm
        10
    """

    name: str
    terms: tuple[Term, ...] = ()
    goals: tuple[Goal, ...] = ()
    description: str = ""
    fractions: int = 33
    ptv_margin_mm: float = 15.0
    ctv_margin_mm: float = 5.0
    optional: tuple[str, ...] = ("Heart", "Esophagus")
    beams: BeamSettings = field(default_factory=BeamSettings)
    smoothness: float = 0.05
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    robustness: tuple[Goal, ...] = ()
    delivery: Delivery = field(default_factory=Delivery)
    prescription: Mapping[str, float] = field(default_factory=dict)
    soft_goals: tuple[Goal, ...] = ()
    derived: Mapping[str, str] = field(default_factory=dict)
    levels_from_names: bool = False
    covered: Mapping[str, str] = field(default_factory=dict)
    states_fractions: bool = field(default=True, compare=False)
    review: ReviewSettings = field(default_factory=ReviewSettings)
    robust_risks: bool = True

    @property
    def structures(self) -> list[str]:
        goals = (*self.goals, *self.soft_goals, *self.robustness)
        names = [*self.targets, *(term.structure for term in self.terms), *(goal.feature.structure for goal in goals)]
        return list(dict.fromkeys(names))

    @property
    def targets(self) -> dict[str, float]:
        """The dose in Gy of each target, highest first."""
        doses = self.prescription or {
            term.structure: term.dose_gy
            for term in sorted(self.terms, key=lambda term: term.dose_gy)
            if term.wants_dose
        }
        return dict(sorted(doses.items(), key=lambda item: -item[1]))

    @property
    def prescription_gy(self) -> float:
        """The highest."""
        return max(self.targets.values())

    @property
    def is_stereotactic(self) -> bool:
        """By its fractions: at most 8, of over 5 Gy each."""
        return self.fractions <= 8 and self.prescription_gy > 5 * self.fractions

    def dose_of(self, structure: str) -> float:
        """What a dose in % refers to: a target's own prescription, and for any other structure the highest."""
        return self.targets.get(spelling(structure, self.targets) or "", self.prescription_gy)

    @property
    def goals_under_errors(self) -> tuple[Goal, ...]:
        """A PTV's margin is there to absorb errors. So under them, its coverage is asked of what lies within it."""
        inner = self.covered or ({} if self.prescription else {"PTV": "GTV"})
        moved = (
            goal if goal.caps_dose else goal.on(inner.get(goal.feature.structure, goal.feature.structure))
            for goal in self.goals
            if goal.feature.structure not in inner or goal.feature.metric.unit != "cc"
        )
        return tuple(dict.fromkeys([*moved, *self.robustness]))

    @property
    def robust_goals(self) -> tuple[Goal, ...]:
        """What a robust plan meets in every scenario."""
        if self.robustness:
            return self.robustness
        usual = Goal(Feature("GTV", Metric("D", 95)), upper=False, limit=round(0.95 * self.prescription_gy, 4))
        coverage = [goal for goal in self.goals_under_errors if goal.feature.structure == "GTV" and not goal.upper]
        cord = (goal for goal in self.goals if goal.feature.structure == MIDLINE and goal.upper)
        return (*(coverage or [usual]), *cord)

    def describe(self) -> str:
        doses = ", ".join(f"{name} {dose:g} Gy" for name, dose in self.targets.items())
        return f"Prescription: {doses}, in {self.fractions} fraction(s)."
