"""The outcome of a solve."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats
from rtocl.dose.linear import LinearDose
from rtocl.optimisation.constraints import Constraint, proven_conflict, rows_of
from rtocl.optimisation.convex import Core
from rtocl.patient.grid import Image


def relative_gap(objective: float, lower_bound: float) -> float:
    return max(objective - lower_bound, 0.0) / max(abs(objective), 1e-9)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a search.

    Attributes:
        objective: It includes the `charge` for soft goals that have given way to the limits.
        lower_bound: No plan that meets the goals and the limits has a lower objective. Infinite if there is
            provably none.
        conflict: The labels of the goals that could not be met together; empty if all are met.
        satisfied: Whether the goals and all limits are met. If only the goals are, the plan comes as near to
            the limits as the search could.
        binding: The labels of the goals that hold the plan back.
        multipliers: For each limit, how much the objective would fall for a unit more room.
        proofs: Pairs of a bound and such multipliers: every plan within the goals has
            `objective + multipliers @ (values of the limits - their bounds) >= bound`.
        cut_off: Whether the search stopped because satisfying the limits would exceed the cutoff.
        goals: The goals with their rows, to start the next solve from; `penalty` is their weight.
        soft_goals: The soft goals likewise, each at the level that it has reached, in order of priority.
        limits: The limits likewise.
        soft_goals_met: Whether each of those is met.
        has_converged: False if the solver ran out of steps, or of time.
    """

    weights: Floats
    dose: Image
    objective: float
    lower_bound: float
    conflict: tuple[str, ...]
    satisfied: bool
    binding: tuple[str, ...]
    multipliers: Floats
    proofs: tuple[tuple[float, Floats], ...]
    cut_off: bool
    goals: tuple[Constraint, ...]
    penalty: float
    soft_goals: tuple[Constraint, ...] = ()
    limits: tuple[Constraint, ...] = ()
    soft_goals_met: tuple[bool, ...] = ()
    has_converged: bool = True
    charge: float = 0.0

    @property
    def warnings(self) -> list[str]:
        """For a plan that is made of it, at the end of its search."""
        text = "The solver stopped before it had converged. The plan meets its goals, but a better one may exist."
        return deadline.warnings() or [text] * (not self.has_converged)


def verdict(
    weights: Floats,
    matrix: LinearDose,
    core: Core,
    goals: Sequence[Constraint],
    limits: Sequence[Constraint],
    soft_goals: Sequence[Constraint],
    penalty: float,
) -> Solution:
    """The evaluator's verdict on a plan, and what the multipliers of the constraints' rows prove."""
    beamlets = core.matrix.variables
    missed = [goal.label for goal in goals if not goal.met(weights)]
    satisfied = not missed and all(each.met(weights) for each in limits)
    proof, binding = proven_conflict(goals, beamlets) if missed else (), _binding(goals)
    still_met = [each for each in soft_goals if each.met(weights)]
    exact = rows_of([each for each in (*goals, *limits, *still_met) if each.exact], beamlets)
    bound = core.lower_bound(weights, exact, exact.multipliers)
    is_impossible = proof or (not satisfied and proven_conflict([*goals, *limits], beamlets))
    multipliers = np.array([each.multipliers.sum() for each in limits])
    return Solution(
        weights=weights,
        dose=matrix.dose(weights),
        objective=core.value(weights),
        lower_bound=np.inf if is_impossible else bound,
        conflict=proof or (tuple(dict.fromkeys([*missed, *binding])) if missed else ()),
        satisfied=satisfied,
        binding=binding,
        multipliers=multipliers,
        proofs=((bound, multipliers * [each.exact for each in limits]),),
        cut_off=False,
        goals=tuple(map(copy.copy, goals)),
        penalty=penalty,
        soft_goals=tuple(map(copy.copy, soft_goals)),
        limits=tuple(map(copy.copy, limits)),
        soft_goals_met=tuple(each in still_met for each in soft_goals),
    )


def _binding(goals: Sequence[Constraint]) -> tuple[str, ...]:
    sums = np.array([goal.multipliers.sum() for goal in goals])
    return tuple(dict.fromkeys(goal.label for goal, own in zip(goals, sums, strict=True) if own > 0.01 * sums.max()))
