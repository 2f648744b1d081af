"""The planning problem:

    minimise f(d)   subject to   the goals,   the limits as far as the goals allow,   d = d0 + Dx,   x >= 0

A limit is a constraint that gives way to the hard goals: a risk limit, or a soft goal in its turn. `rounds` has the
method for an exact solver, and `multipliers` that for the others.
"""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.dose.linear import LinearDose
from rtocl.evaluation.evaluator import Evaluator
from rtocl.optimisation.active_set import ActiveSetSolver
from rtocl.optimisation.constraints import Constraint
from rtocl.optimisation.convex import Core, ExactSolver
from rtocl.optimisation.feature_constraint import constraint_for
from rtocl.optimisation.multipliers import MultiplierRounds
from rtocl.optimisation.objective import Objective
from rtocl.optimisation.penalties import FIRST_PENALTY, LIMIT_PENALTY, PENALTY_STEP
from rtocl.optimisation.quasi_newton import QuasiNewtonSolver
from rtocl.optimisation.requirements import Requirements
from rtocl.optimisation.rounds import Rounds
from rtocl.optimisation.smooth_constraint import SmoothConstraint
from rtocl.optimisation.solution import Solution, verdict
from rtocl.optimisation.solvers import Solver, convex_solver
from rtocl.patient.grid import Image
from rtocl.protocol.goals import Goal
from rtocl.protocol.protocol import Protocol

OPTIMAL_GAP = 1e-3
# A soft goal that a plan misses is held this far beyond the plan's value, so that the plan is within its margin.
_EXACT_ROOM, _SMOOTH_ROOM = 0.01, 0.003


