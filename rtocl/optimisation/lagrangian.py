"""The augmented Lagrangian of one round (Nocedal and Wright, Numerical Optimization, chapter 17):

    f(x) + sum over constraints of  max over 0 <= v <= penalty of  v c(x) - (v - y)^2 / (2 rho)

Here c is a constraint's excess and y its multiplier. The v that attains the maximum is the next multiplier. It is
written as a function of the change of some doses from one plan, so that every technique can use it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl.dose.linear import LinearDose
from rtocl.dose.products import multiply, multiply_left
from rtocl.optimisation.constraints import stacked
from rtocl.optimisation.convex import Core
from rtocl.optimisation.smooth_constraint import SmoothConstraint, side_by_side
from rtocl.optimisation.smooth_metrics import Piece

# In the curvature, a one-sided term that does not act yet counts by this share.
_NOT_ACTING = 0.1


@dataclass(frozen=True)
class Aim:
    """A constraint's part in a round: its excess now, how far inside it aims, and its largest multiplier."""

    excess: float
    margin: float
    penalty: float


@dataclass(frozen=True, eq=False)
class _Part:
    """A constraint in the Lagrangian. Each piece has its factor, and its place among all points."""

    constraint: SmoothConstraint
    margin: float
    penalty: float
    constant: float
    row: int | None
    pieces: list[tuple[float, Piece, slice]]

    def at(self, doses: Floats, of_rows: Floats) -> tuple[float, float, list[Floats]]:
        """Its excess, its next multiplier, and the slopes of its pieces."""
        excess, slopes = self.constant + (0.0 if self.row is None else of_rows[self.row]), []
        for factor, piece, place in self.pieces:
            value, own = piece.function(doses[place])
            excess += factor * value
            slopes.append(own)
        return excess, min(max(self.constraint.multiplier + self.constraint.rho * excess, 0.0), self.penalty), slopes


