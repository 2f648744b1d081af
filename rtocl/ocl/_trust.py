"""Trust regions: keeping a solution among the data that a model was fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from rtocl.errors import InputError
from rtocl.ocl._encoding import in_order
from rtocl.ocl._solving import solve, value_of
from rtocl.ocl._types import Floats, Ints

_NEW_POINTS = 50


@dataclass(frozen=True, eq=False)
class SelectedOptimum:
    """The result of column selection.

    Attributes:
        status: A CVXPY status.
        points: The rows of the data that were ever in the problem.
    """

    status: str
    value: float
    points: Ints


class TrustRegion:
    """The points within `radius` of the convex hull of some data, or of the hull of one of its clusters.

    Args:
        points: One row for each observation. To hold context too, include its columns, and give `constraints` the
            variables stacked with the context's values.
        clusters: How many clusters k-means makes, on columns scaled to their range; or a label for each point.
        radius: In the units of the data.
        norm: 1, 2 or `numpy.inf`. With 2, a problem becomes conic.
        seed: The same seed gives the same result.

    Raises:
        InputError: If the points are not finite, or an option is not usable.

    Example:
        >>> bool(ocl.TrustRegion([[0, 0], [2, 0], [0, 2]]).contains([1.5, 1.5]))
        False
    """

    def __init__(
        self, points: ArrayLike, *, clusters: int | ArrayLike = 1, radius: float = 0.0, norm: float = 2, seed: int = 0
    ) -> None:
        try:
            data = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                "The points of a trust region must be numbers. Leave categories out, or encode them."
            ) from None
        if data.ndim != 2 or not data.size or not np.isfinite(data).all():
            raise InputError("The points of a trust region must be a table of numbers, with none missing.")
        if not radius >= 0 or norm not in (1, 2, np.inf):
            raise InputError(f"A trust region needs a radius >= 0 and a norm of 1, 2 or inf, not {radius} and {norm}.")
        self._radius, self._names = radius, list(getattr(points, "columns", ())) or None
        self._norm: int | str = "inf" if norm == np.inf else int(norm)
        self._origin, self._span = data.min(axis=0), np.where(np.ptp(data, axis=0) > 0, np.ptp(data, axis=0), 1.0)
        self._unit = (data - self._origin) / self._span
        if isinstance(clusters, int | np.integer):
            if not 1 <= clusters <= len(data):
                raise InputError(f"{len(data)} points cannot form {clusters} clusters.")
            labels = _k_means(self._unit, int(clusters), seed)
        elif (labels := np.asarray(clusters)).shape != (len(data),):
            raise InputError(f"Give a cluster label for each of the {len(data)} points.")
        self._clusters = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def constraints(self, x: cp.Expression) -> list[cp.Constraint]:
        """Constraints that keep x in the region. Several clusters take a binary each."""
        target, constraints = self._target(x)
        share = cp.Variable(len(self._unit), nonneg=True)
        constraints.append(self._unit.T @ share == target)
        if len(self._clusters) == 1:
            return [*constraints, cp.sum(share) == 1]
        chosen = cp.Variable(len(self._clusters), boolean=True)
        return [
            *constraints,
            cp.sum(chosen) == 1,
            cp.hstack([cp.sum(share[rows]) for rows in self._clusters]) == chosen,
        ]

    def contains(self, point: ArrayLike) -> bool:
        """Values with names are matched to the columns of a DataFrame of points by name."""
        x = cp.Variable(len(self._span))
        fixed = cp.multiply(1 / self._span, x - np.asarray(in_order(point, self._names), dtype=float)) == 0
        return self.solve(cp.Problem(cp.Minimize(0), [fixed]), x).status == cp.OPTIMAL

    def solve(self, problem: cp.Problem, x: cp.Expression, *, solver: str | None = None) -> SelectedOptimum:
        """Solve a convex problem with x in the region, by column selection, and set its variables.

        Only the points that can improve the solution ever enter the problem, so the time hardly depends on their
        number. The optimum is that of the problem with all of them.
        """
        if problem.is_mixed_integer():
            raise InputError("Column selection needs a problem without integers. Use `constraints`, with clusters.")
        best = SelectedOptimum(cp.INFEASIBLE, _worst(problem), np.zeros(0, dtype=int))
        values: dict[cp.Variable, object] = {}
        for rows in self._clusters:
            found = self._select(problem, x, rows, solver)
            if found.status != cp.INFEASIBLE and (
                not values or np.sign(_worst(problem)) * (found.value - best.value) < 0
            ):
                best, values = found, {variable: variable.value for variable in (*problem.variables(), *x.variables())}
        for variable in (*problem.variables(), *x.variables()):
            variable.save_value(values.get(variable))
        return best

    def _target(self, x: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The point of the hull that x is near, in the unit box."""
        if x.shape != self._span.shape:
            raise InputError(f"x must be a vector with one entry for each of the {len(self._span)} columns.")
        if not self._radius:
            return cp.multiply(1 / self._span, x - self._origin), []
        step = cp.Variable(len(self._span))
        return cp.multiply(1 / self._span, x + self._radius * step - self._origin), [cp.norm(step, self._norm) <= 1]

    def _select(self, problem: cp.Problem, x: cp.Expression, rows: Ints, solver: str | None) -> SelectedOptimum:
        points = self._unit[rows]
        target, near = self._target(x)
        fixed = [*problem.constraints, *near]
        pool = np.unique(np.r_[points.argmin(axis=0), points.argmax(axis=0)])
        # First reach the feasible set, by closing a gap between it and the hull; then optimise.
        gap = cp.Variable(nonneg=True)
        reach, pool = _generate(cp.Minimize(gap), fixed, target, gap, points, pool, solver)
        if reach.status not in cp.settings.SOLUTION_PRESENT or value_of(reach) > 1e-7:
            return SelectedOptimum(cp.INFEASIBLE, _worst(problem), rows[pool])
        solved, pool = _generate(problem.objective, fixed, target, 0.0, points, pool, solver)
        return SelectedOptimum(solved.status, value_of(solved), rows[pool])


def _generate(
    objective: cp.Minimize | cp.Maximize,
    constraints: Sequence[cp.Constraint],
    target: cp.Expression,
    gap: cp.Expression | float,
    points: Floats,
    pool: Ints,
    solver: str | None,
) -> tuple[cp.Problem, Ints]:
    """Add the points of negative reduced cost to the pool until there is none."""
    while True:
        share = cp.Variable(len(pool), nonneg=True)
        # Two inequalities, because the sign of an equality's multiplier is a convention of the solver.
        over, under = points[pool].T @ share - target <= gap, target - points[pool].T @ share <= gap
        problem = cp.Problem(objective, [*constraints, over, under, cp.sum(share) == 1])
        solve(problem, solver)
        if problem.status not in cp.settings.SOLUTION_PRESENT:
            return problem, pool
        cost = points @ (over.dual_value - under.dual_value)
        better = np.flatnonzero(cost < cost[pool].min() - 1e-9 * max(abs(value_of(problem)), np.ptp(cost), 1e-3))
        if not len(better):
            return problem, pool
        pool = np.r_[pool, better[np.argsort(cost[better])[:_NEW_POINTS]]]


def _worst(problem: cp.Problem) -> float:
    return np.inf if isinstance(problem.objective, cp.Minimize) else -np.inf


def _k_means(points: Floats, clusters: int, seed: int) -> Ints:
    if clusters == 1:
        return np.zeros(len(points), dtype=int)
    from sklearn.cluster import KMeans

    return np.asarray(KMeans(clusters, n_init=3, random_state=seed).fit_predict(points))
