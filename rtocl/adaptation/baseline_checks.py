"""Whether a clinical dose can stand as the baseline of a risk."""

from collections.abc import Sequence

from rtocl.evaluation.completeness import check_complete
from rtocl.evaluation.phases import CourseDose
from rtocl.patient.acceptance import ask
from rtocl.planning.plan import Plan
from rtocl.risk.applied import features_of
from rtocl.risk.model import RiskModel

# Equal fractions change a corrected dose by up to 3% after a usual boost. The first share is told, the second asked.
_NOTICED, _ASKED = 0.005, 0.05


def check_inputs(plan: Plan, models: Sequence[RiskModel]) -> list[str]:
    """Refuse a dose that lacks part of what the models read, and warn of what their risks rest on."""
    if not plan.clinical:
        return []
    dose, features = CourseDose.of(plan.clinical.dose), [each for model in models for each in features_of(model)]
    return [
        *check_complete(plan.evaluator, features, dose, plan.case.patient.accepted),
        *(warning for model in models for warning in dose.model_warnings(model.name, features_of(model))),
    ]


def check_equal_fractions(plan: Plan, models: Sequence[RiskModel]) -> list[str]:
    """A new plan has equal fractions. After a course of unequal phases, that alone would pass for a gain."""
    if not (plan.clinical and (dose := CourseDose.of(plan.clinical.dose)).phases):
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
