"""What makes a comparison of plans unfair, in words."""

from collections.abc import Iterator, Mapping, Sequence

from rtocl.analysis.subjects import structures_of
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.phases import CourseDose, high_dose_gy
from rtocl.evaluation.treatment import Treatment
from rtocl.patient.names import is_target
from rtocl.planning.plan import Plan
from rtocl.protocol.protocol import ReviewSettings
from rtocl.risk.model import RiskModel

_SAME_VOLUME, _SAME_DOSE = 0.01, 0.05
_COVERAGE = (Metric("D", 95), Metric("D", 98))


def differences(first: Plan | Treatment, plan: Plan | Treatment, label: str) -> list[str]:
    """In the patient, the course and the structures."""
    warnings = []
    if _patient_id(first) != _patient_id(plan):
        warnings.append(f"{label} is of another patient ID than the first plan.")
    if (own := _has_earlier(plan)) != _has_earlier(first):
        warnings.append(
            f"Only {label if own else 'the first plan'} has an earlier course in its organs' doses and risks."
        )
    if _has_other_course(first, plan):
        warnings.append(
            f"{label} seems to have another prescription than the first plan: its high-dose region gets "
            f"{_course(plan)}, against {_course(first)}."
        )
    for name in (name for name in structures_of(first) if name in structures_of(plan) and name != "Body"):
        before, after = (each.evaluator.structures[name].volume_cc for each in (first, plan))
        if abs(after / before - 1) > _SAME_VOLUME:
            warnings.append(f"{name} is {after:.0f} cc in {label}, and {before:.0f} cc in the first plan.")
    return warnings


def _has_earlier(plan: Plan | Treatment) -> bool:
    return CourseDose.of(plan.dose).total is not None


def _course(plan: Plan | Treatment) -> str:
    return f"{high_dose_gy(plan.dose.values):.1f} Gy in {plan.evaluator.fractions} fractions"


def _patient_id(plan: Plan | Treatment) -> str:
    return plan.patient_id if isinstance(plan, Treatment) else plan.case.patient.study.attributes.get("PatientID", "")


def _has_other_course(first: Plan | Treatment, plan: Plan | Treatment) -> bool:
    if isinstance(first, Plan) and isinstance(plan, Plan):
        a, b = first.case.protocol, plan.case.protocol
        return (a.prescription_gy, a.fractions) != (b.prescription_gy, b.fractions)
    ratio = high_dose_gy(plan.dose.values) / high_dose_gy(first.dose.values)
    return abs(ratio - 1) > _SAME_DOSE or first.evaluator.fractions != plan.evaluator.fractions


def doubts_of_pair(pair: Mapping[str, Plan | Treatment], models: Sequence[RiskModel]) -> tuple[str, ...]:
    """Why a difference in risk between two plans may come from how each was made."""
    return *_in_coverage(pair), *_in_effort(pair, models)


def _in_coverage(pair: Mapping[str, Plan | Treatment]) -> Iterator[str]:
    """The largest difference, if that is more than a review allows. Dose beyond a prescription is no coverage."""
    names = dict.fromkeys(name for plan in pair.values() for name in _targets(plan))
    names = {name: None for name in names if all(name in plan.evaluator.structures for plan in pair.values())}
    if not names:
        yield "The plans have no target in common, so their coverage cannot be compared."
        return
    found = []
    for feature in (Feature(name, metric) for name in names for metric in _COVERAGE):
        (low, worse), (high, better) = sorted(
            (plan.evaluator.measure(feature, plan.dose), label) for label, plan in pair.items()
        )
        full_gy = _prescribed_gy(pair, feature.structure) or max(high, 1e-9)
        text = f"{feature} is {low:.1f} Gy in {worse} and {high:.1f} Gy in {better}, which favours {worse}"
        found.append((100 * (min(high, full_gy) - low) / full_gy, text))
    if (largest := max(found))[0] > ReviewSettings.coverage_percent:
        yield f"The plans differ in coverage: {largest[1]}."


def _prescribed_gy(pair: Mapping[str, Plan | Treatment], target: str) -> float:
    """0 if neither plan has a protocol."""
    return max((plan.case.protocol.dose_of(target) for plan in pair.values() if isinstance(plan, Plan)), default=0)


def _targets(plan: Plan | Treatment) -> list[str]:
    if isinstance(plan, Plan):
        return list(plan.case.patient.targets)
    return [name for name in plan.main_structures if is_target(name)]


def _in_effort(pair: Mapping[str, Plan | Treatment], models: Sequence[RiskModel]) -> Iterator[str]:
    results = {label: plan.risks if isinstance(plan, Plan) else () for label, plan in pair.items()}
    # A plan that was within its limit already has not been optimised for it.
    shaped = {
        label: sorted(each.model.name for each in own if each.is_lowest or each.risk != each.baseline)
        for label, own in results.items()
    }
    first, second = shaped.values()
    if doses := [label for label, plan in pair.items() if isinstance(plan, Treatment) or plan.is_clinical]:
        yield f"Nothing shows that {' or '.join(doses)} was optimised for the same models as the other plan."
    elif first != second:
        lists = (f"{label} for {', '.join(names) or 'none'}" for label, names in shaped.items())
        yield f"The plans were not optimised for the same models: {'; '.join(lists)}."
    elif others := [model.name for model in models if model.name not in first and not model.benefit]:
        yield f"Neither plan was optimised for {', '.join(others)}, so each may be far from its lowest risk."
    elif limited := [label for label, own in results.items() if not all(each.is_lowest for each in own)]:
        yield f"The risks of {' and '.join(limited)} were set by a limit, and need not be the lowest within reach."
    elif harmful := [label for label, plan in pair.items() if isinstance(plan, Plan) and plan.does_harm]:
        yield f"The risks of {' and '.join(harmful)} were bought with harm: see what got worse in the review."
