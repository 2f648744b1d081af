"""The planning problem:

    minimise f(d)   subject to   the goals,   the limits as far as the goals allow,   d = d0 + Dx,   x >= 0

A limit is a constraint that gives way to the hard goals: a risk limit, or a soft goal in its turn. `rounds` has the
method.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.dose.linear import LinearDose
from rtocl.evaluation.evaluator import Evaluator
from rtocl.optimisation.active_set import ActiveSetSolver
from rtocl.optimisation.constraints import Constraint
from rtocl.optimisation.convex import Core, Solver
from rtocl.optimisation.feature_constraint import constraint_for
from rtocl.optimisation.objective import Objective
from rtocl.optimisation.quasi_newton import QuasiNewtonSolver
from rtocl.optimisation.rounds import FIRST_PENALTY, LIMIT_PENALTY, PENALTY_STEP, ExactRounds, GradualRounds
from rtocl.optimisation.solution import Solution
from rtocl.optimisation.solvers import convex_solver
from rtocl.patient.grid import Image
from rtocl.protocol.goals import Goal
from rtocl.protocol.protocol import Protocol

OPTIMAL_GAP = 1e-3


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
        self.solver = make_solver(self.core)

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
    ) -> Solution:
        """The best plan that meets the goals and, where they allow it, the limits.

        The protocol's soft goals stay at the level that `start` has reached, as far as the limits allow.

        Args:
            cutoff: An objective that is not worth reaching.
            limit_cap: The largest penalty weight of the limits.
            gives_up: If they are out of reach at that weight, the plan need not meet the goals either.
        """
        if isinstance(start, Solution):
            goals, soft_goals = list(map(copy.copy, start.goals)), list(map(copy.copy, start.soft_goals))
            weights: Floats | None = start.weights
            penalty = min(start.penalty, LIMIT_PENALTY / PENALTY_STEP)
            for each in limits if self.solver.is_exact else ():
                each.revise(start.weights)
        else:
            goals, weights, penalty = self.goal_constraints(), start, FIRST_PENALTY
            reached = (
                ()
                if start is None
                else (self.as_reached(goal, self.matrix.dose(start)) for goal in self.protocol.soft_goals)
            )
            soft_goals = [each for each in reached if each]
        kind = ExactRounds if self.solver.is_exact else GradualRounds
        return kind(self.matrix, self.core, self.solver, goals, limits, soft_goals, penalty, limit_cap, gives_up).run(
            weights, cutoff
        )

    def as_it_is(self, weights: Floats) -> Solution:
        """A plan as a solution, without any search."""
        reached = (self.as_reached(goal, self.matrix.dose(weights)) for goal in self.protocol.soft_goals)
        soft_goals = [each for each in reached if each]
        rounds = ExactRounds(
            self.matrix, self.core, self.solver, self.goal_constraints(), (), soft_goals, FIRST_PENALTY
        )
        return rounds.verdict(weights)

    def solve_first(self) -> Solution:
        """The best plan under the goals alone.

        Their convex relaxation comes first. It proves a gross conflict quickly, bounds the objective, and often has the
        answer already.
        """
        if not self.solver.is_exact or all(goal.exact for goal in self._goals):
            return self.solve()
        relaxed = self.solve_relaxed(goals := self.goal_constraints())
        if np.isinf(relaxed.lower_bound):
            return relaxed
        relaxed = replace(relaxed, goals=tuple(goals))
        if not relaxed.conflict and all(goal.met(relaxed.weights) for goal in goals):
            return relaxed
        # The penalty rises anew, so that the voxels of a dose-volume goal are chosen before the penalty is high.
        is_native = isinstance(self.solver, ActiveSetSolver)
        rounds = ExactRounds(
            self.matrix, self.core, self.solver, goals, (), (), FIRST_PENALTY, stops_at_large_conflict=is_native
        )
        solution = rounds.run(relaxed.weights, np.inf)
        if (
            is_native
            and solution.conflict
            and np.isfinite(solution.lower_bound)
            and any(g.is_provisional for g in goals)
        ):
            solution = self.gradual().solve(start=replace(solution, goals=tuple(self.goal_constraints())))
        return replace(solution, lower_bound=max(solution.lower_bound, relaxed.lower_bound))

    def solve_relaxed(
        self, goals: Sequence[Constraint], limits: Sequence[Constraint] = (), start: Solution | None = None
    ) -> Solution:
        """With each goal that is not convex replaced by its relaxation. The others keep the rows that they get."""
        convex = [each for goal in goals if (each := goal.relaxed())]
        weights, penalty = (start.weights, min(start.penalty, LIMIT_PENALTY)) if start else (None, FIRST_PENALTY)
        return ExactRounds(self.matrix, self.core, self.solver, convex, limits, [], penalty).run(weights, np.inf)

    def gradual(self) -> "Problem":
        """The same with the solver whose rounds stay short under thousands of rows."""
        other = copy.copy(self)
        other.solver = QuasiNewtonSolver(self.core) if self.solver.is_exact else self.solver
        return other

    def continuing(self, solution: Solution) -> "Problem":
        """The one whose solver fits a solution's rows. `solve_first` may have changed to the gradual one."""
        return self.gradual() if any(goal.is_gradual for goal in solution.goals) else self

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
            goal = replace(goal, limit=value + (1 if goal.upper else -1) * (slack * min(miss, abs(value)) + 0.01))
        return constraint_for(goal, self.matrix, self.evaluator)
