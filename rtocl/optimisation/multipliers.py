"""One solve of the planning problem by the method of multipliers.

Each goal and each limit is one smooth constraint (`smooth_constraint`). A round takes some steps on the augmented
Lagrangian (`lagrangian`), updates the multipliers, and asks the evaluator. The solve ends on the conditions of Karush,
Kuhn and Tucker. With f the objective and e the solver's tolerance:

    stationarity      the residual of the projected gradient, and what a whole round can gain, are under e f
    feasibility       the evaluator finds each constraint met, or it may give way and its multiplier is at its penalty
    complementarity   that plan's objective is within e f of the Lagrangian
"""

import copy
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import one_blas_thread
from rtocl.dose.linear import LinearDose
from rtocl.optimisation.constraints import rows_of
from rtocl.optimisation.lagrangian import Lagrangian
from rtocl.optimisation.lbfgs import Iterate, Lbfgs
from rtocl.optimisation.requirements import FIRST_REACH, LEAST_REACH, Requirements
from rtocl.optimisation.smooth_constraint import SmoothConstraint
from rtocl.optimisation.solution import Solution, verdict

# The residual counts a gain once for each of the beamlets that overlap, so it may be this many tolerances.
_OVERLAP = 15.0
# The same for the complementarity, which jumps from round to round.
_LEEWAY = 3.0
# Within this many tolerances, the multipliers show what binds.
_NEAR = 10.0
# A solve that only prepares another has this tolerance.
_ROUGH = 6e-3
# Beside a limit, a soft goal is worth this many times its multiplier without one. So it holds until it is in the way.
_WORTH = 1.3
# A hard goal has failed once it has been missed at its penalty for so many rounds.
_PATIENCE = 3
# Up to 20 last rounds only seek a plan that meets the goals. They come after the solver's own, after 12 in which the
# error has not fallen, or 5 before the time limit. From the 7th on the limits ease off by this factor.
_CLOSING_ROUNDS, _STALLED, _BEFORE_THE_LIMIT, _EASING_ROUND, _EASING = 20, 12, 5, 7, 0.7
# A lower bound is only as tight as sum(x |g|) is small. A convex problem gets more rounds to bring it to this share.
_TIGHT, _POLISHING_ROUNDS = 1e-3, 8
# From far away, so many rounds are sketches. More would only fit the errors of those.
_SKETCHES = 4
# Such a solve gets so many more for a limit that it only just misses.
_NEAR_MISS_ROUNDS = 3


class Descent(ABC):
    """Takes steps on the Lagrangian, in the variables of one technique.

    Attributes:
        tolerance: The share of the objective that is not worth another round.
        most_rounds: After these, the solve has not converged.
        is_convex: Whether its variables range over all x >= 0, so that multipliers prove a bound.
    """

    tolerance: ClassVar[float]
    most_rounds: ClassVar[int]
    is_convex: ClassVar[bool] = False

    @abstractmethod
    def descend(self, lagrangian: Lagrangian, memory: Lbfgs, enough: float) -> Iterate:
        """One round. It may end when the residual is down to `enough`."""

    def sketch(self, lagrangian: Lagrangian, memory: Lbfgs, enough: float) -> Iterate:
        """A round that is far from the solution, and may be cheaper and less exact."""
        return self.descend(lagrangian, memory, enough)

    def first_guess(self) -> Floats:
        raise NotImplementedError("it starts from the ideal plan")


class _Rank(NamedTuple):
    """Higher is better. `effort` is the penalty of a limit that is missed, or the round if a goal is missed."""

    meets_goals: bool
    meets_limits: bool
    is_feasible: bool
    effort: float
    gain: float


@dataclass(frozen=True, eq=False)
class _Found:
    rank: _Rank
    weights: Floats
    constraints: list[SmoothConstraint]


