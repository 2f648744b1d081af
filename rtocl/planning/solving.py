"""Solving a case: first without a machine's limits, and from there with them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl.errors import InfeasibleError
from rtocl.optimisation.priorities import finish, reachable_values, solve_in_order, solve_like
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution
from rtocl.optimisation.sparing import with_fitted_weights
from rtocl.planning.baseline import Baseline, ClinicalBaseline
from rtocl.planning.workspace import Workspace
from rtocl.protocol.goals import Goal

# Of a time limit, the ideal plan gets this share. The search within a machine's limits is the longer one.
_IDEAL_SHARE = 0.4


class Solved(NamedTuple):
    """`workspace` has the objective as it was solved. Under a machine's limits, `ideal` is the plan without them."""

    workspace: Workspace
    solution: Solution
    ideal: Solution | None = None


def solve_case(
    workspace: Workspace, solver: str, clinical: ClinicalBaseline | None = None, *, fits_weights: bool = False
) -> Solved:
    """A plan that meets the hard goals.

    Args:
        clinical: The dose that the case mimics.
        fits_weights: Whether the objective is the default one, whose organs' weights are fitted to the patient.
    """
    technique = workspace.case.technique
    if (unlimited := technique.ideal()) is None:
        solution, problem = _solve_ideal(workspace, solver, clinical, fits_weights)
        _check(solution, problem, clinical)
        return Solved(workspace.with_terms_of(problem, solver), solution)
    with deadline.share(_IDEAL_SHARE):
        ideal, problem = _solve_ideal(workspace.with_technique(unlimited), solver, clinical, fits_weights)
        if not deadline.has_passed() or np.isinf(ideal.lower_bound):  # an unfinished one still serves as a start
            _check(ideal, problem, clinical)
        is_finished = not deadline.has_passed()
    if deadline.has_passed():
        raise deadline.ran_out("any plan met the goals")
    workspace, beams = workspace.with_terms_of(problem), unlimited.beams(ideal.weights)
    ideal = replace(ideal, goals=(), soft_goals=())
    unlimited, problem = None, workspace.problem()  # its matrix can go
    solution = solve_like(problem, ideal, technique.start_from(beams))
    if solution.conflict and is_finished and not deadline.has_passed() and not clinical:
        raise InfeasibleError(
            "Within the machine's limits, the search found no plan that meets these goals: "
            f"{_misses(solution, problem)}. The ideal plan meets them, and this is not proven. {technique.remedy}",
            goals=solution.conflict,
        )
    if solution.conflict and not is_finished:
        raise deadline.ran_out("any plan met the goals")
    _check(solution, problem, clinical)
    if not is_finished:  # it is no measure of what the machine's limits cost
        return Solved(workspace, replace(solution, has_converged=False))
    bound = ideal.lower_bound if technique.is_within_ideal else solution.lower_bound
    return Solved(workspace, replace(solution, lower_bound=bound), ideal)


def _solve_ideal(
    workspace: Workspace, solver: str, clinical: ClinicalBaseline | None, fits_weights: bool
) -> tuple[Solution, Problem]:
    problem = workspace.problem(solver)
    if fits_weights and any(term.kind == "mean" for term in problem.protocol.terms):
        problem, rough = with_fitted_weights(problem)
        if deadline.has_passed() or not problem.is_exact:
            return finish(problem, rough), problem
    start = workspace.case.technique.start_from(clinical.beams) if clinical and clinical.beams else None
    return solve_in_order(problem, start), problem


def without_limits(workspace: Workspace, baseline: Baseline, problem: Problem) -> Solution:
    """What a search under risk limits starts from."""
    clinical = baseline if isinstance(baseline, ClinicalBaseline) else None
    if baseline.replan is None:
        if workspace.replan is None:
            workspace.replan = solve_case(workspace, "native", clinical).solution
        if problem.is_exact:
            return workspace.replan
        # From its weights alone, as from a saved plan, so that the search takes the same path.
        made, solution = workspace.replan, problem.as_it_is(workspace.replan.weights)
        return replace(solution, lower_bound=made.lower_bound, proofs=made.proofs, has_converged=made.has_converged)
    if clinical and not problem.is_exact and not (solution := problem.as_it_is(baseline.replan)).conflict:
        return solution
    solution = problem.solve(start=baseline.replan)
    if solution.conflict and deadline.has_passed():
        solution = problem.as_it_is(baseline.replan)
    check_goals(solution, problem)
    return solution


def _misses(solution: Solution, problem: Problem) -> str:
    goals = problem.protocol.goals
    misses = {goal: goal.violation(problem.evaluator.measure(goal.feature, solution.dose)) for goal in goals}
    listed = (f"{goal}, missed by {miss:.2f}" for goal, miss in misses.items() if miss > 0)
    return "; ".join(listed) or "; ".join(solution.conflict)


def _check(solution: Solution, problem: Problem, clinical: ClinicalBaseline | None) -> None:
    if solution.conflict and clinical:
        if deadline.has_passed():
            raise deadline.ran_out("the clinical dose was planned again")
        raise InfeasibleError(
            f"With these beams, no plan was found that is within {clinical.tolerance_gy:g} Gy of the clinical dose in "
            f"every goal: {_misses(solution, problem)}. Give a larger --tolerance, a finer --grid, or other beams with "
            "--gantry.",
            goals=solution.conflict,
        )
    check_goals(solution, problem)


def check_goals(solution: Solution, problem: Problem) -> None:
    if not solution.conflict:
        return
    proven = bool(np.isinf(solution.lower_bound))
    if deadline.has_passed() and not proven:
        raise deadline.ran_out("any plan met the goals")
    lines = [
        f"No plan meets these goals of the protocol '{problem.protocol.name}' together: "
        f"{'; '.join(solution.conflict)}. "
        + ("This is proven for these beams." if proven else "The search gave up; this is not proven.")
    ]
    progress.remark(f"These goals conflict: {'; '.join(solution.conflict)}.")
    if reached := reachable_values(problem, solution):
        lines.append("There is a plan if any one of them gives way this far:")
    for goal, value in reached.items():
        safe = Goal.just_met(goal.feature, goal.upper, value).limit
        miss = f"{abs(safe - goal.limit):.2f} {goal.feature.metric.unit}".rstrip()
        lines.append(f"  {replace(goal, limit=safe)}, which is {miss} off")
    lines.append("Loosen a goal, make it a soft goal, or choose other angles with --gantry.")
    raise InfeasibleError("\n".join(lines), proven=proven, goals=solution.conflict)
