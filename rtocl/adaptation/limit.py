"""A risk limit, the same limit for one patient, and a plan that knows its risks."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from rtocl._arrays import Floats
from rtocl.dose.metrics import Feature
from rtocl.errors import InputError
from rtocl.ocl._ensemble import Model
from rtocl.ocl._types import Category
from rtocl.patient.grid import Image
from rtocl.planning.plan import Case, Plan
from rtocl.risk.model import RiskModel


@dataclass(frozen=True)
class RiskLimit:
    """The risk that a model predicts for the plan must be at most `max_risk`, a probability."""

    model: RiskModel
    max_risk: float

    def __post_init__(self) -> None:
        if not isinstance(self.model, RiskModel):
            raise InputError("A risk limit needs a RiskModel. Use rtocl.load_model or RiskModel.from_sklearn.")
        if not 0 <= self.max_risk <= 1:
            hint = f" For {self.max_risk:g}%, give {self.max_risk / 100:g}." if 1 < self.max_risk <= 100 else ""
            raise InputError(f"A risk limit is a probability from 0 to 1, not {self.max_risk:g}.{hint}")


@dataclass(frozen=True, eq=False)
class PatientLimit:
    """A limit with the patient's context filled in."""

    limit: RiskLimit
    context: Mapping[str, Category]

    @property
    def model(self) -> RiskModel:
        return self.limit.model

    @cached_property
    def pruned(self) -> Model:
        """The model as a function of its dose inputs alone."""
        return self.model.predictor.prune(self.context, dict.fromkeys(self.model.dose, (0.0, float("inf"))))

    def inputs(self, case: Case, dose: Image) -> dict[str, float]:
        """The dose inputs, by the evaluator, in the model's units."""
        return {name: each.scale * case.evaluator.measure(each.feature, dose) for name, each in self.model.dose.items()}

    def risk(self, case: Case, dose: Image) -> float:
        """The whole model's own prediction."""
        return float(self.model.predict({**self.context, **self.inputs(case, dose)})[0])


@dataclass(frozen=True, eq=False)
class RiskResult:
    """A limit that a plan meets.

    Attributes:
        baseline: The risk before any adaptation.
        constraint: What the limit asks of this patient's dose, in words.
    """

    applied: PatientLimit
    baseline: float
    risk: float
    constraint: str

    @property
    def model(self) -> RiskModel:
        return self.applied.model

    @property
    def max_risk(self) -> float:
        return self.applied.limit.max_risk


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssessedPlan(Plan):
    """A plan with the risk limits that it was adapted to, if any.

    Attributes:
        baseline_weights: Those of the plan before any adaptation; None for a baseline plan.
        unchanged: Whether the plan that was given already met the limits.
    """

    risks: tuple[RiskResult, ...] = ()
    baseline_weights: Floats | None = None
    unchanged: bool = False

    def _features(self) -> list[Feature]:
        return [*super()._features(), *(each.feature for result in self.risks for each in result.model.dose.values())]

    @cached_property
    def baseline_dose(self) -> Image | None:
        return None if self.baseline_weights is None else self.case.matrix.dose(self.baseline_weights)

    @cached_property
    def baseline_metrics(self) -> dict[str, dict[str, float]] | None:
        """The same table as `metrics`, before any adaptation."""
        return None if self.baseline_dose is None else self._measure(self.baseline_dose)
