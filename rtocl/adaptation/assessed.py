"""A plan that knows its risks."""

from dataclasses import dataclass
from functools import cached_property

from rtocl._arrays import Floats
from rtocl.adaptation.applied import Applied
from rtocl.adaptation.requests import Request, RiskLimit
from rtocl.dose.metrics import Feature
from rtocl.patient.grid import Image
from rtocl.planning.plan import Plan
from rtocl.risk.model import RiskModel


@dataclass(frozen=True, eq=False)
class RiskResult:
    """A limit that a plan meets, or a term of its objective.

    Attributes:
        risk: The model's probability for the plan; for a benefit too. It is the worst over uncertain context, and
            under a violation share the value that all other members keep to.
        baseline: The same before any adaptation.
        constraint: What the limit asks of this patient's dose, in words.
        worst_risk: The worst over a robust plan's error scenarios and within a margin. The limit holds for it too.
    """

    applied: Applied
    baseline: float
    risk: float
    constraint: str
    worst_risk: float | None = None

    @property
    def request(self) -> Request:
        return self.applied.request

    @property
    def model(self) -> RiskModel:
        return self.applied.model

    @property
    def max_risk(self) -> float | None:
        return self.request.max_risk if isinstance(self.request, RiskLimit) else None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssessedPlan(Plan):
    """A plan with the risk limits that it was adapted to, if any.

    Attributes:
        baseline_weights: Those of the plan before any adaptation; None for a baseline plan.
        baseline_warnings: Those of its warnings that the baseline had. The others go when it is adapted again.
        unchanged: Whether the plan that was given already met the limits.
        commands: The command lines that repeat it.
    """

    risks: tuple[RiskResult, ...] = ()
    baseline_weights: Floats | None = None
    baseline_warnings: tuple[str, ...] = ()
    unchanged: bool = False
    commands: tuple[str, ...] = ()

    def _features(self) -> list[Feature]:
        return [*super()._features(), *(each.feature for result in self.risks for each in result.model.dose.values())]

    @cached_property
    def baseline_dose(self) -> Image | None:
        return None if self.baseline_weights is None else self.case.matrix.dose(self.baseline_weights)

    @property
    def original_dose(self) -> Image:
        """The dose before any adaptation, which for a baseline plan is its own."""
        return self.baseline_dose or self.dose

    @cached_property
    def baseline_metrics(self) -> dict[str, dict[str, float]] | None:
        """The same table as `metrics`, before any adaptation."""
        return None if self.baseline_dose is None else self.measure(self.baseline_dose)
