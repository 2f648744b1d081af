"""The organs' weights in the default objective, fitted to the patient.

A weight that spares one patient's rectum costs another's target too much. So a first plan has hardly any weight on the
organs. It shows each target's D98, how near each organ comes to its goals, and the multiplier of each goal on a mean
dose. An organ goes beyond such a goal only at a weight above that multiplier. The weights then rise towards those
values, as far as every target keeps its D98 and D99.9.
"""

import numpy as np

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.optimisation.penalties import SOFT_GOAL_PENALTY
from rtocl.optimisation.priorities import solve_in_order
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution

# Of an organ's full weight: in the first plan, and for an organ that is far from its goals.
_FIRST_SHARE, _FAR_SHARE = 0.05, 0.15
# A weight grows with this power of the organ's value over its goal, as the risk of a complication does.
_STEEPNESS = 4
# So many times a goal's multiplier is added to its organ's weight.
_BEYOND = 1.5
# A target's D98 may fall by this share of its prescription, which is 0.9 Gy of 70, and in any case to that share.
_LOSS, _ENOUGH = 0.013, 0.96
# The same for its D99.9.
_COLD_LOSS, _COLD_ENOUGH = 0.05, 0.88
_MOST_TRIALS = 3


def with_fitted_weights(problem: Problem) -> tuple[Problem, Solution]:
    """The problem with those weights, and a rough plan of it. If that has a conflict, the problem is unchanged."""
    protocol, evaluator = problem.protocol, problem.evaluator
    full = {term.structure: term.weight for term in protocol.terms if term.kind == "mean"}

    def weighted(weights: Floats) -> Problem:
        return problem.with_means({name: max(round(float(w), 4), 1e-4) for name, w in zip(full, weights, strict=True)})

    def coverage(solution: Solution) -> Floats:
        features = (Feature(name, Metric("D", share)) for share in (98, 99.9) for name in protocol.targets)
        return np.array([evaluator.measure(feature, solution.dose) for feature in features])

    kept = _FIRST_SHARE * (wanted := np.array([*full.values()]))
    if (solution := solve_in_order(weighted(kept).rough())).conflict:
        return problem, solution
    doses = np.array([*protocol.targets.values()])
    floors = np.minimum(
        coverage(solution) - np.r_[_LOSS * doses, _COLD_LOSS * doses], np.r_[_ENOUGH * doses, _COLD_ENOUGH * doses]
    )
    most = SOFT_GOAL_PENALTY * problem.core.objective.unit
    wanted *= (
        _FAR_SHARE + (1 - _FAR_SHARE) * np.array([_nearness(problem, solution, name) for name in full]) ** _STEEPNESS
    )
    for _ in range(_MOST_TRIALS):
        multipliers = np.array([_multiplier(problem, solution, name) for name in full])
        # A goal that costs as much as a soft goal may has no room beyond it.
        wanted = wanted + _BEYOND * multipliers * (kept + multipliers < most)
        if deadline.has_passed() or np.all(wanted <= 1.1 * kept):
            break
        if (trial := weighted(wanted).rough().solve(start=solution)).conflict:
            break
        before, after = coverage(solution), coverage(trial)
        if np.any(after < floors):
            share = np.min(((before - floors) / np.maximum(before - after, 1e-9))[after < floors])
            return weighted(kept + share * (wanted - kept)), trial if share > 0.5 else solution
        kept, solution = wanted, trial
    return weighted(kept), solution


def _nearness(problem: Problem, solution: Solution, organ: str) -> float:
    """From 0 to 1. A goal on a maximum says little of the mean dose."""
    protocol = problem.protocol
    shares = [
        problem.evaluator.measure(goal.feature, solution.dose) / goal.limit
        for goal in (*protocol.goals, *protocol.soft_goals)
        if goal.feature.structure == organ and goal.upper and goal.caps_dose and goal.limit and not goal.is_near_maximum
    ]
    return min(max(shares, default=0.0), 1.0)


def _multiplier(problem: Problem, solution: Solution, organ: str) -> float:
    """Of the goals on its mean dose that the plan meets. One that is missed has had all the weight that it may."""
    mean = Feature(organ, Metric("Dmean"))
    value, goals = (
        problem.evaluator.measure(mean, solution.dose),
        (*problem.protocol.goals, *problem.protocol.soft_goals),
    )
    own = [goal for goal in goals if goal.feature == mean and goal.upper]
    if any(goal.violation(value) > 0 for goal in own):
        return 0.0
    labels = set(map(str, own))
    return sum(
        float(each.multipliers.sum()) for each in (*solution.goals, *solution.soft_goals) if each.label in labels
    )
