"""Making the baseline plan of a protocol."""

import time
from dataclasses import replace

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl.dose.engine import Engine
from rtocl.dose.matrix import Given
from rtocl.dose.overrides import with_overrides
from rtocl.dose.regions import choose_angles
from rtocl.errors import InfeasibleError, InputError
from rtocl.evaluation.given import Earlier
from rtocl.optimisation.solution import relative_gap
from rtocl.patient.patient import Patient
from rtocl.planning.beam_search import search_beams
from rtocl.planning.case import Case
from rtocl.planning.given import after, check_earlier
from rtocl.planning.plan import Plan
from rtocl.planning.solving import solve_case
from rtocl.planning.workspace import Workspace
from rtocl.protocol.checks import check_goals_fit
from rtocl.protocol.prescription import Prescription
from rtocl.protocol.protocol import Protocol
from rtocl.protocol.tailoring import tailor
from rtocl.techniques.choice import DoseSource, kind_of, make_technique

# Of a time limit, the search for beams gets this share.
_SEARCH_SHARE = 0.4
_CUT_SHORT = "The time limit ended the search for beams. These are the best angles found by then."


def make_plan(
    patient: Patient,
    protocol: Protocol,
    source: DoseSource,
    solver: str = "native",
    robust: bool = False,
    *,
    prescription: Prescription | None = None,
    fractions: int | None = None,
    time_limit_s: float | None = None,
    beams: int | None = None,
    earlier: Earlier | None = None,
) -> Plan:
    """Fit the protocol to the patient, compute the deposition matrix, and optimise on it.

    With a number of `beams` to search for, each of the search's choices is planned in full, and the best is kept.
    """
    kind_of(source, protocol).check(solver, robust=robust)
    deadline.check(time_limit_s)
    started, is_default = time.perf_counter(), not protocol.terms
    protocol, patient, warnings = tailor(protocol, patient, prescription, fractions)
    progress.remark(protocol.describe())
    for warning in check_goals_fit(protocol):  # now, since such goals can take minutes to solve
        progress.remark(f"Warning: {warning}")
    with deadline.within(time_limit_s if beams else None):
        choices = [protocol.beams.gantry_deg]
        if beams is not None and isinstance(source, Engine):
            patient = with_overrides(patient, source.calibration)
            with deadline.share(_SEARCH_SHARE):
                choices = search_beams(patient, protocol, source, beams)
                warnings += [_CUT_SHORT] if deadline.has_passed() else []
        plans, refusals = list[Plan](), list[InfeasibleError]()
        for angles in choices:
            if deadline.has_passed():
                refusals.append(deadline.ran_out("any plan met the goals"))
                break
            own = replace(protocol, beams=replace(protocol.beams, gantry_deg=angles))
            try:
                plans.append(_solved(patient, own, source, solver, robust, time_limit_s, is_default, earlier))
            except InfeasibleError as error:
                refusals.append(error)
            else:  # the next choice has the same objective, so that the two can be compared
                protocol, is_default = replace(protocol, terms=plans[-1].case.protocol.terms), False
    if not plans:
        raise refusals[0]
    best = min(plans, key=_rank)
    seconds = {**best.seconds, "optimise": time.perf_counter() - started - best.seconds["dose"]}
    return replace(best, seconds=seconds, warnings=(*best.case.patient.warnings, *warnings, *best.warnings))


def _rank(plan: Plan) -> tuple[list[bool], float]:
    return [not goal.met for goal in plan.soft_goals], plan.objective


def _solved(
    patient: Patient,
    protocol: Protocol,
    source: DoseSource,
    solver: str,
    robust: bool,
    time_limit_s: float | None,
    is_default: bool,
    earlier: Earlier | None,
) -> Plan:
    started = time.perf_counter()
    case, avoided = make_case(patient, protocol, source, robust)
    workspace = Workspace(after(case, earlier))
    avoided += check_earlier(workspace, [goal.feature for goal in (*protocol.goals, *protocol.soft_goals)])
    if not isinstance(source, Engine):
        _check_reaches(workspace)
    workspace.for_robust_goals()  # so that these count as dose, and not against the time limit
    computed = time.perf_counter()
    if deadline.has_passed():  # that of a search for beams
        raise deadline.ran_out("any plan met the goals")
    with deadline.within(time_limit_s):
        workspace, solution, ideal = solve_case(workspace, solver, fits_weights=is_default)
        warnings = (*solution.warnings, *avoided)
    plan = Plan(
        case=workspace.case,
        workspace=workspace,
        variables=solution.weights,
        objective=solution.objective,
        gap=relative_gap(solution.objective, solution.lower_bound),
        solver=solver,
        seconds={"read": patient.read_seconds, "dose": computed - started, "optimise": time.perf_counter() - computed},
        warnings=warnings,
        robust_goals=workspace.robust_results(solution.weights),
    )
    return replace(plan, ideal_metrics=plan.measure(ideal.dose) if ideal else None)


def make_case(
    patient: Patient, protocol: Protocol, source: DoseSource, robust: bool, given: Given = ()
) -> tuple[Case, list[str]]:
    """With warnings about the beams."""
    if not isinstance(source, Engine):
        technique = make_technique(source, patient, protocol)
        beams = replace(protocol.beams, grid_mm=technique.linear.grid.spacing_mm[0])
        return Case(patient, replace(protocol, beams=beams), technique, robust), []
    patient = with_overrides(patient, source.calibration)
    angles, avoided = choose_angles(patient, protocol.beams, source)
    aimed = replace(protocol, beams=replace(protocol.beams, gantry_deg=angles))
    return Case(patient, protocol, make_technique(source, patient, aimed, given), robust), avoided


def _check_reaches(workspace: Workspace) -> None:
    """Refuse a user's matrix that cannot be of this patient."""
    for name in workspace.case.protocol.structures:
        if name != "Body" and (share := workspace.evaluator.sampler(name).uncovered) > 0.01:
            raise InputError(f"{share:.0%} of {name} lies outside the matrix's grid. Give a grid that covers it.")
    open_beams = workspace.matrix.dose(np.ones(workspace.matrix.variables))
    for name in workspace.case.protocol.targets:
        if workspace.evaluator.dvh(name, open_beams).dose_at(0.9) <= 0:
            raise InputError(f"The matrix gives part of {name} no dose. Its rows must run in the order [z, y, x].")
