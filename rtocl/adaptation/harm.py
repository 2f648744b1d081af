"""Meeting risk limits without harm. The priorities are the hard goals, the limits, and then the review's checks.

A plan whose review finds no dose worse is the answer. Otherwise the search runs again with the checks as hard goals. If
the limits are then out of reach, they become the goals and the checks give way:

    minimise f(d) + c sum(Gy by which each check is missed)   subject to   the goals and the limits

c is at least the largest multiplier of a check at the lowest risk without harm. So the penalty is exact up to there
(Nocedal and Wright, Numerical Optimization, theorem 17.3), and the objective goes on rising as the limit falls.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl.adaptation.adapter import Adapter, usable
from rtocl.adaptation.decomposition.conditions import Conditions, Verdict
from rtocl.adaptation.decomposition.explorer import KnownPlan
from rtocl.adaptation.decomposition.search import Outcome, Search
from rtocl.optimisation.constraints import Constraint
from rtocl.optimisation.feature_constraint import constraint_for
from rtocl.optimisation.multipliers import Descent
from rtocl.optimisation.penalties import LIMIT_PENALTY, PENALTY_STEP, SOFT_GOAL_PENALTY
from rtocl.optimisation.priorities import without_its_limits
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution
from rtocl.patient.grid import Image
from rtocl.planning.checks import Check
from rtocl.protocol.goals import Goal
from rtocl.risk.applied import Applied
from rtocl.risk.requests import Request, wants_lowest

_HALVINGS = 9


@dataclass(frozen=True, eq=False)
class Answer:
    """`without_harm` has, for each limit that stands in the way of a harmless plan, the best value of such a plan."""

    outcome: Outcome
    solver: str
    without_harm: Mapping[Applied, float] = field(default_factory=dict)


class HarmAvoider:
    """For the plans of one adapter. If it `is_strict`, a plan that does harm is no answer."""

    def __init__(self, adapter: Adapter, *, is_strict: bool = False) -> None:
        self._adapter, self._workspace, self.is_strict = adapter, adapter.plan.workspace, is_strict
        self._avoids = is_strict or adapter.plan.case.protocol.review.avoid_harm
        self._with_harm: list[KnownPlan] = []

    def conditions(self, requests: Sequence[Request], context: Mapping[str, Any]) -> tuple[Conditions, list[str]]:
        """As the adapter's. If no harm is allowed, the lowest risk is that without harm."""
        if not (self.is_strict and any(map(wants_lowest, requests))):
            return self._adapter.conditions(requests, context)
        return self._adapter.conditions(requests, context, self._lowest_values)

    def _lowest_values(self, conditions: Conditions, wanted: Sequence[Applied]) -> tuple[float, ...]:
        self._adapter.check_replanning()
        nearest = self.guarded.lowest(conditions, wanted) if self.guarded else None
        return (self.nearest(conditions, nearest) or conditions.settle(self._adapter.space.baseline)).values

    def stays(self, conditions: Conditions) -> bool:
        return self._adapter.stays(conditions) and not (self.is_strict and self._adapter.plan.does_harm)

    def allows(self, answer: Answer) -> bool:
        return not (self.is_strict and self.worse(answer.outcome.found.solution.dose))

    def worse(self, dose: Image) -> dict[Check, float]:
        return self._workspace.checks(self._adapter.plan.original).worse(dose)

    @cached_property
    def _problem(self) -> Problem:
        """An exact solver would need thousands of rows for the dose-volume checks."""
        return self._workspace.problem().smooth()

    @cached_property
    def _constraints(self) -> dict[Goal, Constraint]:
        problem, goals = self._problem, self._workspace.checks(self._adapter.plan.original).goals
        made = ((goal, constraint_for(goal, problem.matrix, problem.evaluator)) for goal in goals)
        return {goal: constraint for goal, constraint in made if constraint}

    @cached_property
    def start(self) -> Solution:
        """The plan without limits, as near to harmless as it comes. That of a clinical dose may miss some checks."""
        start, wanted = self._adapter.explorer.start, list(map(copy.copy, self._constraints.values()))
        if all(each.met(start.weights) for each in wanted):
            return replace(start, goals=(*start.goals, *wanted))
        progress.report("Planning without harm")
        found = self._problem.solve(wanted, start, limit_cap=LIMIT_PENALTY, are_soft_goals=True)
        if found.conflict:
            return start
        held = [
            each if each.met(found.weights) else self._problem.as_reached(goal, found.dose)
            for goal, each in zip(self._constraints, found.limits, strict=True)
        ]
        objective, goals = self._problem.core.value(found.weights), (*found.goals, *filter(None, held))
        return replace(without_its_limits(found), goals=goals, objective=objective + found.charge)

    @cached_property
    def guarded(self) -> Adapter | None:
        """The adapter whose goals include the checks. None if even the plan without limits does harm."""
        return None if self.worse(self.start.dose) else self._adapter.within(self._problem, self.start)

    def from_harmless_start(self, conditions: Conditions, *, is_lowest: bool) -> Answer | None:
        """A clinic's own plan keeps every check, which costs nothing until it binds. That spares a plain search."""
        if is_lowest or not (self._avoids and self._workspace.case.is_anchored and self.guarded):
            return None
        found = Search(self.guarded.explorer, conditions).run()
        return Answer(found, "native") if found.verdict.met and not self.worse(found.found.solution.dose) else None

    def answer(self, conditions: Conditions, plain: Outcome, solver: str, *, is_lowest: bool = False) -> Answer:
        """From a solver's best plan within the limits. `is_lowest` if those are as low as they can be."""
        if not self._avoids or deadline.has_passed() or not self.worse(plain.found.solution.dose):
            return Answer(plain, solver)
        harmless = self.harmless(conditions, is_lowest=is_lowest)
        if harmless and harmless.verdict.met:
            return Answer(replace(harmless, lower_bound=max(harmless.lower_bound, plain.lower_bound)), "native")
        least = self._least_harm(conditions, plain, harmless)
        solver = solver if least.found.solution.weights is plain.found.solution.weights else "native"
        is_known = bool(self.worse(least.found.solution.dose)) and not deadline.has_passed()
        return Answer(least, solver, self.without_harm(conditions, harmless) if is_known else {})

    def harmless(self, conditions: Conditions, *, is_lowest: bool = False) -> Outcome | None:
        """The best plan within the limits and the checks. If there is none, the harmless plan of the lowest risk."""
        is_too_late = deadline.has_passed() and "guarded" not in vars(self)  # a search that has begun has a plan
        if is_too_late or (guarded := self.guarded) is None:
            return None
        progress.report("Planning without harm")
        if is_lowest:
            guarded.lowest(conditions, conditions.applied)
        outcome = guarded.known_to_fail(conditions) or guarded.search(conditions)
        return None if self.worse(outcome.found.solution.dose) else outcome

    def nearest(self, conditions: Conditions, harmless: Outcome | None) -> Verdict | None:
        """A clinic's dose does no harm either, and may have a lower risk than any plan of ours."""
        verdicts = [harmless.verdict] if harmless else []
        verdicts += [conditions.settle(self._adapter.space.baseline)] if self._adapter.plan.clinical else []
        return min(verdicts, key=lambda each: sum(np.maximum(each.excess, 0)), default=None)

    def without_harm(self, conditions: Conditions, harmless: Outcome | None) -> dict[Applied, float]:
        """For each limit that the harmless plan misses, its value."""
        if (verdict := self.nearest(conditions, harmless)) is None:
            return {}
        each = zip(conditions.applied, verdict.values, verdict.excess, strict=True)
        return {applied: usable(applied, value) for applied, value, excess in each if excess > 0}

    def best_known(self, conditions: Conditions, answer: Answer) -> Answer:
        """Of the plans that all limits have led to, so that a looser limit never has a worse one."""
        if "guarded" not in vars(self) or not answer.outcome.verdict.met:  # the first, if no plan has done harm
            return answer
        bound = answer.outcome.lower_bound
        known = [Outcome(each, conditions.settle(each.point), bound) for each in self._with_harm]
        if not (does_harm := bool(self.worse(answer.outcome.found.solution.dose))):
            known = []
        if self.guarded:
            best = Search(self.guarded.explorer, conditions).best(bound)
            if best.verdict.met and does_harm:
                return Answer(best, "native")
            known.append(best)
        best = min([answer.outcome, *(each for each in known if each.verdict.met)], key=lambda each: each.objective)
        return replace(answer, outcome=best)

    def _least_harm(self, conditions: Conditions, plain: Outcome, harmless: Outcome | None) -> Outcome:
        """The plain plan, unless a better one is found."""
        space, solution, weight = self._adapter.space, plain.found.solution, self._weight(harmless)
        found = [KnownPlan(self._charged(solution, weight), plain.found.point)]
        region = conditions.region(plain.found.point)
        floors = space.floors(region)
        for attempt in [region[~floors], region] if floors.any() else [region]:
            if deadline.has_passed():
                break
            progress.report("Looking for the least harm")
            limits = self._adapter.explorer.limits(attempt)
            wanted = list(map(copy.copy, self._constraints.values()))
            start = self._problem.holding(limits, solution)
            trial = self._problem.solve(wanted, start, limit_cap=weight, are_soft_goals=True, is_final=True)
            if not trial.conflict and conditions.settle(point := space.measure(trial.weights)).met:
                found.append(KnownPlan(self._charged(trial, weight), point))
                break
        if harmless and isinstance(solver := self._problem.solver, Descent) and solver.is_convex:
            found += self._eased(conditions, found[-1].solution, harmless.found.solution, weight)
        outcomes = (Outcome(each, conditions.settle(each.point), plain.lower_bound) for each in found)
        best = min(outcomes, key=lambda each: each.objective)
        self._with_harm.append(best.found)
        return best

    def _eased(self, conditions: Conditions, own: Solution, harmless: Solution, weight: float) -> list[KnownPlan]:
        """A search may end further within the limits than it need be. Mixing in a harmless plan takes that back."""
        space, low, high = self._adapter.space, 0.0, 1.0

        def mixed(share: float) -> Floats:
            return (1 - share) * own.weights + share * harmless.weights

        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if conditions.settle(space.measure(mixed(middle))).met else (low, middle)
        if not low or (found := self._problem.as_it_is(mixed(low))).conflict:
            return []
        of_soft_goals = own.charge - self._charge(own.weights, weight)
        found = replace(found, objective=found.objective + of_soft_goals, charge=of_soft_goals)
        return [KnownPlan(self._charged(found, weight), space.measure(found.weights))]

    def _weight(self, harmless: Outcome | None) -> float:
        """c, for squared terms of total weight 1."""
        held: Sequence[Constraint] = harmless.found.solution.goals if harmless else ()
        own = held[len(self._adapter.explorer.start.goals) :]
        largest = max((float(each.multipliers.sum()) for each in own), default=0.0) / self._problem.core.objective.unit
        return min(max(SOFT_GOAL_PENALTY / PENALTY_STEP, largest), PENALTY_STEP * LIMIT_PENALTY)

    def _charge(self, weights: Floats, weight: float) -> float:
        missed_gy = sum(max(each.miss(weights), 0) for each in self._constraints.values())
        return weight * self._problem.core.objective.unit * missed_gy

    def _charged(self, solution: Solution, weight: float) -> Solution:
        charge = self._charge(solution.weights, weight)
        return replace(solution, objective=solution.objective + charge, charge=solution.charge + charge)
