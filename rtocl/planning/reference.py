"""The convex core in CVXPY: the reference for the native solver, and the route to Gurobi."""

from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from rtocl._arrays import Floats
from rtocl.errors import InfeasibleError, InputError
from rtocl.planning.convex import Core, Rows


class CvxpySolver:
    def __init__(self, core: Core, name: str) -> None:
        self._core, self._name = core, name.upper()
        if self._name not in cp.installed_solvers():
            raise InputError(f"The solver {name} is not installed. Run: pip install '.[{name}]' in rtocl's folder.")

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
        if self._name == cp.GUROBI:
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
        try:
            problem.solve(solver=self._name, **({"BarConvTol": 1e-11} if self._name == cp.GUROBI else {}))
        except Exception as error:
            if "license" in str(error).lower():
                raise InputError(
                    f"Gurobi's licence does not cover this plan of {matrix.beamlets} beamlets ({error}). "
                    "Install a full licence, or use --solver native."
                ) from error
            if not isinstance(error, cp.SolverError):
                raise
        if x.value is None:
            raise InfeasibleError(f"The search gave up: {self._name} failed on this problem. Try --solver native.")
        multipliers = np.clip(limits[0].dual_value, 0, rows.prices) if limits else np.zeros(0)
        weights = np.maximum(x.value, 0)
        # An interior-point method leaves traces on rows that do not bind.
        return weights, np.where(rows.excess(weights) < -1e-3, 0, multipliers)
