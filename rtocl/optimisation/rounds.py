"""One solve of the planning problem by an exact solver.

Each round solves the convex core, asks the evaluator about that dose, and revises the rows that stand for the goals.

Rows enter the core through the exact penalty  sum(mu * max(Bx - b, 0)).  Once a row's weight mu exceeds its optimal
multiplier, the penalised problem has the constrained solution (Nocedal and Wright, Numerical Optimization, 2nd edition,
theorem 17.3). So a multiplier that equals mu shows a violated row, and mu is raised. The weights of limits
stop rising before those of goals do, and so a limit gives way where the two conflict.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import one_blas_thread
from rtocl.dose.linear import LinearDose
from rtocl.optimisation.constraints import Constraint, proven_conflict, rows_of
from rtocl.optimisation.convex import Core, ExactSolver
from rtocl.optimisation.penalties import GOAL_PENALTY, LIMIT_PENALTY, PENALTY_STEP, UNOPPOSED_PENALTY, soft_goal_penalty
from rtocl.optimisation.solution import Solution, relative_gap, verdict

_MAX_ROUNDS = 60
_LAST_ROUNDS = 2
_TIGHT_GY = 0.5


@dataclass
class Rounds:
    """`goals` come first, then `limits`, then the protocol's `soft_goals`.

    Attributes:
        limit_cap: How far the penalty weight of `limits` may rise against a goal that wants dose.
        gives_up: Ends the solve as soon as `limits` is out of reach at that weight, whether or not the goals are met.
        stops_at_large_conflict: Ends the solve where a dose-volume goal of many rows is in conflict, which makes exact
            rounds slow.
        opposed_at: The penalty weight at which a goal that wants dose first stood in the way; 0 until then.
    """

    matrix: LinearDose
    core: Core
    solver: ExactSolver
    goals: Sequence[Constraint]
    limits: Sequence[Constraint]
    soft_goals: Sequence[Constraint]
    penalty: float
    limit_cap: float = LIMIT_PENALTY
    gives_up: bool = False
    stops_at_large_conflict: bool = False
    opposed_at: float = 0.0
    last_rounds: int = _LAST_ROUNDS

    def run(self, weights: Floats | None, cutoff: float) -> Solution:
        with one_blas_thread():
            return self._run(weights, cutoff)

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
            found.append(
                replace(latest, goals=(), soft_goals=(), limits=())
            )  # the rows of every round would fill the memory
            if self._penalised_objective(latest) >= cutoff:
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

    @property
    def _constraints(self) -> list[Constraint]:
        return [*self.goals, *self.limits, *self.soft_goals]

    def _soft_goal_levels(self, alone: float) -> dict[Constraint, float]:
        """Beside limits they have a lower weight, which falls with their rank."""
        return {
            each: min(alone, soft_goal_penalty(rank)) if self.limits else alone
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
        judged = verdict(weights, self.matrix, self.core, self.goals, self.limits, self.soft_goals, self.penalty)
        return replace(judged, has_converged=self.solver.has_converged)

    def _penalised_objective(self, latest: Solution) -> float:
        """Satisfying the limits costs at least this much."""
        rows = rows_of(self.limits, self.core.matrix.variables)
        return latest.objective + float(rows.multipliers @ np.maximum(rows.excess(latest.weights), 0))

    @property
    def _largest_limit_penalty(self) -> float:
        """It stays fixed once a goal opposes. Otherwise the plan would swing as the goal's rows come and go."""
        return self.limit_cap * max(1, self.opposed_at / LIMIT_PENALTY) if self.opposed_at else UNOPPOSED_PENALTY

    @property
    def _is_provisional(self) -> bool:
        return any(goal.is_provisional for goal in self.goals)

    def _levels(self) -> dict[Constraint, float]:
        limits = dict.fromkeys(self.limits, min(self.penalty, self._largest_limit_penalty))
        return dict.fromkeys(self.goals, self.penalty) | limits | self._soft_goal_levels(self.penalty)

    def _prepare_next(
        self, found: Sequence[Solution], unmet: Sequence[Constraint], violated: Sequence[Constraint]
    ) -> bool:
        """Revise the rows and the penalties. False if the solve is over. What is `violated` is so at its penalty."""
        goal_violated, limit_violated, soft_goal_violated = (
            any(each in violated for each in own) for own in (self.goals, self.limits, self.soft_goals)
        )
        if goal_violated and self.penalty >= self.core.objective.stiffness * (
            UNOPPOSED_PENALTY if self.limits else GOAL_PENALTY
        ):
            return False
        if (
            goal_violated
            and self.stops_at_large_conflict
            and self.penalty >= LIMIT_PENALTY / PENALTY_STEP
            and self._is_provisional
        ):
            return False
        goal_violated |= soft_goal_violated and not self.limits and self.penalty < GOAL_PENALTY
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
