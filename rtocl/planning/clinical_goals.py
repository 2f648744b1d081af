"""The goals of a plan whose baseline is a clinical dose: that dose's own values, and those to type afterwards."""

import math
from collections.abc import Iterator, Mapping, Sequence

from rtocl.errors import InputError
from rtocl.evaluation.completeness import shortfalls
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.patient import algebra
from rtocl.patient.grid import Image
from rtocl.patient.levels import measure
from rtocl.patient.names import is_target
from rtocl.patient.patient import Patient
from rtocl.planning.plan import Plan
from rtocl.protocol.goals import Goal

_NEAR_MAXIMUM = Metric("Dcc", 0.1)
# A structure has no goal if more of it than this lies beyond the clinical dose grid.
_UNCOVERED = 0.02


def _inner_targets(patient: Patient, dose: Image) -> Iterator[str]:
    """The targets that the goals of the whole would not hold: one of several parts, or one with a dose of its own."""
    wholes = [(patient.structures[name], measure(patient.structures[name], dose)) for name in patient.targets]
    for name, each in patient.likely_targets.items():
        if name in patient.structures and name not in patient.targets:
            own, around = (
                measure(each, dose),
                [found for whole, found in wholes if algebra.share_within(each, whole) > 0.5],
            )
            is_part = any(f"'{name}'" in origin and "' + '" in origin for origin in patient.origins.values())
            is_tumour = patient.origins.get("GTV") == f"'{name}'"
            if around and not is_tumour and (is_part or all(found.is_boosted_by(own) for found in around)):
                yield name


def clinical_goals(
    patient: Patient, organs: Sequence[str], evaluator: Evaluator, dose: Image, tolerance_gy: float
) -> tuple[tuple[Goal, ...], list[str]]:
    """No target less covered, no hot spot higher, and no organ worse. With warnings."""
    of_target = {Metric("D", 98): False, Metric("D", 95): False, Metric("Dmean"): False, Metric("D", 2): True}
    asked: dict[str, Mapping[Metric, bool]] = dict.fromkeys(patient.targets, of_target)
    if "GTV" in patient.structures:
        asked.setdefault("GTV", {Metric("D", 98): False})
    asked |= {name: {Metric("D", 98): False, Metric("D", 95): False} for name in _inner_targets(patient, dose)}
    for name in organs:
        is_large = patient.structures[name].volume_cc > 5 * _NEAR_MAXIMUM.parameter
        asked[name] = dict.fromkeys([Metric("Dmean"), *([_NEAR_MAXIMUM] if is_large else [])], True)
    evaluator.prepare([*asked, "Body"])
    beyond = {name: share for name in asked if (share := evaluator.sampler(name).uncovered) > _UNCOVERED}
    # Zeros in place of a dose make a goal stricter than it need be, which harms no organ.
    means = (Feature(name, Metric("Dmean")) for name in asked if name not in beyond)
    lacking = {each.feature.structure: each for each in shortfalls(evaluator, means, dose) if each.share > _UNCOVERED}
    for name in (name for name in patient.targets if name in (*beyond, *lacking)):
        share = beyond.get(name) or lacking[name].share
        raise InputError(f"{share:.0%} of {name} lies beyond the clinical dose grid. Export the whole dose.")
    goals = []
    for name, metrics in (asked | {"Body": {_NEAR_MAXIMUM: True, Metric("Dmax"): True}}).items():
        for metric, upper in metrics.items():
            value = evaluator.measure(Feature(name, metric), dose)
            limit = math.floor(100 * (value + tolerance_gy)) if upper else math.ceil(100 * (value - tolerance_gy))
            if limit > 0 and not (name in beyond and metric.kind == "Dmean"):
                goals.append(Goal(Feature(name, metric), upper, limit / 100))
    return tuple(goals), [
        *(
            f"{share:.0%} of {name} lies beyond the clinical dose grid. Its mean dose there is too low to be a goal."
            for name, share in beyond.items()
        ),
        *(f"{each} Its goal is set by the first value." for each in lacking.values()),
    ]


def goals_to_type(plan: Plan) -> tuple[list[Goal], list[Goal]]:
    """For the clinic's own system: the values that the models' inputs have reached; and the coverage and hot spot."""
    margins: dict[Feature, float] = {}
    for result in plan.risks:
        for each in result.model.dose.values():
            margins[each.feature] = max(margins.get(each.feature, 0), result.at_a_step[1] if result.at_a_step else 0)
    reached = []
    for feature, margin in (each for each in margins.items() if each[0].metric.kind != "Volume"):
        value, upper = plan.metrics[feature.structure][str(feature.metric)], not is_target(feature.structure)
        reached.append(Goal.just_met(feature, upper, max(value - margin, 0) if upper else value + margin))
    goals = plan.case.protocol.goals
    held = {"Body", *(goal.feature.structure for goal in goals if not goal.caps_dose)} - {"GTV"}
    return reached, [goal for goal in goals if goal.feature.structure in {*held, *plan.case.patient.targets}]
