"""The review of an adapted plan: what it has paid, against its baseline, for its gain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from rtocl.evaluation.completeness import shortfalls
from rtocl.planning.checks import Role
from rtocl.risk.applied import features_of
from rtocl.risk.context import GTV_CC
from rtocl.risk.others import known_risks

if TYPE_CHECKING:
    from rtocl.planning.plan import Plan


@dataclass(frozen=True)
class Finding:
    """One check of a review. A dose is in Gy, and a risk is a probability.

    Attributes:
        subject: The structure, or the name of the model.
        metric: Empty for a risk.
        allowances: The change for the worse, in multiples of what is allowed.
    """

    kind: Role | Literal["conformity", "risk"]
    subject: str
    metric: str
    before: float
    after: float
    worse: bool
    allowances: float

    @property
    def check(self) -> str:
        return f"{self.subject} {self.metric}".rstrip()

    @property
    def is_imposed(self) -> bool:
        """Whether it can become a goal."""
        return self.kind not in ("conformity", "risk")

    def summary(self) -> dict[str, str | float | bool]:
        return {"check": self.check, "before": self.before, "after": self.after, "worse": self.worse}


def review_of(plan: "Plan") -> tuple[Finding, ...]:
    return (*_doses(plan), *_conformity(plan), *_other_risks(plan))


def _doses(plan: "Plan") -> Iterator[Finding]:
    for check, after in plan.workspace.checks(plan.original).measure(plan.dose).items():
        name, metric, change = check.feature.structure, str(check.feature.metric), after - check.before
        allowances = (change if check.upper else -change) / check.allowance
        yield Finding(check.role, name, metric, check.before, after, bool(check.excess(after) > 0), allowances)


def _conformity(plan: "Plan") -> Iterator[Finding]:
    for name, own in plan.indices_of(plan.original_dose).items():
        before, after = own["conformity"], plan.indices[name]["conformity"]
        allowances = (before - after) / plan.case.protocol.review.conformity
        yield Finding("conformity", name, "conformity", before, after, bool(allowances > 1), allowances)


def _other_risks(plan: "Plan") -> Iterator[Finding]:
    """A model is left out if it is of far other fractions, or if the clinical dose lacks part of what it reads."""
    protocol, structures, evaluator = plan.case.protocol, plan.case.patient.structures, plan.evaluator
    facts = {GTV_CC.name: structures["GTV"].volume_cc} if "GTV" in structures else {}
    facts |= {**plan.facts, **{key: value for each in plan.risks for key, value in each.applied.context.items()}}
    for applied in known_risks(facts):
        model, features = applied.model, features_of(applied.model)
        if (
            any(model.name == each.model.name for each in plan.risks)
            or any(each.structure not in structures for each in features)
            or model.fractionation_warnings(protocol.fractions, protocol.prescription_gy)
            or (
                plan.clinical
                and not all(each.is_usable for each in shortfalls(evaluator, features, plan.original_dose))
            )
        ):
            continue
        before, after = (applied.value(applied.inputs(evaluator, dose)) for dose in (plan.original_dose, plan.dose))
        allowances = 100 * (after - before) / protocol.review.risk_points
        yield Finding("risk", model.name, "", before, after, bool(allowances > 1), allowances)
