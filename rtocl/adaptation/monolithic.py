"""The whole problem as one mixed-integer model, as the study wrote it: every beamlet beside every binary."""

import cvxpy as cp
import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition.conditions import Conditions
from rtocl.adaptation.decomposition.master_mip import embed_conditions
from rtocl.errors import InfeasibleError, InputError
from rtocl.ocl.internal import solve
from rtocl.optimisation.constraints import rows_of
from rtocl.optimisation.reference import objective_of

_MAX_ROUNDS = 40
_GAP = 1e-5


def solve_whole(conditions: Conditions, solver: str) -> tuple[Floats | None, float]:
    """The weights, or None if none were found; and a lower bound, infinite if there are provably none.

    Maximum doses, dose-volume goals and guards enter as a solution breaks them, as they do in the decomposition.
    """
    space = conditions.space
    if solver not in ("gurobi", "scip"):
        raise InputError(f"The single model needs --solver gurobi or scip, not {solver}.")
    if other := [feature for feature in space.features if str(feature.metric) != "Dmean"]:
        raise InputError(
            f"The single model takes physical mean doses only, not {other[0]}. Use --method decomposition."
        )
    matrix, evaluator, problem = space.workspace.matrix, space.workspace.evaluator, space.workspace.problem()
    x, point = cp.Variable(matrix.variables, nonneg=True), cp.Variable(len(space.features))
    samplers = (evaluator.sampler(feature.structure) for feature in space.features)
    means = np.array([each.mean_row(sampler) for each, sampler in zip(space.sources, samplers, strict=True)])
    fixed = np.array([matrix.fixed_sum(evaluator.sampler(each.structure).mean_weights) for each in space.features])
    objective, goals, bound = objective_of(problem.core, x, by_gram=True), problem.goal_constraints(), -np.inf
    for number in range(1, _MAX_ROUNDS + 1):
        progress.report(f"Optimising (round {number})")
        learned, rows = (
            embed_conditions(conditions, point, conditions.terms),
            rows_of(goals, matrix.variables, [np.inf] * len(goals)),
        )
        constraints = [point == means @ x + fixed, *learned.model, *learned.limits]
        constraints += [rows.matrix.astype(float) @ x <= rows.bounds] if len(rows.bounds) else []
        whole = cp.Problem(cp.Minimize(objective + learned.cost), constraints)
        # Solvers take the gap of an objective without its large constant, so it has to be that much smaller.
        try:
            value = solve(
                whole, solver, gap=_GAP / max(problem.core.objective.constant, 1), time_limit_s=deadline.seconds_left()
            )
        except cp.SolverError as error:
            raise InfeasibleError(f"The search gave up: {solver} failed. Try --method decomposition.") from error
        if not deadline.has_passed() and all(goal.exact or not len(goal.multipliers) for goal in goals):
            bound = value - _GAP * abs(value) if np.isfinite(value) else np.inf
        if x.value is None:
            break
        weights = np.maximum(x.value, 0)
        reached = space.measure(weights)
        if deadline.has_passed() or not any(
            [*(goal.revise(weights) for goal in goals), conditions.widen(reached), conditions.learn(reached)]
        ):
            met = all(goal.met(weights) for goal in goals) and conditions.judge(reached).met
            return weights if met else None, bound
    return None, bound
