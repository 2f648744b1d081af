"""What models say of a plan as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rtocl.adaptation.applied import apply
from rtocl.adaptation.assessed import AssessedPlan
from rtocl.adaptation.requests import RiskLimit
from rtocl.dose.treatment import Treatment
from rtocl.errors import InputError
from rtocl.risk.model import RiskModel
from rtocl.risk.published import GTV_CC


@dataclass(frozen=True)
class Prediction:
    """`inputs` are the model's doses and context."""

    risk: float
    inputs: dict[str, Any]
    doubts: list[str]


def predict(
    subject: AssessedPlan | Treatment, limits: Sequence[RiskLimit], given: Mapping[str, Any]
) -> list[Prediction]:
    """The risk that each limit is on, without its margin."""
    evaluator = subject.evaluator if isinstance(subject, Treatment) else subject.case.evaluator
    applied, shared = apply(evaluator, [], limits, given)
    predictions = []
    for each in applied:
        doses = each.inputs(evaluator, subject.dose)
        inputs = {**doses, **each.context}
        if isinstance(subject, Treatment):
            doubts = _treatment_doubts(subject, each.model, inputs)
        else:
            doubts = [*subject.case.patient.warnings, *each.doubts(subject.case, subject.dose)]
        predictions.append(Prediction(each.nominal.value(doses), inputs, [*shared, *doubts]))
    return predictions


def predict_one(subject: AssessedPlan | Treatment, model: RiskModel, given: Mapping[str, Any]) -> Prediction:
    """An adapted plan supplies the context that is not given."""
    known = given if isinstance(subject, Treatment) else known_context([subject], [model], given)
    return predict(subject, [RiskLimit(model, 1)], known)[0]


def known_context(
    plans: Sequence[AssessedPlan], models: Sequence[RiskModel], given: Mapping[str, Any]
) -> dict[str, Any]:
    """What is given, and what else the models need of the context that the plans were adapted with."""
    wanted = {each.name for model in models for each in model.context} - {GTV_CC.name, *given}
    known: dict[str, Any] = {}
    for key, value in (item for plan in plans for result in plan.risks for item in result.applied.context.items()):
        if key in wanted and known.setdefault(key, value) != value:
            raise InputError(f"The plans were adapted with different values of {key}. Give one with --set {key}=VALUE.")
    return known | dict(given)


def _treatment_doubts(treatment: Treatment, model: RiskModel, inputs: Mapping[str, Any]) -> list[str]:
    structures = dict.fromkeys(each.feature.structure for each in model.dose.values())
    doubts = [*treatment.warnings, *treatment.uncovered(structures), *model.doubts(inputs)]
    if treatment.fractions:  # a prescription is about 5% below the highest dose
        doubts += model.fractionation_doubts(treatment.fractions, 0.95 * float(treatment.dose.values.max()))
    return doubts
