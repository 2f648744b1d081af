"""What models say of a plan as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rtocl.errors import InputError
from rtocl.evaluation.completeness import Shortfall, check_complete, shortfalls
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.treatment import Treatment
from rtocl.risk.applied import apply, features_of
from rtocl.risk.context import GTV_CC
from rtocl.risk.model import RiskModel
from rtocl.risk.requests import RiskLimit

if TYPE_CHECKING:
    from rtocl.planning.plan import Plan


@dataclass(frozen=True)
class Prediction:
    """`inputs` are the model's doses and context."""

    risk: float
    inputs: dict[str, Any]
    warnings: list[str]


def predict(
    subject: "Plan | Treatment", limits: Sequence[RiskLimit], given: Mapping[str, Any], *, is_verdict: bool = True
) -> list[Prediction]:
    """The risk that each limit is on, without its margin.

    Args:
        is_verdict: Whether it will be set against a limit or another plan. An incomplete input is then refused.
    """
    evaluator = subject.evaluator
    applied, shared = apply(evaluator, [], limits, given)
    predictions = []
    for each in applied:
        doses = each.inputs(evaluator, subject.dose)
        inputs = {**doses, **each.context}
        if isinstance(subject, Treatment):
            warnings = [*_treatment_warnings(subject, each.model), *each.input_warnings(doses)]
        else:
            from rtocl.planning.given import check_earlier, counted  # a treatment's risk needs nothing of planning

            warnings = [
                *subject.case.patient.warnings,
                *each.warnings_for(subject.evaluator, subject.dose, subject.case.protocol),
                *check_earlier(subject.workspace, features_of(each.model)),
                *counted(subject.case),
            ]
        if isinstance(subject, Treatment) or subject.has_clinical_gaps:
            warnings += _clinical_warnings(subject, each.model, is_verdict=is_verdict)
        predictions.append(Prediction(each.nominal.value(doses), inputs, list(dict.fromkeys([*shared, *warnings]))))
    return predictions


def predict_one(
    subject: "Plan | Treatment", model: RiskModel, given: Mapping[str, Any], *, is_verdict: bool = False
) -> Prediction:
    """An adapted plan supplies the context that is not given."""
    known = given if isinstance(subject, Treatment) else known_context([subject], [model], given)
    return predict(subject, [RiskLimit(model, 1)], known, is_verdict=is_verdict)[0]


def lacking_inputs(subject: "Plan | Treatment", model: RiskModel) -> list[Shortfall]:
    """The inputs that are known to be incomplete. rtocl's own doses cover the patient."""
    is_clinical = isinstance(subject, Treatment) or subject.has_clinical_gaps
    return shortfalls(subject.evaluator, features_of(model), subject.dose) if is_clinical else []


def _clinical_warnings(subject: "Plan | Treatment", model: RiskModel, *, is_verdict: bool) -> list[str]:
    evaluator, features = subject.evaluator, features_of(model)
    if is_verdict:
        accepted = subject.accepted if isinstance(subject, Treatment) else subject.case.patient.accepted
        lacking = check_complete(evaluator, features, subject.dose, accepted)
    else:
        lacking = [f"{each} The result is of the first value." for each in lacking_inputs(subject, model)]
    return [*lacking, *CourseDose.of(subject.dose).model_warnings(model.name, features)]


def known_context(plans: Sequence["Plan"], models: Sequence[RiskModel], given: Mapping[str, Any]) -> dict[str, Any]:
    """What is given, and what else the models need of the context that the plans were adapted with."""
    wanted = {each.name for model in models for each in model.context} - {GTV_CC.name, *given}
    known: dict[str, Any] = {}
    for key, value in (item for plan in plans for result in plan.risks for item in result.applied.context.items()):
        if key in wanted and known.setdefault(key, value) != value:
            raise InputError(f"The plans were adapted with different values of {key}. Give one with --set {key}=VALUE.")
    return known | dict(given)


def _treatment_warnings(treatment: Treatment, model: RiskModel) -> list[str]:
    features = features_of(model)
    told = {each.feature.structure for each in lacking_inputs(treatment, model)}
    structures = dict.fromkeys(each.structure for each in features if each.structure not in told)
    warnings = [*treatment.warnings, *treatment.uncovered(structures)]
    warnings += treatment.assumptions(each.feature.metric for each in model.dose.values())
    if treatment.fractions:  # a prescription is about 5% below the highest dose
        warnings += model.fractionation_warnings(treatment.fractions, 0.95 * float(treatment.dose.values.max()))
    return warnings
