"""The convex core in CVXPY: the reference for the native solver, and the route to Gurobi."""

from contextlib import suppress
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from rtocl._arrays import Floats
from rtocl.errors import InfeasibleError
from rtocl.ocl._solving import check_installed, solve
from rtocl.planning.convex import Core, Rows


class CvxpySolver:
    def __init__(self, core: Core, name: str) -> None:
        check_installed(name)
        self._core, self._name = core, name

    @cached_property
    def _squares(self) -> sparse.csr_array:
        quadratic = self._core.objective.quadratic
        voxels = np.flatnonzero(quadratic)
        return sparse.diags_array(np.sqrt(quadratic[voxels])) @ self._core.matrix.values[voxels]

    @cached_property
    def _gram(self) -> Floats:
        dense = self._squares.toarray()
        return np.asarray(dense.T @ dense)

    def solve(self, rows: Rows, start: Floats | None) -> tuple[Floats, Floats]:
        matrix, objective = self._core.matrix, self._core.objective
        x = cp.Variable(matrix.beamlets, nonneg=True)
        if self._name == "gurobi":
            # Without a variable for each voxel, which would count against a size-limited licence.
            squares = cp.quad_form(x, self._gram, assume_PSD=True)
        else:
            squares = cp.sum_squares(self._squares @ x)
        cost = squares + matrix.row(objective.linear) @ x + objective.constant
        limits = []
        if len(rows.limits):
            excess = cp.Variable(len(rows.limits), nonneg=True)
            limits = [sparse.csr_array(rows.matrix.astype(float)) @ x - excess <= rows.limits]
            cost += rows.prices @ excess
        problem = cp.Problem(cp.Minimize(cost), limits)
        with suppress(cp.SolverError):
            solve(problem, self._name)
        if x.value is None:
            raise InfeasibleError(f"The search gave up: {self._name} failed on this problem. Try --solver native.")
        multipliers = np.clip(limits[0].dual_value, 0, rows.prices) if limits else np.zeros(0)
        weights = np.maximum(x.value, 0)
        # An interior-point method leaves traces on rows that do not bind.
        return weights, np.where(rows.excess(weights) < -1e-3, 0, multipliers)