class Problem:
    """A protocol on a deposition matrix. It keeps what makes a second solve cheap."""

    def __init__(
        self,
        matrix: LinearDose,
        evaluator: Evaluator,
        protocol: Protocol,
        make_solver: Callable[[Core], Solver] = convex_solver,
        error_matrices: Sequence[LinearDose] = (),
        objective: Objective | None = None,
    ) -> None:
        """`error_matrices` are those of the error scenarios in which the robust goals have to hold."""
        self.matrix, self.evaluator, self.protocol = matrix, evaluator, protocol
        evaluator.prepare(protocol.structures)
        self.core = Core.of(matrix, objective or Objective.of(protocol, evaluator), protocol.smoothness)
        self._goals = [each for goal in protocol.goals if (each := constraint_for(goal, matrix, evaluator))]
        for own, goal in itertools.product((matrix, *error_matrices) if error_matrices else (), protocol.robust_goals):
            if (own is not matrix or goal not in protocol.goals) and (each := constraint_for(goal, own, evaluator)):
                each.label += " under set-up and range errors"
                self._goals.append(each)
        self.solver, self._make_solver, self.is_rough = make_solver(self.core), make_solver, False

    @property
    def is_exact(self) -> bool:
        return isinstance(self.solver, ExactSolver)

    def goal_constraints(self) -> list[Constraint]:
        """The goals, as yet without lazy rows."""
        return [copy.copy(goal) for goal in self._goals]

    def solve(
        self,
        limits: Sequence[Constraint] = (),
        start: Solution | Floats | None = None,
        cutoff: float = np.inf,
        limit_cap: float = LIMIT_PENALTY,
        *,
        gives_up: bool = False,
        are_soft_goals: bool = False,
        is_far: bool = False,
        is_final: bool = False,
    ) -> Solution:
        """The best plan that meets the goals and, where they allow it, the limits.

        The protocol's soft goals stay at the level that `start` has reached, as far as the limits allow.

        Args:
            cutoff: An objective that is not worth reaching.
            limit_cap: The largest penalty weight of the limits.
            gives_up: If they are out of reach at that weight, the plan need not meet the goals either.
            are_soft_goals: The limits are soft goals. If one is out of reach, the plan need not be finished.
            is_final: The plan is the answer, so it is finished even if a soft goal is out of reach.
            is_far: The start is far from the solution.
        """
        if isinstance(start, Solution):
            goals, soft_goals = list(map(copy.copy, start.goals)), list(map(copy.copy, start.soft_goals))
            weights: Floats | None = start.weights
            penalty = min(start.penalty, LIMIT_PENALTY / PENALTY_STEP)
            for each in limits if self.is_exact else ():
                each.revise(start.weights)
            limits = limits if self.is_exact else [_continued(each, start.limits) for each in limits]
        else:
            goals, weights, penalty = self.goal_constraints(), start, FIRST_PENALTY
            reached = (
                ()
                if start is None
                else (self.as_reached(goal, self.matrix.dose(start)) for goal in self.protocol.soft_goals)
            )
            soft_goals = [each for each in reached if each]
        if isinstance(self.solver, ExactSolver):
            return Rounds(
                self.matrix, self.core, self.solver, goals, limits, soft_goals, penalty, limit_cap, gives_up
            ).run(weights, cutoff)
        constraints, dose_gy = (goals, limits, soft_goals), self.protocol.prescription_gy
        asked = Requirements(self.core, constraints, dose_gy, limit_cap, are_soft_goals=are_soft_goals)
        rounds = MultiplierRounds(self.matrix, self.solver, asked, gives_up, self.is_rough, is_far, is_final)
        return rounds.run(weights, cutoff)

    def holding(self, limits: Sequence[Constraint], solution: Solution) -> Solution:
        """A start for `solve`, in which limits that a plan meets are hard goals."""
        held = [copy.copy(_continued(each, solution.limits)) for each in limits]
        for each in held:
            each.priority = PENALTY_STEP**2  # a Gy of an organ's mean may cost many Gy of every new limit at once
        return replace(solution, goals=(*solution.goals, *held), limits=())

    def as_it_is(self, weights: Floats) -> Solution:
        """A plan as a solution, without any search."""
        reached = (self.as_reached(goal, self.matrix.dose(weights)) for goal in self.protocol.soft_goals)
        soft_goals = [each for each in reached if each]
        return verdict(weights, self.matrix, self.core, self.goal_constraints(), (), soft_goals, FIRST_PENALTY)

    def solve_first(self) -> Solution:
        """The best plan under the goals alone.

        Their convex relaxation comes first. It proves a gross conflict quickly, bounds the objective, and often has the
        answer already.
        """
        if not isinstance(self.solver, ExactSolver) or all(goal.exact for goal in self._goals):
            return self.solve()
        relaxed = self.solve_relaxed(goals := self.goal_constraints())
        if np.isinf(relaxed.lower_bound):
            return relaxed
        relaxed = replace(relaxed, goals=tuple(goals))
        if not relaxed.conflict and all(goal.met(relaxed.weights) for goal in goals):
            return relaxed
        # The penalty rises anew, so that the voxels of a dose-volume goal are chosen before the penalty is high.
        is_native = isinstance(self.solver, ActiveSetSolver)
        rounds = Rounds(
            self.matrix, self.core, self.solver, goals, (), (), FIRST_PENALTY, stops_at_large_conflict=is_native
        )
        solution = rounds.run(relaxed.weights, np.inf)
        if (
            is_native
            and solution.conflict
            and np.isfinite(solution.lower_bound)
            and any(g.is_provisional for g in goals)
        ):
            solution = self.smooth().solve(start=replace(solution, goals=tuple(self.goal_constraints())))
        return replace(solution, lower_bound=max(solution.lower_bound, relaxed.lower_bound))

    def solve_relaxed(
        self, goals: Sequence[Constraint], limits: Sequence[Constraint] = (), start: Solution | None = None
    ) -> Solution:
        """With each goal that is not convex replaced by its relaxation. The others keep the rows that they get."""
        assert isinstance(self.solver, ExactSolver)
        convex = [each for goal in goals if (each := goal.relaxed())]
        weights, penalty = (start.weights, min(start.penalty, LIMIT_PENALTY)) if start else (None, FIRST_PENALTY)
        return Rounds(self.matrix, self.core, self.solver, convex, limits, [], penalty).run(weights, np.inf)

    def smooth(self) -> "Problem":
        """The same by the method of multipliers, whose rounds stay short where a goal would need thousands of rows."""
        other = copy.copy(self)
        other.solver = QuasiNewtonSolver(self.core) if self.is_exact else self.solver
        return other

    def rough(self) -> "Problem":
        """The same with a wide tolerance, for a plan that only prepares another."""
        other = copy.copy(self.smooth())
        other.is_rough = True
        return other

    def with_means(self, weights: Mapping[str, float]) -> "Problem":
        """The same with other weights on the mean doses of some structures, each of which has one such term."""
        other, terms, objective = copy.copy(self), list(self.protocol.terms), self.core.objective
        for number, term in enumerate(terms):
            if term.kind == "mean" and term.structure in weights:
                more = (weights[term.structure] - term.weight) * self.evaluator.sampler(term.structure).mean_weights
                constant = objective.constant + self.matrix.fixed_sum(more)
                objective = replace(objective, linear=objective.linear + more, constant=constant)
                terms[number] = replace(term, weight=weights[term.structure])
        other.protocol, other.core = replace(self.protocol, terms=tuple(terms)), replace(self.core, objective=objective)
        other.solver = self._make_solver(other.core)
        return other

    def continuing(self, solution: Solution) -> "Problem":
        """The one whose solver fits a solution's constraints. `solve_first` may have changed the method."""
        return self.smooth() if any(isinstance(goal, SmoothConstraint) for goal in solution.goals) else self

    def restarted(self) -> "Problem":
        """The same with a solver that remembers nothing, so that its path does not depend on earlier questions."""
        other = copy.copy(self)
        if isinstance(self.solver, ActiveSetSolver):
            other.solver = ActiveSetSolver(self.core)
        return other

    def as_reached(self, goal: Goal, dose: Image, slack: float = 0.0) -> Constraint | None:
        """A soft goal if a dose meets it. Otherwise one that it just meets, with a share of the miss as slack."""
        value = self.evaluator.measure(goal.feature, dose)
        if (miss := goal.violation(value)) > 0:
            room = slack * min(miss, abs(value)) + (_EXACT_ROOM if self.is_exact else _SMOOTH_ROOM)
            goal = replace(goal, limit=value + room if goal.upper else value - room)
        return constraint_for(goal, self.matrix, self.evaluator)


def _continued(limit: Constraint, earlier: Sequence[Constraint]) -> Constraint:
    """With the multiplier of an earlier limit on the same features, if there is one."""

    def features(each: Constraint) -> list[object]:
        return [each.matrix, *((term.sampler, term.metric, term.factor > 0) for term in each.terms)]

    alike = (each for each in earlier if isinstance(each, SmoothConstraint) and features(each) == features(limit))
    return next((each.with_level_of(limit) for each in alike), limit)
