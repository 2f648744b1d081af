"""Planning on top of dose that is already given."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rtocl.errors import InfeasibleError, InputError
from rtocl.evaluation.completeness import check_complete, on_grid
from rtocl.evaluation.given import Delivered, Earlier, Given
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.treatment import NO_WHOLE_COURSE, Treatment
from rtocl.patient.acceptance import ask
from rtocl.patient.grid import Image
from rtocl.patient.names import ACCESSORIES, name_key, spelling
from rtocl.patient.target_names import read_target
from rtocl.planning.baseline import Baseline
from rtocl.planning.case import Case
from rtocl.planning.workspace import Workspace
from rtocl.protocol.expressions import names_in
from rtocl.protocol.goals import Goal
from rtocl.protocol.tailoring import hot_spot_under_errors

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

    organs = frozenset(map(name_key, filter(is_organ, patient.structures)))
    return with_own_hot_spot(replace(case, earlier=replace(earlier, organs=organs)))


def with_own_hot_spot(case: Case) -> Case:
    """The usual cap on the body under errors is of the new course, so no organ's goal on the sum may raise it."""
    protocol = case.protocol
    usual = hot_spot_under_errors(protocol, protocol.goals)
    own = hot_spot_under_errors(protocol, (goal for goal in protocol.goals if not counts_earlier(case, goal.feature)))
    goals = tuple(own if goal == usual else goal for goal in protocol.robustness)
    return replace(case, protocol=replace(protocol, robustness=goals))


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
    read, courses = [each for each in features if counts_earlier(case, each)], case.earlier.courses
    try:
        lacking = check_complete(workspace.evaluator, read, case.earlier.on(case.grid), case.patient.accepted)
    except InputError as error:
        raise InputError(f"Of the earlier course: {error}") from None
    assumed = [each.fractions for each in courses if each.is_assumed and any(f.metric.correction for f in read)]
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


def uneven_rest(plan: "Plan") -> list[str]:
    """Warnings if the remaining fractions, taken alone, would fail the review of a target against the given ones."""
    case, settings, warnings = plan.case, plan.case.protocol.review, []
    for name in case.protocol.targets if case.delivered and not plan.is_clinical else ():
        assert case.delivered
        each_gy, parts = case.protocol.dose_of(name) / case.protocol.fractions, []
        for percent, sign, allowed in ((98, -1, settings.coverage_percent), (2, 1, settings.hot_spot_percent)):
            feature = Feature(name, Metric("D", percent))
            before = plan.evaluator.measure(feature, case.delivered.dose) / case.delivered.fractions
            now = plan.evaluator.measure(feature, plan.remaining_dose) / case.remaining_fractions
            if sign * (now - before) > allowed / 100 * each_gy:
                parts.append(f"a D{percent} of {now:.2f} Gy ({before:.2f} so far)")
        if parts:
            warnings.append(
                f"Each remaining fraction gives {name} {' and '.join(parts)}. Only the sum keeps the goals, and only "
                "if the patient lies as before. A looser limit keeps the fractions more even."
            )
    return warnings


def with_given(plan: "Plan", treatment: Treatment) -> Treatment:
    """Another dose of a plan's remaining fractions, on top of all that the plan has as given."""
    case, fractions = plan.case, plan.case.protocol.fractions
    if not (case.delivered or case.earlier):
        raise InputError("That plan has no dose already given. Leave out --on-top-of.")
    if (treatment.fractions or case.remaining_fractions) != case.remaining_fractions:
        raise InputError(
            f"The dose is of {treatment.fractions} fractions, and that plan has {case.remaining_fractions} left. Give "
            "the dose of its dicom/RP.dcm."
        )
    warnings = [text for text in treatment.warnings if not (case.delivered and text.startswith(NO_WHOLE_COURSE))]
    if len({treatment.patient_id, case.patient.study.attributes.get("PatientID", "")} - {""}) > 1:
        finding = "The dose and that plan have different patient IDs."
        warnings.append(ask("patient", treatment.accepted, finding, "Use the files of one patient."))
    own, done = CourseDose.of(treatment.dose), case.delivered
    if done:
        per_fraction = done.dose.fraction_gy
        per_fraction = None if per_fraction is None else on_grid(Image(case.grid, per_fraction), own.grid)
        done = replace(done, dose=CourseDose(own.grid, on_grid(done.dose, own.grid), fraction_gy=per_fraction))
    given = Given(fractions, done, case.earlier, own if own.phases else None)
    whole = given.course(Image(own.grid, own.values + (done.dose.values if done else 0)))
    notes = (*treatment.notes, *counted(case))
    return replace(treatment, dose=whole, fractions=fractions, warnings=tuple(warnings), notes=notes, source=None)


def counted(case: Case) -> list[str]:
    """What a dose of this case holds beside its own beams'."""
    texts = [f"The dose includes {case.delivered.fractions} fractions that are given."] if case.delivered else []
    return texts + (["The organs' doses include an earlier course."] if case.earlier else [])
