"""The convex core, and what its multipliers prove.

    minimise  f(Dx) + |Rx|^2 + sum(penalties * max(Bx - b, 0))   over  x >= 0

R takes the differences of neighbouring beamlets, or the changes of a clinic's plan. The rows Bx <= b stand for the
goals. A row is violated only where keeping it would cost more than its penalty weight. So the core always has a
solution, and it shows which rows conflict.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl.dose.linear import LinearDose
from rtocl.dose.products import multiply, multiply_left
from rtocl.optimisation.objective import Objective
from rtocl.optimisation.squares import Squares

# In multiples of each beamlet's own Newton step. They start small, since neighbours raise each other's gradient.
_RAISES = (0.03, 0.1, 0.3, 1.0, 2.0, 10.0, 100.0)


@dataclass(frozen=True, eq=False)
class Rows:
    """Linear constraints `matrix @ x <= bounds` on beamlet weights, in float32, with a guess of their multipliers."""

    matrix: sparse.csr_array
    bounds: Floats
    penalties: Floats
    multipliers: Floats
    is_local: Bools | bool = False  # whether a row is the dose at one point
    is_provisional: bool = False  # whether many rows will be chosen anew, so that a loose tolerance will do

    def excess(self, weights: Floats) -> Floats:
        return multiply(self.matrix, weights) - self.bounds

    def combine(self, multipliers: Floats) -> Floats:
        return multiply_left(self.matrix, multipliers)


@dataclass(frozen=True, eq=False)
class Core:
    """The objective in terms of x. Neither `matrix` nor `objective` has a fixed dose: `of` takes it out of both."""

    matrix: LinearDose
    objective: Objective
    smoothness: float
    _last: dict[bytes, tuple[float, Floats]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, matrix: LinearDose, objective: Objective, smoothness: float) -> "Core":
        return cls(matrix.on_top_of(None), objective.above(matrix.fixed) if matrix.fixed else objective, smoothness)

    @cached_property
    def roughness(self) -> sparse.csr_array:
        """R."""
        pairs, unit = self.matrix.neighbours, sparse.eye_array(self.matrix.variables, format="csr")
        if self.objective.damping is not None:
            return sparse.csr_array(sparse.diags_array(np.sqrt(self.objective.damping)))
        return (unit[pairs[:, 0]] - unit[pairs[:, 1]]) * (self.smoothness / max(len(pairs), 1)) ** 0.5

    @cached_property
    def reach(self) -> Floats:
        """Each beamlet's dose, summed with the weights of the squared terms."""
        return self.matrix.row(self.objective.quadratic)

    @cached_property
    def squares(self) -> Squares:
        return Squares(self.matrix, self.objective.quadratic)

    @cached_property
    def linear(self) -> Floats:
        return self.matrix.row(self.objective.linear)

    @cached_property
    def squared_terms(self) -> tuple[Ints, Floats, Floats, Floats]:
        """The voxel, weight, centre and sign of every square. A two-sided one has the sign 0."""
        objective, terms = self.objective, self.objective.one_sided
        weights = objective.quadratic[voxels := np.flatnonzero(objective.quadratic)]
        return (
            np.r_[voxels, terms.voxels],
            np.r_[weights, terms.weights],
            np.r_[-objective.linear[voxels] / (2 * weights), terms.thresholds],
            np.r_[np.zeros(len(voxels)), terms.signs],
        )

    @cached_property
    def mean_terms(self) -> Floats:
        """The linear part of the objective that those squares leave."""
        return self.matrix.row(np.where(self.objective.quadratic > 0, 0, self.objective.linear))

    def curvature(self, weights: Floats) -> Floats:
        """The product of the Hessian and the weights."""
        smoothing = (self.roughness @ weights) @ self.roughness if self.roughness.nnz else 0
        return 2 * (self.squares.half_gradient(weights) + smoothing)

    def evaluate(self, weights: Floats) -> tuple[float, Floats]:
        """The value and the gradient. The last ones are kept, because a round asks for them several times."""
        if (key := weights.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self._evaluate(weights)
        return self._last[key][0], self._last[key][1].copy()

    def _evaluate(self, weights: Floats) -> tuple[float, Floats]:
        curved = self.curvature(np.ascontiguousarray(weights, dtype=float))
        value, gradient = float(weights @ (curved / 2 + self.linear)) + self.objective.constant, curved + self.linear
        if not len(terms := self.objective.one_sided):
            return value, gradient
        excess = np.maximum(terms.excess(self.matrix.dose(weights)), 0)
        slopes = np.bincount(terms.voxels, 2 * terms.weights * terms.signs * excess, self.matrix.grid.voxels)
        return value + float(np.sum(terms.weights * excess**2)), gradient + self.matrix.row(slopes * 1.0)

    def value(self, weights: Floats) -> float:
        return self.evaluate(weights)[0]

    def gap(self, weights: Floats, gradient: Floats) -> float:
        """How far the Lagrangian at `weights`, with this gradient g, can be above its minimum over x >= 0.

        The residuals of the squared terms are a dual solution if g >= 0. As D >= 0, adding a dose s to every residual
        raises g by 2 s D'w, where w are the voxels' weights. With the least s that makes it non-negative,

            gap = x'(g + 2 s D'w) + s^2 sum(w)
        """
        reach = self.reach
        if np.any(gradient[reach == 0] < 0):
            return np.inf
        shift = float(np.max(-gradient[reach > 0] / (2 * reach[reach > 0]), initial=0.0))
        return float(weights @ (gradient + 2 * shift * reach)) + shift**2 * float(self.objective.quadratic.sum())

    def lower_bound(self, weights: Floats, rows: Rows, multipliers: Floats) -> float:
        """A value that no x >= 0 within the rows can beat. For any weights x and any multipliers y >= 0 it is

            f(x) + y'(Bx - b) - gap

        This is weak duality (Boyd and Vandenberghe, Convex Optimization, 2004, section 5.2).
        """
        value, gradient = self.evaluate(weights)
        lagrangian = value + float(multipliers @ rows.excess(weights))
        return max(lagrangian - self.gap(weights, gradient + rows.combine(multipliers)), 0.0)

    def raised_lower_bound(self, weights: Floats, rows: Rows) -> float:
        """The best `lower_bound` as the beamlets with a negative gradient are raised, by ever larger steps.

        As D >= 0, raising some beamlets lowers no gradient. That costs far less than the shift of every residual in
        `gap`, which the one worst beamlet decides, and it works where the objective has no two-sided term.
        """
        voxels, own, _, signs = self.squared_terms
        holding = np.bincount(voxels, own * np.where(signs > 0, 0.1, 1), self.matrix.grid.voxels) * 1.0
        diagonal, pull = 2 * Squares(self.matrix, holding).diagonal(), rows.combine(rows.multipliers)
        bound, diagonal = self.lower_bound(weights, rows, rows.multipliers), diagonal + 1e-6 * diagonal.max()
        for step in _RAISES:
            if not (lack := np.maximum(-self.evaluate(weights)[1] - pull, 0)).any():
                break
            weights = weights + step * lack / diagonal
            bound = max(bound, self.lower_bound(weights, rows, rows.multipliers))
        return bound


def proves_infeasible(rows: Rows, multipliers: Floats, ceilings: Floats | None = None) -> bool:
    """Whether the multipliers combine the rows into `(a >= 0) @ x <= (b < 0)`, which no x >= 0 meets (Farkas).

    The rows that are upper limits on dose are scaled up until no coefficient is negative. With ceilings on the weights,
    each beamlet of a negative coefficient is given its highest weight instead.
    """
    if ceilings is not None:
        row, terms = rows.combine(multipliers), multipliers * rows.bounds
        return bool(row[row < 0] @ ceilings[row < 0] > terms.sum() + 1e-6 * np.abs(terms).sum())
    negative = np.r_[0, np.cumsum(rows.matrix.data < 0)]
    capping = np.diff(negative[rows.matrix.indptr]) == 0
    up, rest = rows.combine(multipliers * capping), rows.combine(multipliers * ~capping)
    if np.any((rest < 0) & (up <= 0)):
        return False
    scale = float(np.max(-rest[rest < 0] / up[rest < 0], initial=1e-9))
    terms = np.where(capping, scale, 1.0) * multipliers * rows.bounds
    return bool(terms.sum() < -1e-6 * np.abs(terms).sum())


class ExactSolver(ABC):
    """Solves one core again and again, under changing rows.

    Attributes:
        has_converged: False if its last call ran out of steps or of time.
    """

    has_converged = True

    @abstractmethod
    def solve(self, rows: Rows, start: Floats | None) -> tuple[Floats, Floats]:
        """The weights and the rows' multipliers."""
