"""The outcome of a solve."""

from dataclasses import dataclass

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats
from rtocl.optimisation.constraints import Constraint
from rtocl.patient.grid import Image


def relative_gap(objective: float, lower_bound: float) -> float:
    return max(objective - lower_bound, 0.0) / max(abs(objective), 1e-9)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a search.

    Attributes:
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
    soft_goals_met: tuple[bool, ...] = ()
    has_converged: bool = True

    @property
    def warnings(self) -> list[str]:
        """For a plan that is made of it, at the end of its search."""
        text = "The solver stopped before it had converged. The plan meets its goals, but a better one may exist."
        return deadline.warnings() or [text] * (not self.has_converged)
