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
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import one_blas_thread
from rtocl.dose.linear import LinearDose
from rtocl.optimisation.constraints import Constraint, rows_of
from rtocl.optimisation.convex import Core
from rtocl.optimisation.lagrangian import Aim, Lagrangian
from rtocl.optimisation.lbfgs import Iterate, Lbfgs
from rtocl.optimisation.penalties import FIRST_PENALTY, GOAL_PENALTY, PENALTY_STEP, soft_goal_penalty
from rtocl.optimisation.smooth_constraint import SmoothConstraint
from rtocl.optimisation.solution import Solution, verdict

# Doses below are in widths of the smoothing, which is this share of the prescription. Half of it or twice as much moves
# the objective by about 1%. A narrower one makes the Lagrangian stiffer.
_WIDTH = 0.01
# Where a tolerance is taken of it, an objective counts as at least that of a deviation of one width in the targets. A
# matrix of more entries than this raises that floor, up to so many times, since its rounds are too dear for less.
_MANY_ENTRIES, _HIGHEST_FLOOR = 4e6, 25.0
# Where a limit is dear, a share of the objective is worth less dose than can be measured. So this much dose counts
# too, and in proportion more beyond this multiplier.
_LIMIT_WIDTHS, _DEAR = 5.0, 6.0
# A round leaves out what is further from acting than the dose has moved in the round before, within these bounds.
_LEAST_REACH, _MOST_REACH = 2.0, 8.0
# A constraint looks further, without bound, if the evaluator's value differs by this much from what a round foresaw.
_SURPRISE = 0.3
# rho is at least the multiplier for each width, and at most so many times that. A higher one slows the steps down.
_LEAST_MULTIPLIER, _STIFFEST = 0.3, 10.0
# A constraint without a multiplier stays in the Lagrangian while it is this close to its bound.
_CLOSE = 0.2
# At a given plan, rho starts this high, so that the plan stays in place until the multipliers are found.
_WARM_RHO = 20.0
# Constraints aim inside their bounds as far as the tolerance pays for, but no further than this. Limits are to bind.
_GOAL_MARGIN, _LIMIT_MARGIN = 0.05, 0.003
_MOST_SAFETY = 0.3
# The residual counts a gain once for each of the beamlets that overlap, so it may be this many tolerances.
_OVERLAP = 15.0
# The same for the complementarity, which jumps from round to round.
_LEEWAY = 3.0
# A solve that only prepares another has this tolerance.
_ROUGH = 6e-3
# Beside a limit, a soft goal is worth this many times its multiplier without one. So it holds until it is in the way.
_WORTH = 1.3
# A hard goal has failed once it has been missed at its penalty for so many rounds.
_PATIENCE = 3
# Some last rounds only seek a plan that meets the goals: after the solver's own, after so many in which the residuals
# have not fallen, or this near the time limit.
_CLOSING_ROUNDS, _STALLED, _ROUNDS_BEFORE_THE_LIMIT = 20, 12, 5
# A lower bound is only as tight as sum(x |g|) is small. A convex problem gets this many more rounds to bring it down.
_TIGHT, _POLISHING_ROUNDS = 1e-3, 6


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

    def first_guess(self) -> Floats:
        raise NotImplementedError("it starts from the ideal plan")


@dataclass(frozen=True, eq=False)
class _Found:
    """A round's plan. The best has the highest `rank`."""

    rank: tuple[bool, bool, bool, float, float]
    weights: Floats
    constraints: list[SmoothConstraint]


