"""Whether a clinical dose can stand as the baseline of a risk."""

from collections.abc import Sequence
from dataclasses import replace

from rtocl.evaluation.completeness import check_complete
from rtocl.evaluation.phases import CourseDose, Phase, high_dose_gy
from rtocl.patient.acceptance import ask
from rtocl.planning.given import check_earlier
from rtocl.planning.plan import Plan
from rtocl.risk.applied import features_of
from rtocl.risk.model import RiskModel

# Equal fractions change a corrected dose by up to 3% after a usual boost. The first share is told, the second asked.
_NOTICED, _ASKED = 0.005, 0.05


def check_inputs(plan: Plan, models: Sequence[RiskModel]) -> list[str]:
    """Refuse a dose that lacks part of what the models read, and warn of what their risks rest on."""
    features = [each for model in models for each in features_of(model)]
    warnings = [
        *check_earlier(plan.workspace, features),
        *(text for model in models for text in _of_courses(plan, model)),
    ]
    if not plan.clinical:
        return warnings
    dose = CourseDose.of(plan.clinical.dose)
    return [
        *warnings,
        *check_complete(plan.evaluator, features, dose, plan.case.patient.accepted),
        *(warning for model in models for warning in dose.model_warnings(model.name, features_of(model))),
    ]


def _of_courses(plan: Plan, model: RiskModel) -> list[str]:
    """A model of physical dose cannot tell an earlier course of large fractions from one of small ones."""
    case, features = plan.case, features_of(model)
    if not case.earlier or any(each.metric.correction for each in features):
        return []
    known = (each for each in case.earlier.courses if not each.is_assumed)
    phases = [Phase(high_dose_gy(each.dose.values), each.fractions) for each in known]
    own = Phase(case.protocol.prescription_gy, case.protocol.fractions)
    texts = replace(case.earlier.on(case.grid), phases=(*phases, own)).model_warnings(model.name, features)
    return [text.replace("The course has", "The courses have") for text in texts]


def check_equal_fractions(plan: Plan, models: Sequence[RiskModel]) -> list[str]:
    """A new plan has equal fractions. After a course of unequal phases, that alone would pass for a gain."""
    if plan.case.is_anchored or not (plan.clinical and (dose := CourseDose.of(plan.clinical.dose)).phases):
        return []
    warnings, even, fractions = [], dose.evenly(), plan.case.protocol.fractions
    for feature in dict.fromkeys(each for model in models for each in features_of(model) if each.metric.correction):
        before, after = (plan.evaluator.measure(feature, each) for each in (dose, even))
        finding = (
            f"The clinical course has {dose.describe_phases()}, and a new plan has {fractions} equal "
            f"ones. That alone takes {feature} from {before:.1f} to {after:.1f} {feature.metric.unit}, and changes the "
            "effect in the tumour too."
        )
        if abs(after - before) > _ASKED * before:
            warnings.append(
                ask("phases", plan.case.patient.accepted, finding, "Adapt one phase, with --rtdose NUMBER.")
            )
        elif abs(after - before) > _NOTICED * before:
            warnings.append(finding)
    return warnings