@dataclass
class MultiplierRounds:
    """One solve.

    Attributes:
        gives_up: Ends it as soon as the limits are out of reach at their cap.
        is_rough: Whether another solve will finish the plan. That is so too if a soft goal is out of reach.
        is_far: Whether the start is far from the solution, so that the first rounds are sketches.
        is_final: Whether the plan is the answer even if a soft goal is out of reach, so that it is never rough.
    """

    matrix: LinearDose
    solver: Descent
    asked: Requirements
    gives_up: bool = False
    is_rough: bool = False
    is_far: bool = False
    is_final: bool = False

    def __post_init__(self) -> None:
        self._best: _Found | None = None
        # At the present weight of the limits: each round's stationarity, and the least objective of a feasible plan.
        self._errors, self._least = list[float](), np.inf
        self._round = self._failures = self._closing = self._polishing = 0
        self._started = time.monotonic()

    def run(self, start: Floats | None, cutoff: float) -> Solution:
        progress.report("Optimising")
        asked, memory, reach = self.asked, Lbfgs(), FIRST_REACH
        with one_blas_thread():
            weights = self.solver.first_guess() if start is None else start
            asked.begin(weights, is_warm=start is not None)
            if start is not None and deadline.seconds_left() is not None and self.solver.is_convex:
                self._judge(weights)
            while True:
                self._round, aims = self._round + 1, asked.aims(self._tolerance)
                lagrangian = Lagrangian(asked.core, weights, aims, asked.width_gy, reach * asked.width_gy)
                is_sketch = self.is_far and self._round <= _SKETCHES
                descend = self.solver.sketch if is_sketch else self.solver.descend
                step = descend(lagrangian, memory, 1e-4 * self._tolerance * asked.scale)
                weights = step.x
                reach = float(np.clip(lagrangian.end_at(weights) / asked.width_gy, LEAST_REACH, FIRST_REACH))
                asked.measure(weights)
                self._errors.append(max(step.decrease, step.residual / _OVERLAP) / asked.scale)
                latest = self._judge(weights) if self._is_worth_judging else None
                progress.report(f"Optimising (round {self._round}: {self._state(weights)})")
                if solution := self._ended(latest, step, cutoff):
                    return solution
                self._prepare_next()

    @property
    def _tolerance(self) -> float:
        asked = self.asked
        is_short = asked.are_soft_goals and asked.penalty >= asked.limit_cap and asked.at_their_caps(asked.limits)
        is_rough = self.is_rough or (is_short and not self.is_final)
        return max(self.solver.tolerance, _ROUGH) if is_rough else self.solver.tolerance

    @property
    def _is_near(self) -> bool:
        return self._errors[-1] <= max(_NEAR * self.solver.tolerance, self._tolerance)

    @property
    def _is_worth_judging(self) -> bool:
        """The other goals are asked about now and then, before the limits get more weight, and before a plan counts."""
        may_count = self._is_near or self._closing > 0 or deadline.seconds_left() is not None
        return self._round <= 3 or self._round % 3 == 0 or self._will_rise or (may_count and not self.asked.waiting)

    @property
    def _will_rise(self) -> bool:
        return self.asked.out_of_reach(self.asked.limits) and self.asked.can_rise and self._closing < _EASING_ROUND

    @property
    def _is_late(self) -> bool:
        pace = (time.monotonic() - self._started) / self._round
        return (deadline.seconds_left() or np.inf) < _BEFORE_THE_LIMIT * pace

    @property
    def _proves(self) -> bool:
        is_convex = self.solver.is_convex and all(each.exact or not each.multiplier for each in self.asked.all)
        return is_convex and not self.is_rough

    def _judge(self, weights: Floats) -> _Found:
        (asked := self.asked).activate(weights)
        meets_goals = not any(each in asked.goals for each in asked.unmet)
        meets_limits = meets_goals and not any(each in asked.limits for each in asked.unmet)
        effort = 0.0 if meets_limits else asked.penalty if meets_goals else self._round
        rank = _Rank(meets_goals, meets_limits, not asked.waiting, effort, -asked.penalised_objective)
        found = _Found(rank, weights, list(map(copy.copy, asked.all)))
        if self._best is None or rank > self._best.rank:
            self._best = found
        if rank.is_feasible:
            self._least = min(self._least, asked.penalised_objective)
        return found

    def _ended(self, latest: _Found | None, step: Iterate, cutoff: float) -> Solution | None:
        """`latest` is this round's plan, if every goal has been asked about."""
        asked, best, error, tolerance = self.asked, self._best, self._errors[-1], self._tolerance
        assert best is not None
        self._failures += asked.out_of_reach(asked.goals)
        is_closed = self._closing >= _CLOSING_ROUNDS or (self._closing and self._least < np.inf and not self._will_rise)
        if is_closed and self._is_late:
            deadline.end_now()
        if is_closed or deadline.has_passed() or self._failures >= _PATIENCE:
            is_close = not deadline.has_passed() and min(self._errors[-_STALLED:]) <= _LEEWAY * tolerance
            return self._solution(best, has_converged=is_close)
        value, is_short = asked.lagrangian_value(tolerance), asked.out_of_reach(asked.limits)
        if latest and self._is_near and value - _NEAR * step.decrease >= cutoff:
            return replace(self._solution(latest), cut_off=True)
        if self._will_rise or (is_short and not latest):
            return None
        if latest and self.gives_up and is_short and error <= max(_ROUGH, tolerance):
            return self._solution(best if best.rank.meets_limits else latest)
        if error > tolerance or self._least - value > _LEEWAY * tolerance * asked.scale:
            return None
        if self.is_far and asked.is_closing_in:
            return None
        self._polishing += 1
        is_near_miss = not best.rank.meets_limits and asked.are_limits_near
        if self.is_far and is_near_miss and self._polishing <= _NEAR_MISS_ROUNDS:
            return None
        is_loose = self._proves and not is_short and float(np.abs(step.gradient) @ step.x) > _TIGHT * asked.scale
        if is_loose and self._polishing <= _POLISHING_ROUNDS and not self._is_late:
            return None
        return self._solution(best, last=step.x)

    def _prepare_next(self) -> None:
        asked, errors, best = self.asked, self._errors, self._best
        assert best is not None
        is_stalled = len(errors) >= 2 * _STALLED and min(errors[-_STALLED:]) >= min(errors[-2 * _STALLED : -_STALLED])
        is_hurried = self._is_late and not best.rank.meets_limits
        if (
            self._closing
            or self._round >= self.solver.most_rounds
            or is_hurried
            or (is_stalled and best.rank.meets_goals)
        ):
            self._closing += 1
        rises = self._will_rise and (asked.penalty < asked.limit_cap or self._is_near) and not asked.is_far_off
        asked.adapt(self._tolerance, is_ending=self._is_near or self._closing > 0)
        if rises:
            asked.rise()
            self._errors, self._least = [], np.inf
        elif self._closing >= _EASING_ROUND:
            asked.penalty *= _EASING

    def _state(self, weights: Floats) -> str:
        if unmet := self.asked.waiting:
            return f"{unmet[0].label} is missed by {unmet[0].miss(weights):.2g}"
        return f"objective {self.asked.objective:.4g}"

    def _solution(self, found: _Found, last: Floats | None = None, *, has_converged: bool = True) -> Solution:
        """The `last` plan has the most exact multipliers, so it gives the lower bound."""
        asked, weights = self.asked, found.weights
        for each in found.constraints:
            each.linearise(weights, asked.width_gy)
        first, second = len(asked.goals), len(asked.goals) + len(asked.limits)
        goals, limits, soft_goals = (found.constraints[own] for own in np.s_[:first, first:second, second:])
        for each in () if limits else soft_goals:
            each.worth = _WORTH * each.multiplier
        solution = verdict(weights, self.matrix, asked.core, goals, limits, soft_goals, asked.penalty)
        missed = (each for each, met in zip(soft_goals, solution.soft_goals_met, strict=True) if limits and not met)
        charge = sum(each.worth * max(each.excess(weights), 0) for each in missed)
        solution = replace(solution, objective=solution.objective + charge, charge=charge, has_converged=has_converged)
        if last is None or not self._proves:
            return solution
        for each in asked.all:
            each.linearise(last, asked.width_gy)
        bound = asked.core.raised_lower_bound(last, rows_of(asked.all, len(last)))
        proof = bound, np.array([each.multiplier for each in asked.limits])
        return replace(solution, lower_bound=max(solution.lower_bound, bound), proofs=(*solution.proofs, proof))