class MultiplierRounds:
    """`goals` come first, then `limits`, then `soft_goals`. Without limits, the soft goals hold as they are given.

    Args:
        limit_cap: How far the penalty weight of the limits may rise against a goal that wants dose.
        gives_up: Ends the solve as soon as the limits are out of reach at that weight.
        are_soft_goals: Whether the limits are soft goals in their turn. If one is out of reach, another solve will
            finish the plan.
        is_rough: Whether another solve will finish it in any case.
    """

    def __init__(
        self,
        matrix: LinearDose,
        core: Core,
        solver: Descent,
        constraints: tuple[Sequence[Constraint], Sequence[Constraint], Sequence[Constraint]],
        prescription_gy: float,
        limit_cap: float,
        *,
        gives_up: bool = False,
        are_soft_goals: bool = False,
        is_rough: bool = False,
    ) -> None:
        self._matrix, self._core, self._solver, self._gives_up = matrix, core, solver, gives_up
        self._goals, self._limits, self._soft_goals = ([*map(SmoothConstraint.of, own)] for own in constraints)
        self._all = [*self._goals, *self._limits, *self._soft_goals]
        self._width, self._unit = _WIDTH * prescription_gy, core.objective.unit
        self._are_soft_goals, self._is_rough = are_soft_goals, is_rough
        for rank, each in enumerate(self._soft_goals):
            each.worth = max(each.worth, self._unit * soft_goal_penalty(rank))
        # Limits keep their lead over the soft goals, whatever those are worth.
        lead = max([1.0, *(each.worth / (self._unit * soft_goal_penalty(0)) for each in self._soft_goals)])
        self._limit_cap = limit_cap * lead
        known = max((each.multiplier / (self._unit * each.priority) for each in self._limits), default=0.0)
        self._penalty = min(max(FIRST_PENALTY, known), self._limit_cap)
        # A step higher without limits, so that a level which a limit has reached can be had as a goal.
        self._goal_penalty = GOAL_PENALTY * core.objective.stiffness * (1 if self._limits else PENALTY_STEP)
        self._small = self._unit * self._width**2 * float(np.clip(matrix.values.nnz / _MANY_ENTRIES, 1, _HIGHEST_FLOOR))
        self._excess: dict[SmoothConstraint, float] = {}
        self._objective = 0.0

    def run(self, start: Floats | None, cutoff: float) -> Solution:
        progress.report("Optimising")
        with one_blas_thread():
            return self._run(start, cutoff)

    def _run(self, start: Floats | None, cutoff: float) -> Solution:
        weights = self._solver.first_guess() if start is None else start
        self._begin(weights, is_warm=start is not None)
        memory, reach, best = Lbfgs(), _MOST_REACH, None
        errors: list[float] = []
        least, failures, closing, polishing, started = np.inf, 0, 0, 0, time.monotonic()
        if start is not None and deadline.seconds_left() is not None:
            best = self._found(weights, [each for each in self._all if not each.met(weights)], 0)
        for number in range(1, self._solver.most_rounds + _CLOSING_ROUNDS + 1):
            aims = {each: Aim(self._excess[each], self._margin(each), self._cap(each)) for each in self._active}
            lagrangian = Lagrangian(self._core, weights, aims, self._width, reach * self._width)
            step = self._solver.descend(lagrangian, memory, 1e-4 * self._tolerance * self._scale)
            weights, before = step.x, self._excess
            reach = float(np.clip(lagrangian.end_at(weights) / self._width, _LEAST_REACH, _MOST_REACH))
            self._measure(weights)

            error = max(step.decrease, step.residual / _OVERLAP) / self._scale
            errors.append(error)
            is_near = error <= max(10 * self._solver.tolerance, self._tolerance)
            unmet = [each for each in self._active if not each.met(weights)]
            # The goals that have never been missed are asked about now and then, and before a plan can count.
            may_count = not self._waiting(unmet) and (is_near or closing or deadline.seconds_left() is not None)
            if is_judged := number <= 3 or number % 3 == 0 or may_count or best is None:
                unmet += self._activate(weights)
                latest = self._found(weights, unmet, number)
                best = latest if best is None or latest.rank > best.rank else best
                least = least if self._waiting(unmet) else min(least, self._penalised(unmet))
            assert best is not None
            progress.report(f"Optimising (round {number}: {self._state(weights, unmet)})")

            is_short = any(each in self._limits and self._is_at_cap(each) for each in unmet)
            can_rise = is_short and not closing and self._can_rise
            value = self._lagrangian_value
            failures += any(each in self._goals and self._is_at_cap(each) for each in unmet)
            if deadline.has_passed() or failures >= _PATIENCE or (closing and np.isfinite(least)):
                is_close = not deadline.has_passed() and min(errors[-_STALLED:]) <= _LEEWAY * self._tolerance
                return self._solution(best, has_converged=is_close)
            if is_near and is_judged and value - 10 * step.decrease >= cutoff:
                return replace(self._solution(latest), cut_off=True)
            is_final = not can_rise and (is_judged or not is_short)
            if self._gives_up and is_short and is_final and error <= max(_ROUGH, self._tolerance):
                return self._solution(best if best.rank[:2] == (True, True) else latest)
            if is_final and error <= self._tolerance and least - value <= _LEEWAY * self._tolerance * self._scale:
                polishing += 1
                is_loose = self._proves and float(np.abs(step.gradient) @ weights) > _TIGHT * self._scale
                if not is_loose or polishing > _POLISHING_ROUNDS or is_short:
                    return self._solution(best, self._found(weights, unmet, number))

            left, pace = deadline.seconds_left() or np.inf, (time.monotonic() - started) / number
            is_late = left < _ROUNDS_BEFORE_THE_LIMIT * pace and not best.rank[1]
            is_stalled = len(errors) - np.argmin(errors) > _STALLED and not any(each in self._goals for each in unmet)
            closing += bool(closing or number >= self._solver.most_rounds or is_late or is_stalled)
            if can_rise and (self._penalty < self._limit_cap or (is_near and is_judged)):
                risen = self._penalty * PENALTY_STEP
                self._penalty, least = min(risen, self._limit_cap) if self._penalty < self._limit_cap else risen, np.inf
                errors.clear()
            elif closing > _CLOSING_ROUNDS // 3:  # the limits ease off, since the goals come first
                self._penalty *= 0.7
            self._adapt(before, self._waiting(unmet) if is_near or closing else [])
        assert best is not None
        return self._solution(best, has_converged=False)

    def _begin(self, weights: Floats, *, is_warm: bool) -> None:
        for each in self._all:
            if not each.is_active and (is_warm or each in self._limits):
                each.is_active = each.excess(weights) > -_CLOSE * self._width or not each.met(weights)
                each.rho = self._unit * (_WARM_RHO if is_warm else _LEAST_MULTIPLIER)
            each.multiplier, each.safety = min(each.multiplier, self._cap(each)), 0.0
            each.reach_gy = _MOST_REACH * self._width
        self._measure(weights)

    def _measure(self, weights: Floats) -> None:
        self._objective = self._core.value(weights)
        self._excess = {each: each.excess(weights) for each in self._active}

    def _activate(self, weights: Floats) -> list[SmoothConstraint]:
        """Those that are missed for the first time."""
        missed = [each for each in self._all if not each.is_active and not each.met(weights)]
        for each in missed:
            each.is_active, each.rho = True, self._unit * _LEAST_MULTIPLIER * PENALTY_STEP
            self._excess[each] = each.excess(weights)
        return missed

    def _adapt(self, before: dict[SmoothConstraint, float], narrowly_missed: Sequence[SmoothConstraint]) -> None:
        """rho rises while an excess keeps its sign and does not halve. Otherwise it falls."""
        for each in self._active:
            now, last = (own + self._margin(each) for own in (self._excess[each], before.get(each, self._excess[each])))
            least = max(each.multiplier / self._width, _LEAST_MULTIPLIER * self._unit)
            is_slow = now * last > 0 and abs(now) > max(abs(last), self._margin(each)) / 2
            each.rho *= 2 if is_slow and 0 < each.multiplier < self._cap(each) else 0.6
            each.rho = float(np.clip(each.rho, least, max(_STIFFEST * least, _WARM_RHO * self._unit)))
            if each in narrowly_missed:
                each.safety = min(max(2 * each.safety, each.margin, self._margin(each) / 2), _MOST_SAFETY * self._width)
            elif self._excess[each] < 0:
                each.safety *= 0.7
            if each in before:
                is_surprised = abs(self._excess[each] - each.foreseen) > _SURPRISE * self._width
                reach_gy = max(each.moved_gy, each.reach_gy * (2 if is_surprised else 0.8))
                each.reach_gy = float(np.clip(reach_gy, _LEAST_REACH * self._width, 100 * self._width))
            each.is_active = each.multiplier > 0 or max(now, last) > -_CLOSE * self._width

    @property
    def _tolerance(self) -> float:
        is_rough = self._are_soft_goals and self._penalty >= self._limit_cap and any(map(self._is_at_cap, self._limits))
        return max(self._solver.tolerance, _ROUGH) if is_rough or self._is_rough else self._solver.tolerance

    @property
    def _active(self) -> list[SmoothConstraint]:
        return [each for each in self._all if each.is_active]

    def _cap(self, each: SmoothConstraint) -> float:
        """Its penalty weight."""
        if each in self._goals:
            return self._unit * max(self._goal_penalty, PENALTY_STEP**3 * self._penalty)
        if each in self._limits:
            return self._unit * self._penalty * each.priority
        return each.worth if self._limits else self._unit * self._goal_penalty / PENALTY_STEP**2

    def _is_at_cap(self, each: SmoothConstraint) -> bool:
        return each.multiplier >= self._cap(each)

    @property
    def _can_rise(self) -> bool:
        """The weight of the limits passes their cap only while no goal that wants dose stands in the way."""
        if self._penalty < self._limit_cap:
            return True
        floors = (each for each in (self._all if self._are_soft_goals else self._goals) if each.is_floor)
        is_opposed = any(each.multiplier or self._excess.get(each, 0) > 0 for each in floors)
        return not is_opposed and self._penalty < self._goal_penalty

    def _waiting(self, unmet: Sequence[SmoothConstraint]) -> list[SmoothConstraint]:
        """Those that may not stay missed."""
        return [each for each in unmet if each in self._goals or not self._is_at_cap(each)]

    def _margin(self, each: SmoothConstraint) -> float:
        binding = sum(other.multiplier > 0 for other in self._all)
        affordable = self._tolerance * self._scale / max(binding * each.multiplier, 1e-12)
        most = _LIMIT_MARGIN if each in self._limits and not self._are_soft_goals else _GOAL_MARGIN
        most *= self._width * np.sqrt(self._tolerance / 2e-4)
        return float(max(each.margin, min(affordable, most)) + each.safety)

    @property
    def _scale(self) -> float:
        """What a tolerance is a share of. A risk limit counts with the price of some Gy."""
        priced = (each for each in self._limits if self._is_at_cap(each) or not self._are_soft_goals)
        price = sum(each.multiplier for each in priced)
        dose_gy = self._width * _LIMIT_WIDTHS * max(price / (_DEAR * self._unit), 1)
        return max(abs(self._objective), self._small) + price * dose_gy

    @property
    def _lagrangian_value(self) -> float:
        """It estimates the optimum, with an error of second order."""
        aims = (each.multiplier * (self._excess[each] + self._margin(each)) for each in self._active)
        return self._objective + sum(aims)

    def _penalised(self, unmet: Sequence[SmoothConstraint]) -> float:
        missed = (each for each in unmet if each not in self._goals)
        return self._objective + sum(self._cap(each) * max(self._excess.get(each, 0), 0) for each in missed)

    @property
    def _proves(self) -> bool:
        is_convex = self._solver.is_convex and all(each.exact or not each.multiplier for each in self._all)
        return is_convex and not self._is_rough

    def _found(self, weights: Floats, unmet: Sequence[SmoothConstraint], number: int) -> _Found:
        """The goals come first, then the limits, then the objective. Of plans that miss a goal, the latest counts."""
        meets_goals = not any(each in self._goals for each in unmet)
        meets_limits = meets_goals and not any(each in self._limits for each in unmet)
        effort = 0.0 if meets_limits else self._penalty if meets_goals else number
        rank = meets_goals, meets_limits, not self._waiting(unmet), effort, -self._penalised(unmet)
        return _Found(rank, weights, list(map(copy.copy, self._all)))

    def _state(self, weights: Floats, unmet: Sequence[SmoothConstraint]) -> str:
        if unmet:
            return f"{unmet[0].label} is missed by {unmet[0].miss(weights):.2g}"
        return f"objective {self._objective:.4g}"

    def _solution(self, best: _Found, last: _Found | None = None, *, has_converged: bool = True) -> Solution:
        """`last` has the most exact multipliers, so it gives the lower bound."""
        for found in dict.fromkeys([best, last or best]):
            for each in found.constraints:
                each.linearise(found.weights, self._width)
        first, second = len(self._goals), len(self._goals) + len(self._limits)
        goals, limits, soft_goals = best.constraints[:first], best.constraints[first:second], best.constraints[second:]
        for each in () if limits else soft_goals:
            each.worth = _WORTH * each.multiplier
        solution = verdict(best.weights, self._matrix, self._core, goals, limits, soft_goals, self._penalty)
        missed = (each for each, met in zip(soft_goals, solution.soft_goals_met, strict=True) if limits and not met)
        charge = sum(each.worth * max(each.excess(best.weights), 0) for each in missed)
        solution = replace(solution, objective=solution.objective + charge, charge=charge, has_converged=has_converged)
        if last is None or not self._proves:
            return solution
        bound = self._core.raised_lower_bound(last.weights, rows_of(last.constraints, len(last.weights)))
        proof = bound, np.array([each.multiplier for each in last.constraints[first:second]])
        return replace(solution, lower_bound=max(solution.lower_bound, bound), proofs=(*solution.proofs, proof))
