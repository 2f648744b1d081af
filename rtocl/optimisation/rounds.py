"""One solve of the planning problem.

Each round solves the convex core, asks the evaluator about that dose, and revises the rows that stand for the goals.

Rows enter the core through the exact penalty  sum(mu * max(Bx - b, 0)).  Once a row's weight mu exceeds its optimal
multiplier, the penalised problem has the constrained solution (Nocedal and Wright, Numerical Optimization, 2nd edition,
theorem 17.3). So a multiplier that equals mu shows a violated row, and mu is raised. The weights of limits
stop rising before those of goals do, and so a limit gives way where the two conflict.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import one_blas_thread
from rtocl.dose.linear import LinearDose
from rtocl.optimisation.constraints import Constraint, proven_conflict, rows_of
from rtocl.optimisation.convex import Core, Solver
from rtocl.optimisation.solution import Solution, relative_gap

_MAX_ROUNDS = 60
_LAST_ROUNDS = 2
_TIGHT_GY = 0.5
# Penalty weights are in objective per Gy, for squared terms of total weight 1. They rise in steps: a jump would throw
# the solver far from its warm start, and would choose the voxels of a dose-volume goal on a dose far from the answer.
FIRST_PENALTY = 1.5
PENALTY_STEP = 3.3
# Against a coverage goal that binds, more weight only deepens the cold spots in the share that the goal lets off.
LIMIT_PENALTY = FIRST_PENALTY * PENALTY_STEP**3
_SOFT_GOAL_PENALTY = FIRST_PENALTY * PENALTY_STEP
_RANK_FADE = 0.8
_GOAL_PENALTY = FIRST_PENALTY * PENALTY_STEP**6
_UNOPPOSED_PENALTY = FIRST_PENALTY * PENALTY_STEP**9


@dataclass
class Rounds(ABC):
    """`goals` come first, then `limits`, then the protocol's `soft_goals`.

    Attributes:
        limit_cap: How far the penalty weight of `limits` may rise against a goal that wants dose.
        gives_up: Ends the solve as soon as `limits` is out of reach at that weight, whether or not the goals are met.
        opposed_at: The penalty weight at which a goal that wants dose first stood in the way; 0 until then.
    """

    matrix: LinearDose
    core: Core
    solver: Solver
    goals: Sequence[Constraint]
    limits: Sequence[Constraint]
    soft_goals: Sequence[Constraint]
    penalty: float
    limit_cap: float = LIMIT_PENALTY
    gives_up: bool = False
    opposed_at: float = 0.0

    def run(self, weights: Floats | None, cutoff: float) -> Solution:
        with one_blas_thread():
            return self._run(weights, cutoff)

    def verdict(self, weights: Floats) -> Solution:
        """On a plan as it is."""
        return self._judge(weights)

    def _run(self, weights: Floats | None, cutoff: float) -> Solution:
        found: list[Solution] = []
        best: Solution | None = None
        progress.report("Optimising")
        for number in range(1, _MAX_ROUNDS + 1):
            unit = self.core.objective.unit
            penalties = {each: unit * each.relative_penalty * level for each, level in self._levels().items()}
            weights = self._solve_core(penalties, weights)
            latest = self._judge(weights)
            best = latest if best is None or _better(latest, best) else best
            found.append(replace(latest, goals=(), soft_goals=()))  # the rows of every round would fill the memory
            if self._penalised_objective(latest) >= cutoff and self._has_settled(found):
                return _with_proofs(replace(latest, cut_off=True), found)
            if latest.conflict and proven_conflict(self.goals, len(weights)):
                break
            unmet = [each for each in penalties if not each.met(weights)]
            progress.report(f"Optimising (round {number}: {_state(found, unmet)})")
            if deadline.has_passed():
                break
            violated = [each for each in unmet if np.any(each.multipliers >= 0.99 * penalties[each])]
            if not self.opposed_at and any(_opposes(goal, weights) for goal in self.goals):
                self.opposed_at = self.penalty
            is_at_cap = self.limit_cap > 0 and self.penalty >= self._largest_limit_penalty
            if self.gives_up and is_at_cap and any(each in violated for each in self.limits):
                return _with_proofs(latest, found)
            is_stuck = not any(each.has_converged for each in found[-2:]) and number > 1
            if not self._prepare_next(found, unmet, violated) and (latest.has_converged or is_stuck):
                break
        assert best is not None
        return _with_proofs(best, found)

    @abstractmethod
    def _levels(self) -> dict[Constraint, float]:
        """The penalty weight of each constraint."""

    @abstractmethod
    def _prepare_next(
        self, found: Sequence[Solution], unmet: Sequence[Constraint], violated: Sequence[Constraint]
    ) -> bool:
        """Revise the rows and the penalties. False if the solve is over. What is `violated` is so at its penalty."""

    def _has_settled(self, found: Sequence[Solution]) -> bool:
        return True

    @property
    def _constraints(self) -> list[Constraint]:
        return [*self.goals, *self.limits, *self.soft_goals]

    @property
    @abstractmethod
    def _largest_limit_penalty(self) -> float:
        """`limit_cap` applies once a goal that wants dose stands in the way."""

    def _soft_goal_levels(self, alone: float) -> dict[Constraint, float]:
        """Beside limits they have a lower weight, which falls with their rank."""
        return {
            each: min(alone, _SOFT_GOAL_PENALTY * _RANK_FADE**rank) if self.limits else alone
            for rank, each in enumerate(self.soft_goals)
        }

    def _solve_core(self, penalties: Mapping[Constraint, float], start: Floats | None) -> Floats:
        rows = rows_of(list(penalties), self.core.matrix.variables, list(penalties.values()))
        weights, multipliers = self.solver.solve(rows, start)
        ends = np.cumsum([len(each.multipliers) for each in penalties], dtype=int)
        for each, own in zip(penalties, np.split(multipliers, ends), strict=False):
            each.multipliers = own
        return weights

    def _judge(self, weights: Floats) -> Solution:
        """The evaluator's verdict on a round's plan, and what its multipliers prove."""
        core, beamlets = self.core, self.core.matrix.variables
        missed = [goal.label for goal in self.goals if not goal.met(weights)]
        satisfied = not missed and all(each.met(weights) for each in self.limits)
        proof, binding = proven_conflict(self.goals, beamlets) if missed else (), _binding(self.goals)
        still_met = [each for each in self.soft_goals if each.met(weights)]
        exact = rows_of([each for each in (*self.goals, *self.limits, *still_met) if each.exact], beamlets)
        bound = core.lower_bound(weights, exact, exact.multipliers)
        is_impossible = proof or (not satisfied and proven_conflict([*self.goals, *self.limits], beamlets))
        multipliers = np.array([each.multipliers.sum() for each in self.limits])
        return Solution(
            weights=weights,
            dose=self.matrix.dose(weights),
            objective=core.value(weights),
            lower_bound=np.inf if is_impossible else bound,
            conflict=proof or (tuple(dict.fromkeys([*missed, *binding])) if missed else ()),
            satisfied=satisfied,
            binding=binding,
            multipliers=multipliers,
            proofs=((bound, multipliers * [each.exact for each in self.limits]),),
            cut_off=False,
            goals=tuple(map(copy.copy, self.goals)),
            penalty=self.penalty,
            soft_goals=tuple(map(copy.copy, self.soft_goals)),
            soft_goals_met=tuple(each in still_met for each in self.soft_goals),
            has_converged=self.solver.has_converged,
        )

    def _penalised_objective(self, latest: Solution) -> float:
        """Satisfying the limits costs at least this much."""
        rows = rows_of(self.limits, self.core.matrix.variables)
        return latest.objective + float(rows.multipliers @ np.maximum(rows.excess(latest.weights), 0))


@dataclass
class ExactRounds(Rounds):
    """For a solver that reaches the core's solution in each round.

    Attributes:
        stops_at_large_conflict: Ends the solve where a dose-volume goal of many rows is in conflict, which makes exact
            rounds slow.
    """

    last_rounds: int = _LAST_ROUNDS
    stops_at_large_conflict: bool = False

    @property
    def _largest_limit_penalty(self) -> float:
        """It stays fixed once a goal opposes. Otherwise the plan would swing as the goal's rows come and go."""
        return self.limit_cap * max(1, self.opposed_at / LIMIT_PENALTY) if self.opposed_at else _UNOPPOSED_PENALTY

    @property
    def _is_provisional(self) -> bool:
        return any(goal.is_provisional for goal in self.goals)

    def _levels(self) -> dict[Constraint, float]:
        limits = dict.fromkeys(self.limits, min(self.penalty, self._largest_limit_penalty))
        return dict.fromkeys(self.goals, self.penalty) | limits | self._soft_goal_levels(self.penalty)

    def _prepare_next(
        self, found: Sequence[Solution], unmet: Sequence[Constraint], violated: Sequence[Constraint]
    ) -> bool:
        goal_violated, limit_violated, soft_goal_violated = (
            any(each in violated for each in own) for own in (self.goals, self.limits, self.soft_goals)
        )
        if goal_violated and self.penalty >= (_UNOPPOSED_PENALTY if self.limits else _GOAL_PENALTY):
            return False
        if (
            goal_violated
            and self.stops_at_large_conflict
            and self.penalty >= LIMIT_PENALTY / PENALTY_STEP
            and self._is_provisional
        ):
            return False
        goal_violated |= soft_goal_violated and not self.limits and self.penalty < _GOAL_PENALTY
        limits_can_rise = limit_violated and self.penalty < self._largest_limit_penalty
        # Stop adding cuts for a limit that is still violated at the largest penalty.
        if limit_violated and not limits_can_rise:
            self.last_rounds -= 1
        revisable = self._constraints if self.last_rounds >= 0 else self.goals
        revised = [
            each.revise(found[-1].weights) for each in revisable if each not in self.soft_goals or each not in violated
        ]
        if not (goal_violated or limits_can_rise):
            return any(revised)
        self.penalty *= PENALTY_STEP
        if limits_can_rise or not limit_violated:
            for each in self._constraints:
                each.multipliers = each.multipliers * PENALTY_STEP
        return True