class Lagrangian:
    """Its argument is the change from the plan `start`: of the doses of `voxels`, and then of `rows @ x`.

    The smoothing of fluences is not in it.

    Attributes:
        voxels: Those that it reads, for the nominal matrix and then for each matrix of an error scenario.
        rows: The objective's mean doses, and then the constraints' linear parts.
        curvatures: About its second derivative by each of those voxels.
    """

    def __init__(
        self, core: Core, start: Floats, aims: Mapping[SmoothConstraint, Aim], width_gy: float, reach_gy: float
    ) -> None:
        self.start = start
        dose, (voxels, weights, centres, signs) = core.matrix.dose(start).values.ravel(), core.squared_terms
        residuals = dose[voxels] - centres
        near = signs * residuals > -reach_gy
        rows, self._parts, count = [core.mean_terms], list[_Part](), 0
        smoothed = side_by_side(lambda each: each.near(start, width_gy, each.reach_gy), list(aims), start)
        for constraint, aim in aims.items():
            row, pieces = smoothed[constraint]
            placed, constant = [], aim.excess + aim.margin
            for factor, piece in pieces:
                placed.append((factor, piece, slice(count, count := count + len(piece.doses))))
                constant -= factor * piece.function(piece.doses)[0]
            self._parts.append(
                _Part(constraint, aim.margin, aim.penalty, constant, None if row is None else len(rows), placed)
            )
            rows += [] if row is None else [row]
        self.rows = stacked([sparse.csr_array(row[None].astype(np.float32)) for row in rows])
        places = self._lay_out(core.matrix, voxels[near])
        self._squares = places, weights[near], residuals[near], signs[near]
        self._doses = np.concatenate(
            [np.zeros(0), *(piece.doses for part in self._parts for _, piece, _ in part.pieces)]
        )
        of_points = [
            abs(factor) * part.constraint.multiplier * piece.curvatures
            for part in self._parts
            for factor, piece, _ in part.pieces
        ]
        acting = np.where(signs[near] * residuals[near] >= 0, 1, _NOT_ACTING)
        self.curvatures: Floats = multiply_left(self._points, np.concatenate([np.zeros(0), *of_points]))
        self.curvatures += np.bincount(places, 2 * weights[near] * acting, len(self.curvatures))
        self._first = self._doses_of(start)

    def _doses_of(self, weights: Floats) -> Floats:
        return np.concatenate([matrix.dose(weights).values.ravel()[own] for matrix, own in self.voxels.items()])

    def _lay_out(self, nominal: LinearDose, of_objective: Ints) -> Ints:
        """Number the voxels that are read. The result is the place of each of the objective's."""
        matrices = {id(nominal.values): nominal}
        is_read = {id(nominal.values): np.bincount(of_objective, minlength=nominal.grid.voxels) > 0}
        for part in self._parts:
            matrices.setdefault(key := id(part.constraint.matrix.values), part.constraint.matrix)
            for _, piece, _ in part.pieces:
                is_read.setdefault(key, np.zeros(nominal.grid.voxels, dtype=bool))[piece.points.indices] = True
        self.voxels = {matrices[key]: np.flatnonzero(own) for key, own in is_read.items()}
        firsts = np.cumsum([0, *map(len, self.voxels.values())])
        places = {key: first + np.cumsum(own) - 1 for first, (key, own) in zip(firsts, is_read.items(), strict=False)}
        points = [sparse.csr_array((0, firsts[-1]), dtype=np.float32)]
        for part in self._parts:
            for _, piece, _ in part.pieces:
                own, columns = piece.points, places[id(part.constraint.matrix.values)][piece.points.indices]
                arrays = own.data.astype(np.float32), columns.astype(np.int32), own.indptr.astype(np.int32)
                points.append(sparse.csr_array(arrays, (own.shape[0], firsts[-1])))
        self._points = stacked(points)
        return np.asarray(places[id(nominal.values)][of_objective])

    def __call__(self, change: Floats) -> tuple[float, Floats]:
        """The value, up to a constant, and the gradient."""
        of_voxels, of_rows = np.split(change, [self._points.shape[1]])
        doses = self._doses + multiply(self._points, of_voxels)
        by_points, by_rows = np.zeros(len(doses)), np.r_[1.0, np.zeros(len(of_rows) - 1)]
        value = of_rows[0]
        for part in self._parts:
            excess, multiplier, slopes = part.at(doses, of_rows)
            value += multiplier * excess - (multiplier - part.constraint.multiplier) ** 2 / (2 * part.constraint.rho)
            if part.row is not None:
                by_rows[part.row] = multiplier
            for (factor, _, place), own in zip(part.pieces, slopes, strict=True):
                by_points[place] = multiplier * factor * own
        by_voxels = multiply_left(self._points, by_points)
        value += _add_squares(*self._squares, of_voxels, by_voxels)
        return float(value), np.r_[by_voxels, by_rows]

    def end_at(self, weights: Floats) -> float:
        """Give each constraint its next multiplier. The result is the largest change of a dose that was read."""
        change = self._doses_of(weights) - self._first
        doses = self._doses + multiply(self._points, change)
        of_rows = multiply(self.rows, weights - self.start)
        for part in self._parts:
            excess, multiplier, slopes = part.at(doses, of_rows)
            moves = (np.abs(doses[place] - piece.doses).max(initial=0) for _, piece, place in part.pieces)
            part.constraint.moved_gy, part.constraint.foreseen = max(moves, default=0.0), excess - part.margin
            part.constraint.continue_from(multiplier, [(p[1], own) for p, own in zip(part.pieces, slopes, strict=True)])
        return float(np.abs(change).max(initial=0))


@kernel
def _add_squares(
    places: Ints, weights: Floats, residuals: Floats, signs: Floats, change: Floats, gradient: Floats
) -> float:
    total = 0.0
    for i in range(len(places)):
        residual = residuals[i] + change[places[i]]
        if residual * signs[i] >= 0:
            total += weights[i] * residual * residual
            gradient[places[i]] += 2 * weights[i] * residual
    return total
