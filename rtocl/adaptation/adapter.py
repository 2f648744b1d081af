"""The search for plans under risk limits."""

import copy
import decimal
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rtocl._runtime import deadline
from rtocl.adaptation.baseline_checks import check_equal_fractions, check_inputs
from rtocl.adaptation.decomposition.conditions import Conditions
from rtocl.adaptation.decomposition.explorer import Explorer, KnownPlan
from rtocl.adaptation.decomposition.lowest import lowest
from rtocl.adaptation.decomposition.search import Outcome, Search
from rtocl.adaptation.decomposition.space import FeatureSpace
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution
from rtocl.planning.plan import Plan
from rtocl.planning.solving import without_limits
from rtocl.risk.applied import Applied, apply
from rtocl.risk.others import facts_for_risks
from rtocl.risk.requests import Request, RiskTerm, wants_lowest, with_bound

_AT_THE_LIMIT = 1e-4
_NOT_THE_LOWEST = "The time ran out before the lowest risk was found. The limit is only the lowest risk by then."


class Adapter:
    """Adapts one plan under one set of models, as often as wanted, each time with what the earlier ones found."""

    def __init__(self, plan: Plan, requests: Sequence[Request], solver: str) -> None:
        self.plan, self.solver = plan, solver
        self._earlier = [result.applied for result in plan.risks]
        self._baseline = plan.original
        self.baseline_warnings = plan.baseline_warnings if plan.is_adapted else plan.warnings
        self._lowest_found: dict[str, KnownPlan] = {}
        self._models = [*(each.model for each in self._earlier), *(request.model for request in requests)]

    @cached_property
    def space(self) -> FeatureSpace:
        return FeatureSpace.of(self.plan.workspace, self._models, self._baseline)

    @cached_property
    def explorer(self) -> Explorer:
        """The workspace keeps it, so that the next question about this plan starts from what is known."""
        workspace, replan = self.plan.workspace, self._baseline.replan
        key = self.space.features, None if replan is None else replan.tobytes(), self.solver
        if (earlier := workspace.explored.get(key)) is None:
            problem = workspace.problem(self.solver)
            explorer = Explorer(self.space, problem, without_limits(workspace, self._baseline, problem), gives_up=True)
        else:
            explorer = earlier.for_another_question()
        workspace.explored.clear()
        workspace.explored[key] = explorer
        return explorer

    @cached_property
    def _edge(self) -> Explorer:
        """For the lowest risk. It starts from nothing but the baseline."""
        workspace = self.plan.workspace
        problem = workspace.problem(self.solver).restarted()
        start = without_limits(workspace, self._baseline, problem) if problem.is_exact else self.explorer.start
        return Explorer(self.space, problem, start)

    def within(self, problem: Problem, start: Solution) -> "Adapter":
        """Another one, for the goals that a plan without limits has."""
        other = copy.copy(self)
        other.space, other.solver, other._lowest_found = self.space, "native", {}
        other.explorer = Explorer(self.space, problem, start, gives_up=True)
        other._edge = Explorer(self.space, problem, start)
        return other

    def facts(self, context: Mapping[str, Any]) -> dict[str, Any]:
        """All that is known of the patient and serves a published model."""
        earlier = {key: value for each in self._earlier for key, value in each.context.items()}
        return facts_for_risks({**self.plan.facts, **earlier, **context})

    @cached_property
    def _input_warnings(self) -> list[str]:
        return check_inputs(self.plan, self._models)

    @cached_property
    def _replanning_warnings(self) -> list[str]:
        return check_equal_fractions(self.plan, self._models)

    def check_replanning(self) -> list[str]:
        """Before any new plan is sought."""
        return self._replanning_warnings

    def conditions(
        self,
        requests: Sequence[Request],
        context: Mapping[str, Any],
        lowest_values: Callable[[Conditions, Sequence[Applied]], Sequence[float]] | None = None,
    ) -> tuple[Conditions, list[str]]:
        """A limit that asks for the lowest risk gets that number, by default from `lowest`."""
        applied, warnings = apply(self.plan.evaluator, self._earlier, requests, context, self.facts(context))
        warnings += self._input_warnings
        applied = [replace(each, baseline=self.space.inputs(each.model, self.space.baseline)) for each in applied]
        if wanted := [each for each in applied if wants_lowest(each.request)]:
            asked = Conditions(self.space, applied)
            values = lowest_values(asked, wanted) if lowest_values else self.lowest(asked, wanted).verdict.values
            warnings += [_NOT_THE_LOWEST] if deadline.has_passed() else []
            applied = [
                replace(each, request=with_bound(each.request, usable(each, value))) if each in wanted else each
                for each, value in zip(applied, values, strict=True)
            ]
        return Conditions(self.space, applied), warnings

    def lowest(self, conditions: Conditions, chosen: Sequence[Applied]) -> Outcome:
        self.check_replanning()
        if (key := _question(conditions, chosen)) not in self._lowest_found:
            self._lowest_found[key] = lowest(self._edge, conditions, chosen).found
        found = self._lowest_found[key]
        return Outcome(found, conditions.settle(found.point), 0.0)

    def known_to_fail(self, conditions: Conditions) -> Outcome | None:
        """The plan of the lowest risks, if that was sought before and misses the limits."""
        if _question(conditions, conditions.applied) not in self._lowest_found:
            return None
        return None if (nearest := self.lowest(conditions, conditions.applied)).verdict.met else nearest

    def search(self, conditions: Conditions) -> Outcome:
        """The best plan within the limits. If there is none, the plan of the lowest risk."""
        self.check_replanning()
        for found in self._lowest_found.values() if not self.explorer.is_exact else ():
            if (verdict := conditions.settle(found.point)).met and max(verdict.excess) > -_AT_THE_LIMIT:
                return self._search_harder(conditions)  # the usual search would give up, after as long again
        usual = Search(self.explorer, conditions).run()
        if usual.verdict.met or deadline.has_passed():
            return usual
        nearest, excess = usual, usual.verdict.excess
        if max(excess) > 0:
            worst = conditions.applied[int(np.argmax(excess))]
            nearest = replace(self.lowest(conditions, [worst]), lower_bound=usual.lower_bound)
            is_alone = sum(each.request.bound is not None for each in conditions.applied) == 1
            if np.isinf(usual.lower_bound) or (is_alone and max(nearest.verdict.excess) > 0):
                return nearest
        harder = self._search_harder(conditions)
        return harder if harder.verdict.met else replace(nearest, lower_bound=harder.lower_bound)

    def _search_harder(self, conditions: Conditions) -> Outcome:
        """From the plan of the lowest risk, and with its penalty weight."""
        outcome = Search(self.explorer.joined(self._edge), conditions).run()
        if outcome.verdict.met:
            self.explorer.found.append(outcome.found)
        return outcome

    def stays(self, conditions: Conditions) -> bool:
        """Whether the plan is the answer as it is: it meets the limits, and none that shaped it has changed."""
        kept = [(each.request, each.context) for each in conditions.applied]
        if any(isinstance(request, RiskTerm) for request, _ in kept):
            return False
        own, replan = self.plan.variables, self._baseline.replan
        unshaped = own is None or (replan is not None and np.array_equal(own, replan))
        same = unshaped or all((each.request, each.context) in kept for each in self._earlier)
        robust = all(goal.met for goal in self.plan.robust_goals)
        # An earlier course may have been added since the plan was made.
        keeps_goals = not self.plan.case.earlier or all(goal.met for goal in self.plan.goals)
        return same and robust and keeps_goals and conditions.settle(self.space.measure(own)).met


def _question(conditions: Conditions, chosen: Sequence[Applied]) -> str:
    return repr([(each.context, None if each in chosen else each.request.bound) for each in conditions.applied])


def usable(applied: Applied, value: float) -> float:
    """A risk in four digits, rounded to the safe side, so that it works as a limit."""
    if value in applied.model.ceilings or not 0 < value < 1:
        return value
    rounding = decimal.ROUND_CEILING if applied.request.sign > 0 else decimal.ROUND_FLOOR
    return float(decimal.Context(prec=4, rounding=rounding).create_decimal(repr(float(value))))
