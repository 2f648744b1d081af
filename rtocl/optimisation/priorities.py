"""Soft goals in their order, and how far hard goals that conflict would have to give.

Each soft goal is approached as far as the hard goals and the earlier soft goals allow, and is then held at that level,
with a little slack. That is lexicographic optimisation, as in Breedveld et al. (Phys Med Biol 54, 2009).
"""

from dataclasses import replace

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl.optimisation.feature_constraint import constraint_for
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.rounds import FIRST_PENALTY, PENALTY_STEP
from rtocl.optimisation.solution import Solution
from rtocl.protocol.goals import Goal

_SLACK = 0.03
# Beyond this weight, a Gy more for a soft goal would spoil the targets' doses within what the hard goals allow.
_LARGEST_PENALTY = FIRST_PENALTY * PENALTY_STEP**2
_MOST_TRIED = 4


def solve_in_order(problem: Problem, start: Floats | None = None) -> Solution:
    """The best plan under the hard goals, then the soft goals, then the objective."""
    solution = problem.solve_first() if start is None else problem.solve(start=start)
    problem = problem.continuing(solution)
    for goal in problem.protocol.soft_goals if not solution.conflict else ():
        if (held := constraint_for(goal, problem.matrix, problem.evaluator)) is None:
            continue
        if not (held.met(solution.weights) or deadline.has_passed()):
            count, firm = (
                len(solution.goals),
                replace(solution, goals=(*solution.goals, *solution.soft_goals), soft_goals=()),
            )
            tightened = problem.solve([held], firm, limit_cap=_LARGEST_PENALTY)
            if not tightened.conflict:
                solution = replace(tightened, goals=tightened.goals[:count], soft_goals=tightened.goals[count:])
            if not held.met(solution.weights) and (reached := problem.as_reached(goal, solution.dose, _SLACK)):
                reached.adopt(held)
                held = reached
        solution = replace(solution, soft_goals=(*solution.soft_goals, held))
    return solution


def solve_like(problem: Problem, ideal: Solution, start: Floats) -> Solution:
    """Under a machine's limits. All soft goals aim at the ideal plan's levels at once, the first with most weight."""
    levels = [each for goal in problem.protocol.soft_goals if (each := problem.as_reached(goal, ideal.dose, _SLACK))]
    for each, factor in zip(levels, np.geomspace(1, 8, len(levels))[::-1], strict=True):
        each.relative_penalty *= factor * (1 if each.is_local else PENALTY_STEP)
    bare = replace(ideal, weights=start, goals=tuple(problem.goal_constraints()), soft_goals=())
    solution = problem.solve(levels, bare, limit_cap=_LARGEST_PENALTY)
    reached = (problem.as_reached(goal, solution.dose) for goal in problem.protocol.soft_goals)
    return replace(
        solution,
        soft_goals=tuple(each for each in reached if each),
        lower_bound=0.0,
        proofs=((0.0, np.zeros(0)),),
        multipliers=np.zeros(0),
    )


def reachable_values(problem: Problem, failed: Solution) -> dict[Goal, float]:
    """For each goal of a conflict, the value that it reaches if it alone gives way. Some may have none."""
    values, by_label = {}, {str(goal): goal for goal in problem.protocol.goals}
    if not all(each.exact for each in problem.goal_constraints() if each.label in failed.conflict):
        problem = problem.gradual()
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
            tightened = problem.solve(yielding, without, limit_cap=_LARGEST_PENALTY)
        goal, doses = by_label[label], [each.dose for each in (without, tightened) if not each.conflict]
        values[goal] = min((problem.evaluator.measure(goal.feature, dose) for dose in doses), key=goal.violation)
    return values
