"""The method of multipliers for beamlets, as `lagrangian` describes it.

It needs only products with the matrix, so its memory follows the non-zeros, and it takes one-sided terms. Its
multipliers are not precise enough for a tight lower bound.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.threads import in_threads
from rtocl.optimisation.blocks import Blocks
from rtocl.optimisation.convex import Core, Rows
from rtocl.optimisation.lagrangian import AugmentedLagrangian, Merit, minimise_within
from rtocl.optimisation.squares import Squares, clipped_jobs, clipped_terms

_STEPS, _FIRST_STEPS = 30, 60
# The curvature that a row adds along its normal, where each beamlet's own is 1.
_STIFFNESS = 10.0
# A one-sided term that is further than this share of the highest dose from acting is left out of a call.
_NEAR = 0.06


class QuasiNewtonSolver:
    is_exact, has_converged, settles_at = False, True, 0.0125

    def __init__(self, core: Core) -> None:
        self.core = core

    @cached_property
    def _blocks(self) -> Blocks:
        objective = self.core.objective
        return Blocks(self.core.matrix, np.union1d(np.flatnonzero(objective.quadratic), objective.one_sided.voxels))

    @cached_property
    def _two_sided(self) -> tuple[Ints, Floats, Floats]:
        """Their voxels, their terms as squares about a centre, and the linear part that remains."""
        objective = self.core.objective
        voxels = np.flatnonzero(objective.quadratic)
        terms = clipped_terms(
            weights := objective.quadratic[voxels], -objective.linear[voxels] / (2 * weights), -np.inf, np.inf
        )
        return voxels, terms, self.core.matrix.row(np.where(objective.quadratic > 0, 0, objective.linear))

    @cached_property
    def _diagonal(self) -> Floats:
        """Of the Hessian, as though all underdose terms and a tenth of the others acted."""
        core, terms = self.core, self.core.objective.one_sided
        acting = np.bincount(terms.voxels, terms.weights * np.where(terms.signs < 0, 1, 0.1), core.matrix.grid.voxels)
        diagonal = 2 * (
            Squares(core.matrix, core.objective.quadratic + acting).diagonal() + core.roughness.power(2).sum(axis=0)
        )
        return np.asarray(diagonal + 0.05 * diagonal.mean())

    def solve(self, rows: Rows, start: Floats | None) -> tuple[Floats, Floats]:
        weights = self._even() if start is None else start
        squared = sparse.csr_array(
            (np.square(rows.matrix.data), rows.matrix.indices, rows.matrix.indptr), rows.matrix.shape
        )
        rho = _STIFFNESS * rows.stiffness / np.maximum(squared @ (1 / self._diagonal).astype(np.float32), 1e-12)
        lagrangian = AugmentedLagrangian.near(weights, self.core, rows, rho, _NEAR)
        # A row of a mean dose adds curvature in one direction only, which is no reason to slow every beamlet down.
        acting = (rho * (lagrangian.residuals > 0) * rows.is_local).astype(np.float32)
        scale = (self._diagonal + acting @ squared) ** -0.5
        weights = self.descend(self._merit(lagrangian), weights, scale, _FIRST_STEPS if start is None else _STEPS)
        return weights, lagrangian.multipliers(weights)

    def descend(self, merit: Merit, weights: Floats, scale: Floats, steps: int) -> Floats:
        return minimise_within(merit, weights, scale, np.zeros(len(weights)), np.full(len(weights), np.inf), steps)

    def _even(self) -> Floats:
        """Equal weights, scaled to give the targets their dose on average."""
        objective, ones = self.core.objective, np.ones(self.core.matrix.variables)
        dose, under = self.core.matrix.dose(ones).values.ravel(), objective.one_sided[objective.one_sided.signs < 0]
        wanted = np.sum(np.maximum(-objective.linear, 0)) / 2 + np.sum(under.weights * under.thresholds)
        given = np.sum((objective.linear < 0) * objective.quadratic * dose) + np.sum(under.weights * dose[under.voxels])
        return ones * float(wanted / max(given, 1e-12))

    def _merit(self, lagrangian: AugmentedLagrangian) -> Merit:
        (voxels, two_sided, linear), smoothing = self._two_sided, self._smoothing
        rows, near, close = lagrangian.rows, lagrangian.one_sided, lagrangian.close
        lowest, highest = np.where(near.signs < 0, -np.inf, 0), np.where(near.signs < 0, 0, np.inf)
        one_sided = clipped_terms(near.weights, near.thresholds, lowest, highest)
        jobs = self._blocks.jobs(np.r_[voxels, near.voxels], np.vstack([two_sided, one_sided]))
        of_rows = clipped_terms(lagrangian.rho / 2, lagrangian.centres, 0, rows.penalties)
        jobs += clipped_jobs(rows.matrix, close, of_rows[close])

        def merit(x: Floats) -> tuple[float, Floats]:
            total, smooth = np.sum(in_threads([partial(job, x) for job in jobs]), axis=0), smoothing @ x
            return float(total[-1] + x @ (linear + smooth)), total[:-1] + linear + 2 * smooth

        return merit

    @cached_property
    def _smoothing(self) -> sparse.csr_array:
        return sparse.csr_array(self.core.roughness.T @ self.core.roughness)
