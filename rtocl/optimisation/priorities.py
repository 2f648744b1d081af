"""Soft goals in their order, and how far hard goals that conflict would have to give.

Each soft goal is approached as far as the hard goals and the earlier soft goals allow, and is then held at that level,
with a little slack. That is lexicographic optimisation, as in Breedveld et al. (Phys Med Biol 54, 2009). The
order matters only from the first goal that is missed, so all are tried at once until then.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl.optimisation.constraints import Constraint
from rtocl.optimisation.feature_constraint import constraint_for
from rtocl.optimisation.penalties import FIRST_PENALTY, SOFT_GOAL_PENALTY
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution
from rtocl.protocol.goals import Goal

_SLACK = 0.03
_MOST_TRIED = 4


def solve_in_order(problem: Problem, start: Floats | None = None) -> Solution:
    """The best plan under the hard goals, then the soft goals, then the objective."""
    made = ((goal, constraint_for(goal, problem.matrix, problem.evaluator)) for goal in problem.protocol.soft_goals)
    pending = [(goal, constraint) for goal, constraint in made if constraint]
    if start is not None:
        return _in_order(problem, problem.solve(start=start), pending)
    if pending and not problem.is_exact:
        found = problem.solve([each for _, each in pending], limit_cap=SOFT_GOAL_PENALTY, are_soft_goals=True)
        if not found.conflict:
            pending = [(goal, each) for (goal, _), each in zip(pending, found.limits, strict=True)]
            return _in_order(problem, without_its_limits(found), pending, is_tried=True)
    solution = problem.solve_first()
    return _in_order(problem.continuing(solution), solution, pending)


def _in_order(
    problem: Problem, solution: Solution, pending: list[tuple[Goal, Constraint]], *, is_tried: bool = False
) -> Solution:
    """`is_tried` if the plan has approached all that are pending."""
    if solution.conflict:
        return solution
    is_finished = True
    while pending:
        (goal, first), *later = pending
        if not first.met(solution.weights) and not is_tried:
            solution, tried = _approach(problem, solution, [each for _, each in pending])
            pending, is_tried = [(own, each) for (own, _), each in zip(pending, tried, strict=True)], True
            is_finished = True
            continue
        if not first.met(solution.weights) and any(each.multipliers.any() for _, each in later):
            (solution, (first,)), is_tried = _approach(problem, solution, [first]), False
        if not first.met(solution.weights) and (reached := problem.as_reached(goal, solution.dose, _SLACK)):
            first, is_finished = first.with_level_of(reached), False
        solution, pending = replace(solution, soft_goals=(*solution.soft_goals, first)), later
    return solution if problem.is_exact or problem.is_rough or is_finished else finish(problem, solution)


def finish(problem: Problem, rough: Solution) -> Solution:
    """The best plan at the levels of the soft goals that a rough one has reached."""
    if rough.conflict:
        return rough
    if not (deadline.has_passed() or (finished := problem.solve(start=rough)).conflict):
        return finished
    return replace(rough, objective=problem.core.value(rough.weights), lower_bound=0.0, has_converged=False)


def without_its_limits(solution: Solution) -> Solution:
    """They are soft goals from now on. The lower bound is of the plans that miss none of them by more."""
    misses = np.array([max(each.miss(solution.weights), 0) for each in solution.limits])
    bound = max(own - float(multipliers @ misses) for own, multipliers in solution.proofs)
    none = np.zeros(0)
    return replace(solution, limits=(), multipliers=none, lower_bound=bound, proofs=((bound, none),), satisfied=True)


def _approach(
    problem: Problem, solution: Solution, wanted: Sequence[Constraint]
) -> tuple[Solution, Sequence[Constraint]]:
    """As far as the hard goals and the soft goals held so far allow."""
    if deadline.has_passed():
        return solution, wanted
    count, firm = len(solution.goals), replace(solution, goals=(*solution.goals, *solution.soft_goals), soft_goals=())
    found = problem.solve(wanted, firm, limit_cap=SOFT_GOAL_PENALTY, are_soft_goals=True)
    if found.conflict:
        return solution, wanted
    return replace(without_its_limits(found), goals=found.goals[:count], soft_goals=found.goals[count:]), found.limits


def solve_like(problem: Problem, ideal: Solution, start: Floats) -> Solution:
    """Under a machine's limits. All soft goals aim at the ideal plan's levels at once, the first with most weight."""
    levels = [each for goal in problem.protocol.soft_goals if (each := problem.as_reached(goal, ideal.dose, _SLACK))]
    for each, factor in zip(levels, np.geomspace(1, 8, len(levels))[::-1], strict=True):
        each.priority = factor
    bare = replace(ideal, weights=start, goals=tuple(problem.goal_constraints()), soft_goals=())
    solution = problem.solve(levels, bare, limit_cap=SOFT_GOAL_PENALTY, is_far=True)
    reached = (problem.as_reached(goal, solution.dose) for goal in problem.protocol.soft_goals)
    return replace(
        solution,
        soft_goals=tuple(each for each in reached if each),
        limits=(),
        lower_bound=0.0,
        proofs=((0.0, np.zeros(0)),),
        multipliers=np.zeros(0),
    )


def reachable_values(problem: Problem, failed: Solution) -> dict[Goal, float]:
    """For each goal of a conflict, the value that it reaches if it alone gives way. Some may have none."""
    values, by_label = {}, {str(goal): goal for goal in problem.protocol.goals}
    if not all(each.exact for each in problem.goal_constraints() if each.label in failed.conflict):
        problem = problem.smooth()
    for label in [label for label in failed.conflict if label in by_label][:_MOST_TRIED]:
        if deadline.has_passed():
            break
        progress.report("Finding how far each goal would have to give")
        others = tuple(each for each in problem.goal_constraints() if each.label != label)
        yielding = [each for each in problem.goal_constraints() if each.label == label]
        with progress.listening(lambda *_: None):
            without = problem.solve(start=replace(failed, goals=others, soft_goals=(), penalty=FIRST_PENALTY))
            if without.conflict:
                continue
            tightened = problem.solve(yielding, without, limit_cap=SOFT_GOAL_PENALTY)
        goal, doses = by_label[label], [each.dose for each in (without, tightened) if not each.conflict]
        values[goal] = min((problem.evaluator.measure(goal.feature, dose) for dose in doses), key=goal.violation)
    return values
