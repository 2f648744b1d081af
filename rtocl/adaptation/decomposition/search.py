"""The feature-space decomposition, a generalised Benders method (Geoffrion, J Optim Theory Appl 10, 1972).

A model sees only a few dose features p. With V(p) the least objective of any plan whose features are p, adapting is

    minimise V(p)   subject to   h(p, context) <= limit

1. The master problem solves this with V replaced by the largest of the cuts found so far.
2. The plan is solved in a convex region around that point, in which the limit holds.
3. Its multipliers give a new cut.

The search ends when the master's bound meets the best plan. Simple models need no master: their regions are listed,
and smooth ones are followed by their tangents.
"""

import functools
import itertools
import operator
from dataclasses import dataclass

import numpy as np

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition import smooth
from rtocl.adaptation.decomposition.conditions import Condition, Conditions, Verdict
from rtocl.adaptation.decomposition.enumeration import all_regions
from rtocl.adaptation.decomposition.explorer import TIGHT, Explorer, KnownPlan
from rtocl.adaptation.decomposition.master import cheapest
from rtocl.adaptation.decomposition.space import Region

_MAX_PROPOSALS = 150
_MAX_TANGENTS = 8
_GAP = 5e-4
# Cuts that hold only locally are too rough to close a smaller gap.
_LOCAL_GAP = 3e-3


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best plan found, or if `verdict.met` is false the nearest.

    Attributes:
        lower_bound: On the objective with its terms. Infinite if it is proven that no plan meets the requests.
    """

    found: KnownPlan
    verdict: Verdict
    lower_bound: float

    @property
    def objective(self) -> float:
        return self.found.solution.objective + self.verdict.cost


class Search:
    def __init__(self, explorer: Explorer, conditions: Conditions) -> None:
        self._explorer, self._conditions, self._space = explorer, conditions, explorer.space
        self._verdicts: dict[KnownPlan, Verdict] = {}
        self._smooth: list[Condition] = []
        self._missed: list[Floats] = []

    def run(self) -> Outcome:
        while True:
            errors, regions = sum(map(len, self._conditions.errors.values())), self._simple_regions()
            bound = self._by_master() if regions is None else self._by_enumeration(regions)
            best = self.best(bound)
            # Listed regions know nothing of the error scenarios that their plans have brought in.
            if regions is None or deadline.has_passed() or errors == sum(map(len, self._conditions.errors.values())):
                return best

    def best(self, bound: float = 0.0) -> Outcome:
        """Of all plans known to the explorer."""
        for found in self._explorer.found:
            if found not in self._verdicts:
                self._verdicts[found] = self._conditions.judge(found.point)

        def rank(outcome: Outcome) -> tuple[bool, bool, float, list[bool], float]:
            verdict = outcome.verdict
            nearness = outcome.objective if verdict.met else -outcome.found.solution.objective
            # The method of multipliers has charged the objective for these.
            misses = [not met for met in outcome.found.solution.soft_goals_met if self._explorer.is_exact]
            return not verdict.met, not verdict.trusted, float(np.maximum(verdict.excess, 0).sum()), misses, nearness

        best = min((Outcome(found, verdict, bound) for found, verdict in self._verdicts.items()), key=rank)
        if self._conditions.widen(best.found.point):
            self._verdicts.clear()
            return self.best(bound)
        return best

    def _ceiling(self) -> float:
        """The objective that a new plan has to beat to be worth the search."""
        if not (best := self.best()).verdict.met:
            return np.inf
        return best.objective - (_GAP if self._explorer.tight else _LOCAL_GAP) * best.found.solution.objective

    def _simple_regions(self) -> list[Region] | None:
        """All regions, if every model is simple and none of its regions rests on more dose to an organ."""
        space = self._space
        choices = [all_regions(condition, space) for condition in self._conditions.known]
        self._smooth = [
            condition
            for condition, choice in zip(self._conditions.known, choices, strict=True)
            if choice is None and self._takes_tangents(condition)
        ]
        choices = [own for each, own in zip(self._conditions.known, choices, strict=True) if each not in self._smooth]
        if self._conditions.trust or any(choice is None for choice in choices):
            return None
        for region in (region for choice in choices for region in choice or ()):
            relies = np.any((region.rows < 0) & space.organs, axis=1) & ~(
                space.floors(region) & (region.rows @ space.baseline < region.bounds)
            )
            if relies.any():
                return None
        combined = itertools.product(*(choice or () for choice in choices))
        return [space.tidy(functools.reduce(operator.and_, each, space.everywhere())) for each in combined]

    def _by_enumeration(self, regions: list[Region]) -> float:
        if self._smooth:
            return self._by_tangents(regions)
        explorer, bounds = self._explorer, []
        for region in sorted(regions, key=lambda r: np.maximum(r.rows @ self._space.baseline - r.bounds, 0).sum()):
            worth = not deadline.has_passed() and explorer.floor(region, proven=False) < self._ceiling()
            bounds.append((region, explorer.explore(region, self._ceiling())[0].lower_bound if worth else 0.0))
        return min((max(bound, explorer.floor(region, proven=True)) for region, bound in bounds), default=np.inf)

    def _takes_tangents(self, condition: Condition) -> bool:
        applied, space = condition.applied, self._space
        if (
            applied.request.bound is None
            or applied.intervals
            or applied.request.margin
            or not smooth.is_smooth(condition)
        ):
            return False
        return not np.any((smooth.tangent(condition, space, space.baseline).rows < 0) & space.organs)

    def _by_tangents(self, regions: list[Region]) -> float:
        explorer, space = self._explorer, self._space
        for region in regions:
            point, before = self.best().found.point, np.inf
            for _ in range(_MAX_TANGENTS):
                tangents = (smooth.tangent(condition, space, point) for condition in self._smooth)
                solution, point = explorer.explore(space.tidy(functools.reduce(operator.and_, tangents, region)))
                gain, before = before - solution.objective, solution.objective
                has_settled = gain <= (_GAP if explorer.tight else _LOCAL_GAP) * before or not explorer.is_exact
                if deadline.has_passed() or (self._conditions.judge(point).met and has_settled):
                    break
                if not solution.satisfied and abs(gain) < 10 * _LOCAL_GAP * before:
                    break
        listed = min((explorer.floor(region, proven=True) for region in regions), default=np.inf)
        return max(listed, smooth.floor(self._smooth, space, explorer.proofs, (1 - 1.8 * _GAP) * self.best().objective))

    def _by_master(self) -> float:
        explorer, conditions = self._explorer, self._conditions
        for _ in range(_MAX_PROPOSALS):
            if deadline.has_passed() or (proposal := cheapest(conditions, explorer.cuts, explorer.reach)) is None:
                break
            point, floor, cost = proposal.point, proposal.floor, proposal.cost
            if floor >= self._ceiling():
                if explorer.tight:
                    return floor - TIGHT * abs(floor - cost)
                break
            if not conditions.learn(point) and not self._visit(point, self._ceiling() - cost):
                break
        proven = cheapest(conditions, explorer.proofs, self._space.everywhere())
        return np.inf if proven is None else proven.floor

    def _visit(self, point: Floats, cutoff: float) -> bool:
        """Plan in the region around a point. False if that taught nothing."""
        conditions, region = self._conditions, self._conditions.region(point)
        floors = self._space.floors(region)
        cutoff += _GAP * abs(cutoff)
        for attempt in [region[~floors], region] if floors.any() else [region]:
            solution, reached = self._explorer.explore(attempt, cutoff)
            if not solution.satisfied:
                # A local search may end at a plan whose cut does not exclude the point. It would end there again.
                is_new = self._explorer.is_exact or not any(np.allclose(reached, own) for own in self._missed)
                self._missed.append(reached)
                return is_new and (solution.cut_off or bool(solution.multipliers.any()))
            verdict = conditions.judge(reached)
            if (verdict.met and verdict.cost <= conditions.judge(point).cost + 1e-9) or np.all(
                region.rows @ reached <= region.bounds
            ):
                break
        conditions.learn(reached)
        return True
