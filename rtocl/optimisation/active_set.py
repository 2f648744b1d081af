"""A dual active-set method for the convex core, after Goldfarb and Idnani (Mathematical Programming 27, 1983).

About half of the beamlets end at zero, and few rows are active. So the Gram matrix is factorised for the beamlets in
use alone, and the rows and bounds that a step runs into are handled in the dual, where they form a small dense
problem. The factor does not depend on the rows, and is kept until a beamlet enters. It is in float32 and slightly
damped; each step starts from exact residuals, which makes the steps an iterative refinement.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from rtocl._runtime import deadline, size_caps
from rtocl._runtime.arrays import Floats, Ints
from rtocl.optimisation.box_qp import solve_box_qp
from rtocl.optimisation.convex import Core, ExactSolver, Rows
from rtocl.optimisation.dense import factorise
from rtocl.optimisation.gram import Gram

_GAP = 1e-4
_VIOLATION_GY = 5e-5
_LOOSE_GAP, _LOOSE_VIOLATION_GY = 0.3, 2e-3
_MAX_STEPS = 60
_DAMPING = 2e-6
# Keeps the dual definite where rows depend on each other. It pulls towards the last multipliers, so it adds no error.
_DUAL_DAMPING = 1e-7
# The share of the working set that is added from the beamlets closest to entering, to spare factorisations.
_SPARE = 0.05
# The same for the Gram matrix, which is slower to extend.
_GRAM_SPARE = 0.2
_FIRST_ITERATIONS = 20
# Pivoting starts from this share of the beamlets that those iterations use, and ends when this share changes.
_FIRST_SHARE, _SETTLED = 0.7, 0.05
_FIRST_MOST = 3000
_FIRST_DAMPING = 1e-3
_MAX_PIVOTS = 15
# A step far from the solution breaks many rows and bounds that will not bind, so they enter a batch at a time.
_NEW_ROWS = 200
_NEW_BOUNDS = 400
_NEW_BEAMLETS = 300


@dataclass(frozen=True, eq=False)
class _Factor:
    """`upper.T @ upper` is the Gram matrix of the beamlets `free`, each multiplied by `scale`."""

    free: Ints
    scale: Floats
    upper: Floats


class ActiveSetSolver(ExactSolver):
    def __init__(self, core: Core) -> None:
        self._core = core
        self._factor: _Factor | None = None

    @staticmethod
    def takes(core: Core) -> bool:
        """It needs a quadratic objective, and memory for the square of the beamlets."""
        return core.matrix.variables <= size_caps.FACTORISED_BEAMLETS and not len(core.objective.one_sided)

    @cached_property
    def _gram(self) -> Gram:
        core = self._core
        return Gram(core.matrix, 2 * core.objective.quadratic, 2 * core.roughness.T @ core.roughness)

    @cached_property
    def _scale(self) -> Floats:
        diagonal = 2 * (self._core.squares.diagonal() + self._core.roughness.power(2).sum(axis=0))
        return np.asarray(np.maximum(diagonal, 1e-6 * diagonal.max()) ** -0.5)

    def solve(self, rows: Rows, start: Floats | None) -> tuple[Floats, Floats]:
        core = self._core
        weights = self._first_guess() if start is None else start
        multipliers = np.minimum(rows.multipliers, rows.penalties)
        dual, self.has_converged = None, False
        for _ in range(_MAX_STEPS):
            value, gradient = core.evaluate(weights)
            gradient += rows.combine(multipliers)
            excess = rows.excess(weights)
            # A row whose multiplier is at its penalty may be exceeded, and one without a multiplier may have room.
            error = np.maximum(excess * (multipliers < rows.penalties), -excess * (multipliers > 0))
            gap = core.gap(weights, gradient) / max(value, 1e-3)
            if np.all(error <= _tolerances(rows)) and gap <= (_LOOSE_GAP if rows.is_provisional else _GAP):
                self.has_converged = True
                break
            if deadline.has_passed():
                break
            factor = self._factorise(weights, gradient)
            if dual is None or dual.factor is not factor:
                dual = _Dual(factor, rows)
            weights, multipliers = dual.step(weights, multipliers, gradient, excess)
        return weights, multipliers

    def _first_guess(self) -> Floats:
        """Nearly the solution without the rows, by block principal pivoting (Júdice and Pires, 1994).

        Each round solves for the beamlets in use as if they could be negative, and exchanges those that are for those
        that would lower the objective. That finds the zeros much sooner than the dual does, but it may cycle.
        """
        core, scale = self._core, self._scale
        descended = weights = self._descend()
        ranked = np.argsort(-weights / scale)
        free = ranked[: min(int(_FIRST_SHARE * np.count_nonzero(weights)), _FIRST_MOST) + 1]
        for number in range(_MAX_PIVOTS):
            damping, start = max(_FIRST_DAMPING / 10**number, _DAMPING), np.zeros(len(scale))
            factor = self._factor_of(free, ranked[: 2 * len(free)], damping)
            start[free] = weights[free]
            gradient = core.evaluate(start)[1]
            own = (gradient[factor.free] * factor.scale).astype(np.float32)
            start[factor.free] -= factor.scale * blas.strsv(factor.upper, blas.strsv(factor.upper, own, trans=1))
            weights, pull = np.maximum(start, 0), -core.evaluate(start)[1] * scale
            ranked = np.argsort(np.where(start > 0, -np.inf, -pull * (start == 0)))
            entering = ranked[(start[ranked] == 0) & (pull[ranked] > 0)][: len(free) // 3 + 1]
            settled = number and np.count_nonzero(start < 0) + len(entering) <= _SETTLED * len(free)
            if settled or deadline.has_passed() or not len(free := np.r_[np.flatnonzero(weights), entering]):
                break
        # Even unsettled pivots are the better start: the gradient steps leave the dual far more zeros to find.
        return weights if weights.any() else descended

    def _descend(self) -> Floats:
        """A few accelerated projected gradients."""
        core, scale = self._core, self._scale
        # Scaled sums of the rows' sizes bound the curvature. Only the smoothing has negative entries.
        rough = abs(core.roughness)
        bound = np.maximum((core.curvature(scale) + 4 * (rough @ scale) @ rough) / scale, scale**-2)
        weights = ahead = np.zeros(len(bound))
        for k in range(_FIRST_ITERATIONS):
            new = np.maximum(ahead - (core.curvature(ahead.astype(np.float32)) + core.linear) / bound, 0)
            weights, ahead = new, new + k / (k + 3) * (new - weights)
        return weights

    def _factorise(self, weights: Floats, gradient: Floats) -> _Factor:
        """A factor for the beamlets that are in use or would lower the objective: the last one, if it has them."""
        needed = (weights > 0) | (gradient < 0)
        if (last := self._factor) is not None and needed[last.free].sum() == needed.sum() > 0.8 * len(last.free):
            return last
        eager = np.argsort(np.where(weights > 0, -np.inf, gradient * self._scale))
        used = np.count_nonzero(weights)
        free = eager[: int(min(needed.sum() * (1 + _SPARE), used + _NEW_BEAMLETS)) + 1]
        self._factor = self._factor_of(free, eager[: int(len(free) * (1 + _GRAM_SPARE))], _DAMPING)
        return self._factor

    def _factor_of(self, free: Ints, likely: Ints, damping: float) -> _Factor:
        """If the Gram matrix lacks one of `free`, it is extended to all that are `likely` to be needed."""
        if np.any(self._gram.slots[free] < 0):
            self._gram.add(likely)
        free = free[np.argsort(self._gram.slots[free])]
        while True:
            system = self._gram.scaled_block(free, self._scale[free])
            system[np.diag_indices(len(free))] += damping
            if factorise(system):
                return _Factor(free, self._scale[free], system.T)
            damping *= 10


def _tolerances(rows: Rows) -> Floats:
    return np.where(rows.is_provisional & rows.is_local, _LOOSE_VIOLATION_GY, np.full(len(rows.bounds), _VIOLATION_GY))


class _Dual:
    """The dual of a step, over the rows and bounds met so far. Rows are numbered first, then the bounds."""

    def __init__(self, factor: _Factor, rows: Rows) -> None:
        self.factor, self._rows = factor, rows
        self._members: Ints = np.zeros(0, dtype=int)
        self._columns: Floats = np.zeros((0, len(factor.free)))  # each member's normal, solved with the factor
        self._products: Floats = np.zeros((0, 0))

    def step(self, weights: Floats, multipliers: Floats, gradient: Floats, excess: Floats) -> tuple[Floats, Floats]:
        """Solve the core over the factor's beamlets: the new weights and multipliers.

        Let H = U'U be the Hessian, and A hold the normals of the rows and of the bounds x >= 0. Let g be the gradient
        of the Lagrangian at the multipliers y, and r the excess of each row and bound. The change of y solves

            minimise  dy'(A H^-1 A') dy / 2 - dy'(r - A H^-1 g)   over  0 <= y + dy <= penalties

        and the step is  dx = -H^-1 (g + A' dy).  What that step violates joins A, until it violates nothing.
        """
        free, scale, upper, rows = self.factor.free, self.factor.scale, self.factor.upper, self._rows
        count = len(excess)
        bound_multipliers = np.where(weights[free] > 0, 0, np.maximum(gradient[free] * scale, 0))
        old = np.r_[multipliers, bound_multipliers]
        plain = blas.strsv(upper, (bound_multipliers - gradient[free] * scale).astype(np.float32), trans=1).astype(
            float
        )
        residual = np.r_[excess, -weights[free] / scale]
        penalties = np.r_[rows.penalties, np.full(len(free), np.inf)]
        tolerance = np.r_[
            _tolerances(rows) / 5,
            np.full(len(free), (1e-5 if rows.is_provisional else 1e-9) * np.max(weights[free] / scale)),
        ]

        self._admit(np.flatnonzero(old > 0))
        change = np.zeros(len(old))
        while True:
            members, image = self._members, plain
            if len(members):
                change[members] = solve_box_qp(
                    self._products,
                    residual[members] + blas.dgemv(1.0, self._columns.T, plain, trans=1),
                    -old[members],
                    (penalties - old)[members],
                    change[members],
                    tolerance[members],
                )
                image = plain - blas.dgemv(1.0, self._columns.T, change[members])
            new = weights.copy()
            new[free] += scale * blas.strsv(upper, image.astype(np.float32))
            broken = np.r_[rows.excess(new), -new[free] / scale] - tolerance
            broken[members] = 0
            worst_rows = np.argsort(-broken[:count])[:_NEW_ROWS]
            wanted = np.r_[worst_rows, count + np.argsort(-broken[count:])[:_NEW_BOUNDS]]
            if not len(wanted := wanted[broken[wanted] > 0]):
                break
            self._admit(wanted)
        final = np.where(change >= penalties - old, penalties, old + change)
        new[free[final[count:] > 0]] = 0
        return np.maximum(new, 0), final[:count]

    def _admit(self, wanted: Ints) -> None:
        """Add rows and bounds to the dual."""
        if not len(new := np.setdiff1d(wanted, self._members)):
            return
        free, count = self.factor.free, len(self._rows.bounds)
        is_row = new < count
        normals = np.zeros((len(new), len(free)), dtype=np.float32)
        normals[is_row] = self._rows.matrix[new[is_row]].toarray().take(free, axis=1) * self.factor.scale.astype(
            np.float32
        )
        normals[np.flatnonzero(~is_row), new[~is_row] - count] = -1
        added = blas.strsm(1.0, self.factor.upper, normals.T, trans_a=1, overwrite_b=True).T.astype(float)
        known = len(self._members)
        self._members, self._columns = np.r_[self._members, new], np.vstack([self._columns, added])
        products = np.empty((len(self._members),) * 2)
        products[:known, :known] = self._products
        products[:, known:] = blas.dgemm(1.0, self._columns.T, added.T, trans_a=1)
        products[known:, :known] = products[:known, known:].T
        fresh = np.arange(known, len(products))
        products[fresh, fresh] = products[fresh, fresh] * (1 + _DUAL_DAMPING) + 1e-12
        self._products = products
