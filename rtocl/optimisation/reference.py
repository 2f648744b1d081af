"""The convex core in CVXPY: the reference for the native solver, and the route to Gurobi."""

from contextlib import suppress
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from rtocl._runtime import deadline, size_caps
from rtocl._runtime.arrays import Floats
from rtocl.errors import InfeasibleError
from rtocl.ocl.internal import check_installed, solve
from rtocl.optimisation.constraints import stacked
from rtocl.optimisation.convex import Core, ExactSolver, Rows

_ROWS_AT_A_TIME = 4000


def squared_rows(core: Core) -> sparse.csr_array:
    """A, where the two-sided terms and the smoothing are |Ax|^2."""
    voxels = np.flatnonzero(weights := core.objective.quadratic)
    return stacked([sparse.diags_array(np.sqrt(weights[voxels])) @ core.matrix.values[voxels], core.roughness])


def gram_of(rows: sparse.csr_array) -> Floats:
    """A'A in float64, by a way that shares nothing with the native solver's."""
    gram = np.zeros((rows.shape[1],) * 2)
    for first in range(0, rows.shape[0], _ROWS_AT_A_TIME):
        used = np.unique((part := rows[first : first + _ROWS_AT_A_TIME]).indices)
        dense = part[:, used].toarray()
        gram[np.ix_(used, used)] += dense.T @ dense
    return gram


def objective_of(core: Core, x: cp.Variable, *, by_gram: bool) -> cp.Expression:
    """The objective, with a term for each voxel or, `by_gram`, with no variable but x, which solvers take faster."""
    matrix, objective, rows = core.matrix, core.objective, squared_rows(core)
    squares = cp.quad_form(x, gram_of(rows), assume_PSD=True) if by_gram else cp.sum_squares(rows @ x)
    if len(terms := objective.one_sided):
        doses = matrix.values[terms.voxels].astype(float) @ x
        squares += terms.weights @ cp.square(cp.pos(cp.multiply(terms.signs, doses - terms.thresholds)))
    return squares + core.linear @ x + objective.constant


class CvxpySolver(ExactSolver):
    def __init__(self, core: Core, name: str) -> None:
        check_installed(name)
        self._core, self._name = core, name

    @cached_property
    def _model(self) -> tuple[cp.Variable, cp.Expression]:
        x = cp.Variable(self._core.matrix.variables, nonneg=True)
        return x, objective_of(self._core, x, by_gram=self._core.matrix.variables <= size_caps.FACTORISED_BEAMLETS)

    def solve(self, rows: Rows, start: Floats | None) -> tuple[Floats, Floats]:
        x, cost = self._model
        x.value = None
        constraints = []
        if len(rows.bounds):
            excess = cp.Variable(len(rows.bounds), nonneg=True)
            constraints = [rows.matrix.astype(float) @ x - excess <= rows.bounds]
            cost += rows.penalties @ excess
        problem = cp.Problem(cp.Minimize(cost), constraints)
        with suppress(cp.SolverError):
            solve(problem, self._name, time_limit_s=deadline.seconds_left())
        if x.value is None and deadline.has_passed():
            return np.zeros(x.size) if start is None else start, np.zeros(len(rows.bounds))
        if x.value is None:
            raise InfeasibleError(f"The search gave up: {self._name} failed on this problem. Try --solver native.")
        multipliers = np.clip(constraints[0].dual_value, 0, rows.penalties) if constraints else np.zeros(0)
        weights = np.maximum(x.value, 0)
        # An interior-point method leaves traces on rows that do not bind.
        return weights, np.where(rows.excess(weights) < -1e-3, 0, multipliers)
