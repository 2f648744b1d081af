"""Solving the plan in regions of feature space, and remembering what that shows about all others.

Let V(p) be the least objective of a plan whose features are p. A solve in the region Ap <= b, with the objective v and
the multipliers y, gives the Benders cut

    V(p) >= v - y'(Ap - b)

Cuts and plans do not depend on any model, so a sweep keeps them from point to point.
"""

import copy
from dataclasses import dataclass, replace

import highspy
import numpy as np

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition.space import FeatureSpace, Region
from rtocl.optimisation.constraints import Constraint
from rtocl.optimisation.feature_constraint import constraint_on
from rtocl.optimisation.penalties import LIMIT_PENALTY, PENALTY_STEP
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution

# The edge of what is reachable is known to about this many steps.
_EDGE = 5e-3
# A cut counts as proven if its proof is within this share of the objective.
TIGHT = 3e-4
_REMEMBERED = 8
_ANSWERS = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible


@dataclass(frozen=True, eq=False)
class KnownPlan:
    """A plan that meets the hard goals, and its point."""

    solution: Solution
    point: Floats


class Explorer:
    """What is known of V. A cut says `V(p) >= row @ p - limit`.

    Attributes:
        cuts: Those through the plans found. With dose-volume goals or features they hold only locally.
        proofs: Those that hold for certain.
        reach: Where plans may exist, by the searches that gave up.
        tight: Whether every cut is, within the solver's tolerance, also a proof.
    """

    def __init__(self, space: FeatureSpace, problem: Problem, start: Solution, *, gives_up: bool = False) -> None:
        """`start` is the plan without limits.

        One that `gives_up` stops a step lower in the penalty weight, as soon as a region is out of reach there.
        """
        self.space, self._problem, self.start, self._gives_up = space, problem, start, gives_up
        self.cuts = self.proofs = self.reach = space.everywhere()
        self.found: list[KnownPlan] = []
        self.tight, self.is_exact = problem.is_exact, problem.is_exact
        self._record(space.everywhere(), start)

    def joined(self, other: "Explorer") -> "Explorer":
        """One that has the plans of both, does not give up early, and has ruled out no region."""
        both = copy.copy(self)
        both.found, both._gives_up, both.reach = [*self.found, *other.found], False, self.space.everywhere()
        both.cuts = self.cuts if self.is_exact else self.proofs  # a search that gave up has not reached its cut
        return both

    def for_another_question(self) -> "Explorer":
        """A local search ends elsewhere from another start. So only a search that is proven keeps its latest plans."""
        if not self.tight:
            return Explorer(self.space, self._problem, self.start, gives_up=self._gives_up)
        self.reach = self.space.everywhere()
        del self.found[1:-_REMEMBERED]
        return self

    def explore(self, region: Region, cutoff: float = np.inf) -> tuple[Solution, Floats]:
        """Solve from the plan that is nearest to the region. The solution need not be in it."""
        limits = self.limits(region)
        start = min(self.found, key=lambda found: _distance(region, found))
        cap = LIMIT_PENALTY / PENALTY_STEP if self._gives_up else LIMIT_PENALTY
        solution = self._problem.solve(limits, start.solution, cutoff, cap, gives_up=self._gives_up)
        is_local = any(goal.multipliers.any() and not goal.exact for goal in solution.goals)
        if is_local and self.is_exact and solution.satisfied and all(each.exact for each in limits):
            # Its multipliers prove little, but those of the convex relaxation do.
            relaxed = self._problem.solve_relaxed(list(map(copy.copy, solution.goals)), limits, solution)
            bound = max(solution.lower_bound, min(relaxed.lower_bound, solution.objective))
            solution = replace(solution, proofs=(*relaxed.proofs, *solution.proofs), lower_bound=bound)
        return solution, self._record(region, solution)

    def limits(self, region: Region) -> list[Constraint]:
        return list(map(self._limit, region.rows, region.bounds.tolist()))

    def _limit(self, row: Floats, limit: float) -> Constraint:
        space = self.space
        matrix = space.sources[np.abs(row).argmax()]  # no row joins two error scenarios
        return constraint_on(space.describe(row, limit), space.factors(row), limit, matrix, space.workspace.evaluator)

    def _record(self, region: Region, solution: Solution) -> Floats:
        point, multipliers = self.space.measure(solution.weights), solution.multipliers
        if not solution.conflict:
            self.found.append(KnownPlan(solution, point))
        for bound, proven in solution.proofs:
            self.proofs &= _plane(-proven @ region.rows, -bound - float(proven @ region.bounds))
        row, limit = -multipliers @ region.rows, -float(multipliers @ np.maximum(region.bounds, region.rows @ point))
        self.cuts &= _plane(row, limit - solution.objective)
        if not (solution.satisfied or solution.cut_off or deadline.has_passed()) and multipliers.any():
            self.reach &= _plane(row / multipliers.sum(), limit / float(multipliers.sum()) - _EDGE)
        self.tight &= bool(solution.objective - solution.proofs[-1][0] <= TIGHT * solution.objective)
        self.tight &= bool(
            np.array_equal(solution.proofs[-1][1], multipliers) and (solution.satisfied or solution.cut_off)
        )
        return point

    def floor(self, region: Region, *, proven: bool) -> float:
        """The least objective that the cuts, or the proofs, allow in a region."""
        cuts, inside = (self.proofs, region) if proven else (self.cuts, region & self.reach)
        rows = np.block(
            [[cuts.rows, -np.ones((len(cuts.bounds), 1))], [inside.rows, np.zeros((len(inside.bounds), 1))]]
        )
        lower, upper = np.r_[self.space.lower, 0], np.r_[self.space.upper, np.inf]
        return _least_of_last(rows, np.r_[cuts.bounds, inside.bounds], lower, upper)


def _least_of_last(rows: Floats, bounds: Floats, lower: Floats, upper: Floats) -> float:
    """Of the last variable within `rows @ x <= bounds`; 0 if that fails. SciPy's way to HiGHS is slow to import."""
    model, columns = highspy.Highs(), np.arange(len(lower), dtype=np.int32)
    model.silent()
    model.addVars(len(lower), lower.astype(np.float64), upper.astype(np.float64))
    model.changeColCost(len(lower) - 1, 1.0)
    added = [model.addRow(-np.inf, bound, len(row), columns, row) for row, bound in zip(rows, bounds, strict=True)]
    model.run()
    if highspy.HighsStatus.kError in added or (status := model.getModelStatus()) not in _ANSWERS:
        return 0.0
    return float(model.getObjectiveValue()) if status == highspy.HighsModelStatus.kOptimal else np.inf


def _plane(row: Floats, limit: float) -> Region:
    return Region(row[None], np.array([limit]))


def _distance(region: Region, found: KnownPlan) -> float:
    """How far outside the region a plan is, or how far inside: further within it than it need be."""
    return abs(float(np.max(region.rows @ found.point - region.bounds, initial=-1e9)))
