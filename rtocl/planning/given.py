"""Planning on top of dose that is already given."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rtocl.errors import InfeasibleError, InputError
from rtocl.evaluation.completeness import check_complete, on_grid
from rtocl.evaluation.given import Delivered, Earlier
from rtocl.evaluation.metrics import Feature
from rtocl.evaluation.phases import CourseDose
from rtocl.patient.acceptance import ask
from rtocl.patient.grid import Image
from rtocl.patient.names import ACCESSORIES, name_key, spelling
from rtocl.patient.target_names import read_target
from rtocl.planning.baseline import Baseline
from rtocl.planning.case import Case
from rtocl.planning.workspace import Workspace
from rtocl.protocol.expressions import names_in
from rtocl.protocol.goals import Goal

if TYPE_CHECKING:
    from rtocl.planning.plan import Plan


def after(case: Case, earlier: Earlier | None) -> Case:
    """The case on top of earlier courses. They count in all but the targets, the body, and what is made of those."""
    if earlier is None:
        return case
    patient, protocol = case.patient, case.protocol
    aimed = [*patient.targets, *patient.likely_targets, *protocol.targets, "Body", ACCESSORIES]
    shapes = {id(patient.structures[name]) for name in aimed if name in patient.structures}

    def is_organ(name: str) -> bool:
        if name in patient.structures and id(patient.structures[name]) in shapes:
            return False
        if expression := protocol.derived.get(spelling(name, protocol.derived) or ""):
            names = names_in(expression)
            return any(is_organ(each) for each in (names if "&" in expression else names[:1]) if each != name)
        return not read_target(name)

    return replace(
        case, earlier=replace(earlier, organs=frozenset(map(name_key, filter(is_organ, patient.structures))))
    )


def counts_earlier(case: Case, feature: Feature) -> bool:
    return bool(case.earlier and name_key(feature.structure) in case.earlier.organs and not feature.metric.is_around)


def broken_by_earlier(workspace: Workspace, goals: Iterable[Goal]) -> dict[Goal, float]:
    """The goals that the earlier dose breaks by itself, with its values."""
    case = workspace.case
    if not case.earlier:
        return {}
    capping = (goal for goal in goals if goal.caps_dose and counts_earlier(case, goal.feature))
    values = {goal: workspace.evaluator.measure(goal.feature, case.earlier.on(case.grid)) for goal in capping}
    return {goal: value for goal, value in values.items() if goal.violation(value) > 0}


def describe_broken(broken: dict[Goal, float]) -> str:
    listed = "; ".join(f"{goal} (it gives {value:.2f})" for goal, value in broken.items())
    return f"The earlier dose alone breaks {'this goal' if len(broken) == 1 else 'these goals'}: {listed}."


def check_earlier(workspace: Workspace, features: Iterable[Feature]) -> list[str]:
    """Refuse earlier courses that leave no plan, or that lack dose in these features. The result is the warnings."""
    case = workspace.case
    if not case.earlier:
        return []
    if broken := broken_by_earlier(workspace, case.protocol.goals):
        remedy = "So no plan can meet it. Give a protocol whose organs' goals are for the sum of the courses."
        raise InfeasibleError(f"{describe_broken(broken)} {remedy}", proven=True, goals=tuple(map(str, broken)))
    counted, courses = [each for each in features if counts_earlier(case, each)], case.earlier.courses
    try:
        lacking = check_complete(workspace.evaluator, counted, case.earlier.on(case.grid), case.patient.accepted)
    except InputError as error:
        raise InputError(f"Of the earlier course: {error}") from None
    assumed = [each.fractions for each in courses if each.is_assumed and any(f.metric.correction for f in counted)]
    return [
        *case.earlier.warnings,
        *(f"Of the earlier course: {text}" for text in lacking),
        *(
            f"The earlier course's files give no number of fractions. For its corrected dose, {count} of about 2 Gy "
            "are assumed. Give --prior-fractions N."
            for count in assumed
        ),
    ]


def _with_case(plan: "Plan", case: Case) -> "Plan":
    workspace = Workspace(case)
    workspace.evaluator = plan.evaluator
    changed = replace(plan, case=case, workspace=workspace)
    return replace(changed, robust_goals=workspace.robust_results(plan.variables))


def with_earlier(plan: "Plan", earlier: Earlier) -> "Plan":
    """The same beams on top of earlier courses. Goals that were taken from a clinical dose rise by what those add."""
    if own := plan.case.earlier:
        pairs = zip(own.courses, earlier.courses, strict=False)
        if len(own.courses) == len(earlier.courses) and all(
            a.fractions == b.fractions and np.array_equal(a.dose.values, b.dose.values) for a, b in pairs
        ):
            return plan
        raise InputError("The plan already counts an earlier course. Plan again from DICOM, with a --prior for each.")
    case, baseline, warnings = after(plan.case, earlier), plan.baseline, []
    earlier = case.earlier or earlier
    if clinical := plan.clinical:
        if any(np.array_equal(each.dose.values, clinical.dose.values) for each in earlier.courses):
            finding = "The earlier dose is the very dose that is adapted, which would count twice."
            warnings.append(ask("parts", case.patient.accepted, finding, "Give the earlier course's own with --prior."))
        baseline = replace(clinical, dose=earlier.added_to(clinical.dose, case.protocol.fractions))

        def raised(goal: Goal) -> Goal:
            before, now = (plan.evaluator.measure(goal.feature, each.dose) for each in (clinical, baseline or clinical))
            return replace(goal, limit=round(goal.limit + now - before, 2))

        goals = tuple(raised(goal) if counts_earlier(case, goal.feature) else goal for goal in case.protocol.goals)
        case = replace(case, protocol=replace(case.protocol, goals=goals))
        baseline = baseline if case.is_anchored else replace(baseline, replan=None)
    elif baseline:
        baseline = replace(baseline, dose=earlier.added_to(baseline.dose, case.protocol.fractions))
    plan = replace(_with_case(plan, case), baseline=baseline, ideal_metrics=None)
    judged = clinical.protocol_goals if clinical else (*case.protocol.goals, *case.protocol.soft_goals)
    warnings += check_earlier(plan.workspace, [goal.feature for goal in judged])
    return replace(plan, warnings=(*plan.warnings, *warnings), baseline_warnings=(*plan.baseline_warnings, *warnings))


def with_delivered(plan: "Plan", fractions: int) -> "Plan":
    """The same plan, of whose course so many fractions are given as it has them."""
    case, dose = plan.case, CourseDose.of(plan.dose)
    before, count = case.protocol.fractions - case.remaining_fractions, case.protocol.fractions
    if fractions == before:
        return plan
    if fractions != int(fractions) or not before < fractions < count:
        given = f", of which the plan has {before} as given" if before else ""
        raise InputError(
            f"--delivered {fractions} is not usable: the course has {count} fraction(s){given}. Give how many of all "
            "of them are over, and leave at least one."
        )
    if plan.clinical and (phases := CourseDose.of(plan.clinical.dose).describe_phases()):
        raise InputError(
            f"The course has {phases}, so it is unknown which of them are given. Adapt the current phase with "
            "--rtdose NUMBER, and give the finished ones with --prior."
        )
    old = case.delivered.dose if case.delivered else CourseDose(case.grid, np.zeros(case.grid.shape))
    each_gy = (on_grid(dose, case.grid) - old.values).clip(0) / case.remaining_fractions
    values = old.values + (fractions - before) * each_gy
    effects = old.effects(max(before, 1)) + (fractions - before) * each_gy**2
    done = CourseDose(case.grid, values, fraction_gy=effects / np.maximum(values, 1e-9) if before else None)
    changed = _with_case(plan, replace(case, delivered=Delivered(int(fractions), done)))
    if plan.clinical:
        return changed if case.is_anchored else replace(changed, baseline=replace(plan.clinical, replan=None))
    # What was planned before the given fractions can no longer be had. So the course as it runs is the baseline.
    running = Baseline(dose=changed.dose, beams=plan.beams, replan=plan.variables)
    return replace(changed, baseline=running) if plan.baseline else changed


def given_alone(workspace: Workspace) -> Image | None:
    """The dose if no further fraction were delivered."""
    case = workspace.case
    if not (case.delivered or case.earlier):
        return None
    return workspace.as_course(case.delivered.dose.values if case.delivered else np.zeros(case.grid.shape))