def _opposes(goal: Constraint, weights: Floats) -> bool:
    """Rows that were chosen for another plan can bind while their goal has room to spare. That does not count."""
    return goal.is_floor and goal.miss(weights) > (-_TIGHT_GY if goal.multipliers.any() else 0)


# An objective counts as at least that of this deviation in the targets, where its change is judged.
_SMALL_GY = 0.7
# While a goal stays unmet, its rows aim further inside, from this many Gy on: of a point's dose, and of a mean dose.
_POINT_SAFETY_GY, _MEAN_SAFETY_GY = 0.04, 0.004
# That distance doubles up to this multiple, and shrinks by this factor in each round that meets the goal.
_MOST_SAFETY, _SAFETY_FADE = 16, 0.85
_STIFFEST_POINT, _STIFFEST_MEAN = 8.0, 200.0
# A goal has failed once it has been violated at its penalty for so many rounds.
_PATIENCE = 6
# A goal's violation diverges if it is of so many Gy or percent, and still grows.
_DIVERGING = 1.2
# From this round on, limits lose weight by this factor while a goal is unmet.
_CLOSING_ROUND, _EASING = 22, 0.7
# Weights rise only while the objective changes by less than this multiple of what counts as settled.
_NEARLY_SETTLED = 8


@dataclass
class GradualRounds(Rounds):
    """For a solver that only makes some progress in each round.

    Its multipliers rise step by step anyway. So goals have their full weight from the start, and `penalty` is that of
    the limits alone.
    """

    failures: int = 0
    last_miss: float = 0.0
    has_diverged: bool = False

    def run(self, weights: Floats | None, cutoff: float) -> Solution:
        self.penalty = FIRST_PENALTY
        for each in self._constraints:
            each.is_gradual = True
            if weights is not None:
                each.revise(weights)
        return super().run(weights, cutoff)

    @property
    def _largest_limit_penalty(self) -> float:
        is_opposed = self.has_diverged or any(goal.is_floor and goal.multipliers.any() for goal in self.goals)
        return self.limit_cap if is_opposed else _UNOPPOSED_PENALTY

    def _levels(self) -> dict[Constraint, float]:
        limits = dict.fromkeys(self.limits, self.penalty)
        return dict.fromkeys(self.goals, _GOAL_PENALTY) | limits | self._soft_goal_levels(_GOAL_PENALTY)

    def _has_settled(self, found: Sequence[Solution], times: float = 1) -> bool:
        size = max(abs(found[-1].objective), _SMALL_GY**2 * self.core.objective.unit)
        return (
            len(found) > 1 and abs(found[-1].objective - found[-2].objective) <= times * self.solver.settles_at * size
        )

    def _violation_diverges(self, found: Sequence[Solution], unmet: Sequence[Constraint]) -> bool:
        """Whether the limits weigh so much that the rows of a goal cannot follow the dose."""
        miss = max((goal.miss(found[-1].weights) for goal in self.goals if goal in unmet), default=0.0)
        before, self.last_miss = self.last_miss, miss
        is_raised = bool(self.limits) and self.penalty > 2 * FIRST_PENALTY
        if has_grown := is_raised and miss > max(before, _DIVERGING) and before > _DIVERGING / 4:
            self.last_miss = 0.0
        return has_grown

    def _prepare_next(
        self, found: Sequence[Solution], unmet: Sequence[Constraint], violated: Sequence[Constraint]
    ) -> bool:
        self.failures += any(goal in violated for goal in self.goals)
        if not (self.limit_cap or found[-1].conflict):  # the limits have eased off enough
            return False
        for each in self._constraints:
            each.revise(found[-1].weights)
        is_nearly_settled, is_rising = self._has_settled(found, _NEARLY_SETTLED), False
        if len(found) >= _CLOSING_ROUND and found[-1].conflict:
            self.penalty, self.limit_cap = self.penalty * _EASING, 0.0
        elif self._violation_diverges(found, unmet):
            self.penalty = self.limit_cap = self.penalty / PENALTY_STEP
            self.has_diverged = True
        elif any(each in violated for each in self.limits) and self.penalty < min(
            self._largest_limit_penalty, _GOAL_PENALTY
        ):
            is_rising = True
            if is_nearly_settled or not found[-1].conflict:
                self.penalty *= PENALTY_STEP
        # What gives way and is violated at its penalty stays so. Anything else only needs more rounds.
        waiting = [
            each for each in unmet if each in self.goals or (each not in violated and len(found) < 2 * _CLOSING_ROUND)
        ]
        for each in (each for each in waiting if each.multipliers.any()):
            least, stiffest = (
                (_POINT_SAFETY_GY, _STIFFEST_POINT) if each.is_local else (_MEAN_SAFETY_GY, _STIFFEST_MEAN)
            )
            each.stiffness = min(each.stiffness * (2 if each.is_local else 3), stiffest)
            if is_nearly_settled if each in self.goals else self._has_settled(found, 2):
                each.safety = min(max(2 * each.safety, least), _MOST_SAFETY * least)
        for each in (each for each in self._constraints if each not in unmet):
            each.safety *= _SAFETY_FADE
        has_slack = len(found) < _CLOSING_ROUND and any(_has_slack(each, found[-1].weights) for each in self.limits)
        return self.failures < _PATIENCE and bool(waiting or has_slack or is_rising or not self._has_settled(found))


