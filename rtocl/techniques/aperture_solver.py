"""Direct aperture optimisation by gradients (Bzdusek et al., Med Phys 36, 2009), with the method of multipliers.

The merit is that of `optimisation.lagrangian`, as a function of the dose. The chain rule takes its gradient on to the
leaves and the segments' weights, which L-BFGS-B moves together. Each pair is moved by its middle and its opening, so
that the least gap is a bound. Leaf speed and reach are penalties that start a little inside the limit. What still
exceeds a limit afterwards is cut off, and the verdict is on the dose of those apertures. The problem is not convex.
"""

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.optimisation.convex import Core, Rows
from rtocl.optimisation.lagrangian import AugmentedLagrangian, Merit, minimise_within
from rtocl.techniques.apertures import SPARE_MM, Apertures

_STEPS = 50
# Each row's rho, over the curvature of one target voxel: of a point's dose, and of a mean dose.
_POINT_STIFFNESS, _MEAN_STIFFNESS = 20.0, 2.0
_NEAR = 0.08
_INSIDE_MM, _LIMIT_STIFFNESS = 1.0, 1.0
# For the scale of the variables: the integral of a ray's squared dose along it, and of a penumbra's squared slope.
_RAY_MM, _EDGE_PER_MM = 50.0, 0.07


class ApertureSolver:
    is_exact, has_converged, settles_at = False, True, 0.008

    def __init__(self, core: Core, apertures: Apertures) -> None:
        self._core, self._apertures, objective = core, apertures, core.objective
        self._quadratic, self._linear = objective.quadratic[apertures.voxels], objective.linear[apertures.voxels]
        self._one_sided = objective.one_sided[np.isin(objective.one_sided.voxels, apertures.voxels)]
        holding = np.r_[self._quadratic, self._one_sided.weights[self._one_sided.signs < 0]]
        self._curvature = 2 * float(np.sum(holding**2) / holding.sum())

    def solve(self, rows: Rows, start: Floats | None) -> tuple[Floats, Floats]:
        assert start is not None, "apertures start from sequenced fluences"
        norms = np.maximum(rows.matrix.power(2).sum(axis=1), 1e-12)
        rho = np.where(rows.is_local, _POINT_STIFFNESS, _MEAN_STIFFNESS) * rows.stiffness * self._curvature / norms
        # Rows that act add to the dose's curvature, and the leaves' limits have to stay as stiff as that.
        acting = rows.is_local & ((rows.multipliers > 0) | (rows.excess(start) > 0))
        stiffer = 1 + float(np.sum(rho * norms * acting)) / (2 * self._core.objective.unit)
        lagrangian = AugmentedLagrangian.near(start, self._core, rows, rho, _NEAR)
        weights = self._descend(*self._merit(lagrangian), start, stiffer)
        return weights, lagrangian.multipliers(weights)

    def _merit(self, lagrangian: AugmentedLagrangian) -> tuple[Merit, Ints]:
        """As a function of the dose; and the only voxels whose dose it reads."""
        rows, near, close = lagrangian.rows, lagrangian.one_sided, lagrangian.close
        own, places = rows.matrix[close], np.searchsorted(self._apertures.voxels, near.voxels)
        chosen = np.unique(np.r_[np.flatnonzero((self._quadratic > 0) | (self._linear != 0)), places, own.indices])
        own = sparse.csr_array(
            (own.data * 1.0, np.searchsorted(chosen, own.indices), own.indptr), (len(close), len(chosen))
        )
        quadratic, linear, places = self._quadratic[chosen], self._linear[chosen], np.searchsorted(chosen, places)
        rho, centres, penalties = lagrangian.rho[close], lagrangian.centres[close], rows.penalties[close]

        def merit(d: Floats) -> tuple[float, Floats]:
            excess, residuals = np.maximum(near.signs * (d[places] - near.thresholds), 0), own @ d - centres
            pull = np.clip(rho * residuals, 0, penalties)
            value = d @ (quadratic * d + linear) + near.weights @ excess**2 + pull @ (residuals - pull / (2 * rho))
            slopes = np.bincount(places, 2 * near.weights * near.signs * excess, len(d))
            return float(value) + self._core.objective.constant, slopes + 2 * quadratic * d + linear + pull @ own

        return merit, chosen

    def _curvatures(self, leaves: Floats, units: Floats) -> tuple[Floats, Floats]:
        """About those of the merit, in each leaf and in each segment's weight."""
        apertures, firsts = self._apertures, self._apertures.segments.firsts
        widths = np.diff(apertures.segments.fluence_grid.rows_mm)
        of_area = self._curvature * _RAY_MM / np.prod(apertures.grid.spacing_mm)
        passing = sum(np.bincount(firsts + end, units / 2, len(leaves)) for end in (0, 1)) + 0.3 * units.mean()
        areas = ((leaves[..., 1] - leaves[..., 0]) @ widths)[firsts]
        return of_area * _EDGE_PER_MM * np.outer(passing**2, widths), of_area * (areas + 0.3 * areas.mean())

    def _descend(self, merit: Merit, chosen: Ints, weights: Floats, stiffer: float) -> Floats:
        apertures, segments = self._apertures, self._apertures.segments
        start, start_units = apertures.split(weights)
        (of_leaves, of_units), firsts, size = self._curvatures(start, start_units), segments.firsts, start[..., 0].size
        of_leaves, of_units = stiffer * of_leaves, stiffer * of_units
        stiffness = _LIMIT_STIFFNESS * of_leaves[..., None]
        step = apertures.of_points([track.step_mm - _INSIDE_MM for track in apertures.tracks])[firsts, None, None]
        lower, upper = apertures.reach_mm.T[:, :, None, None]

        def unpacked(z: Floats) -> tuple[Floats, Floats]:
            middle, opening = z[: 2 * size].reshape(2, *of_leaves.shape)
            return np.dstack([middle - opening / 2, middle + opening / 2]), z[2 * size :]

        def whole(z: Floats) -> tuple[float, Floats]:
            leaves, units = unpacked(z)
            value, slopes = merit(apertures.views.dose(segments.steps(leaves, units), chosen))
            by_leaves, by_units = segments.gradient(apertures.views.gradient(slopes, chosen), leaves, units)
            way = leaves[firsts + 1] - leaves[firsts]
            beyond, too_fast = leaves - leaves.clip(lower + _INSIDE_MM, upper - _INSIDE_MM), way - way.clip(-step, step)
            value += float(np.sum(stiffness * beyond**2) + np.sum(stiffness[firsts] * too_fast**2)) / 2
            by_leaves += stiffness * beyond
            by_leaves[firsts + 1] += stiffness[firsts] * too_fast
            by_leaves[firsts] -= stiffness[firsts] * too_fast
            return value, np.r_[by_leaves.sum(axis=2).ravel(), np.diff(by_leaves).ravel() / 2, by_units]

        z = np.r_[start.mean(axis=2).ravel(), np.diff(start).ravel(), start_units]
        scale = np.r_[2 * of_leaves.ravel(), of_leaves.ravel() / 2, of_units] ** -0.5
        least, greatest = apertures.weight_limits
        least = np.r_[np.full(size, -np.inf), np.full(size, apertures.mlc.least_gap_mm + SPARE_MM), least]
        greatest = np.r_[np.full(2 * size, np.inf), greatest]
        return apertures.lift(
            *unpacked(minimise_within(whole, z.clip(least, greatest), scale, least, greatest, _STEPS))
        )