def _has_slack(constraint: Constraint, weights: Floats) -> bool:
    """Whether a constraint on mean doses has a multiplier though the plan has room to spare."""
    if constraint.is_local or not constraint.multipliers.any():
        return False
    return bool(np.max(constraint.coefficients @ weights - constraint.bounds) < -20 * _MEAN_SAFETY_GY)


def _state(found: Sequence[Solution], unmet: Sequence[Constraint]) -> str:
    """For the progress: the first requirement that is missed, or else the gap."""
    latest = found[-1]
    if unmet:
        return f"{unmet[0].label} is missed by {unmet[0].miss(latest.weights):.2g}"
    gap = relative_gap(latest.objective, max(each.lower_bound for each in found))
    return f"objective {latest.objective:.4g}" + (f", gap {gap:.2%}" if gap < 0.5 else "")


def _with_proofs(best: Solution, found: Sequence[Solution]) -> Solution:
    """Every round's bound holds, whichever round had the best plan."""
    proofs = tuple(proof for each in found for proof in each.proofs)
    return replace(best, proofs=proofs, lower_bound=max(each.lower_bound for each in found))


def _better(new: Solution, old: Solution) -> bool:
    """The goals come first, then the limits, then the objective. Later rounds violate less."""
    if new.satisfied and old.satisfied:
        return (new.soft_goals_met, -new.objective) > (old.soft_goals_met, -old.objective)
    return (not new.conflict, new.satisfied) >= (not old.conflict, old.satisfied)


def _binding(goals: Sequence[Constraint]) -> tuple[str, ...]:
    sums = np.array([goal.multipliers.sum() for goal in goals])
    return tuple(dict.fromkeys(goal.label for goal, own in zip(goals, sums, strict=True) if own > 0.01 * sums.max()))
