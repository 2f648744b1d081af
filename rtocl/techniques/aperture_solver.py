"""Direct aperture optimisation by gradients (Bzdusek et al., Med Phys 36, 2009), with the method of multipliers.

The merit is that of `optimisation.lagrangian`, as a function of the dose. The chain rule takes its gradient on to the
leaves and the segments' weights, which L-BFGS moves together. Each pair is moved by its middle and its opening, so
that the least gap is a bound. Leaf speed and reach are penalties that start a little inside the limit. What still
exceeds a limit afterwards is cut off, and the verdict is on the dose of those apertures. The problem is not convex.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.dose.photon.control_points import Segments
from rtocl.dose.photon.views import FluenceDose
from rtocl.dose.products import multiply, multiply_left
from rtocl.optimisation.convex import Core
from rtocl.optimisation.lagrangian import Lagrangian
from rtocl.optimisation.lbfgs import Iterate, Lbfgs, Merit
from rtocl.optimisation.multipliers import Descent
from rtocl.techniques.apertures import SPARE_MM, Apertures

_STEPS = 50
_INSIDE_MM = 1.0
# Of the penalties, over the curvature of the dose. Stiff ones slow the steps down, and a sketch may be cut off further.
_LIMIT_STIFFNESS, _SKETCH_STIFFNESS = 1.0, 0.03
# For the scale of the variables: the integral of a ray's squared dose along it, and of a penumbra's squared slope.
RAY_MM, EDGE_PER_MM = 50.0, 0.07


def stiffening(lagrangian: Lagrangian, core: Core) -> float:
    """Constraints that act add to the dose's curvature, and a machine's limits have to stay as stiff as that."""
    return max(float(lagrangian.curvatures.sum()) / (2 * core.objective.unit), 1)


class ApertureSolver(Descent):
    tolerance, most_rounds = 6e-3, 24

    def __init__(self, core: Core, apertures: Apertures) -> None:
        self._core, self._apertures = core, apertures
        voxels, weights, _, signs = core.squared_terms
        holding = weights[(signs <= 0) & np.isin(voxels, apertures.voxels)]
        self._curvature = 2 * float(np.sum(holding**2) / holding.sum())

    def descend(self, lagrangian: Lagrangian, memory: Lbfgs, enough: float) -> Iterate:
        return self._descend(lagrangian, memory, self._apertures.segments, self._apertures.views, _LIMIT_STIFFNESS)

    def sketch(self, lagrangian: Lagrangian, memory: Lbfgs, enough: float) -> Iterate:
        """The change of dose comes from fewer directions. The round still starts from the true dose, and ends on it."""
        if (coarse := self._apertures.coarse()) is None:
            return self.descend(lagrangian, memory, enough)
        return replace(self._descend(lagrangian, memory, *coarse, _SKETCH_STIFFNESS), residual=np.inf)

    def _merit(self, lagrangian: Lagrangian, segments: Segments, views: FluenceDose) -> Merit:
        """As a function of the fluences' steps. A mean dose is linear in those, so it needs none of its voxels."""
        rows, first = lagrangian.rows, segments.steps(*self._apertures.split(lagrangian.start))
        ((matrix, voxels),) = lagrangian.voxels.items()
        inputs = matrix.values[voxels]
        inputs = inputs[:, chosen := np.unique(inputs.indices).astype(np.int64)]
        own = (slice(*ends) for ends in pairwise(rows.indptr))
        by_rows = np.array([views.gradient(rows.data[k] * 1.0, rows.indices[k].astype(np.int64)).ravel() for k in own])
        start = views.dose(first, chosen)

        def merit(steps: Floats) -> tuple[float, Floats]:
            of_voxels = multiply(inputs, views.dose(steps, chosen) - start)
            value, slopes = lagrangian(np.r_[of_voxels, by_rows @ (steps - first).ravel()])
            of_rows = slopes[len(voxels) :].astype(np.float32) @ by_rows
            return value, views.gradient(multiply_left(inputs, slopes), chosen) + of_rows.reshape(steps.shape)

        return merit

    def _curvatures(self, leaves: Floats, units: Floats) -> tuple[Floats, Floats]:
        """About those of the merit, in each leaf and in each segment's weight."""
        apertures, firsts = self._apertures, self._apertures.segments.firsts
        widths = np.diff(apertures.segments.fluence_grid.rows_mm)
        of_area = self._curvature * RAY_MM / np.prod(apertures.grid.spacing_mm)
        passing = sum(np.bincount(firsts + end, units / 2, len(leaves)) for end in (0, 1)) + 0.3 * units.mean()
        areas = ((leaves[..., 1] - leaves[..., 0]) @ widths)[firsts]
        return of_area * EDGE_PER_MM * np.outer(passing**2, widths), of_area * (areas + 0.3 * areas.mean())

    def _descend(
        self, lagrangian: Lagrangian, memory: Lbfgs, segments: Segments, views: FluenceDose, of_limits: float
    ) -> Iterate:
        apertures, merit = self._apertures, self._merit(lagrangian, segments, views)
        stiffer = stiffening(lagrangian, self._core)
        start, start_units = apertures.split(lagrangian.start)
        (of_leaves, of_units), firsts, size = self._curvatures(start, start_units), segments.firsts, start[..., 0].size
        of_leaves, of_units = stiffer * of_leaves, stiffer * of_units
        stiffness = of_limits * of_leaves[..., None]
        step = apertures.of_points([track.step_mm - _INSIDE_MM for track in apertures.tracks])[firsts, None, None]
        lower, upper = apertures.reach_mm.T[:, :, None, None]

        def unpacked(z: Floats) -> tuple[Floats, Floats]:
            middle, opening = z[: 2 * size].reshape(2, *of_leaves.shape)
            return np.dstack([middle - opening / 2, middle + opening / 2]), z[2 * size :]

        def whole(z: Floats) -> tuple[float, Floats]:
            leaves, units = unpacked(z)
            value, by_steps = merit(segments.steps(leaves, units))
            by_leaves, by_units = segments.gradient(by_steps, leaves, units)
            way = leaves[firsts + 1] - leaves[firsts]
            beyond, too_fast = leaves - leaves.clip(lower + _INSIDE_MM, upper - _INSIDE_MM), way - way.clip(-step, step)
            value += float(np.sum(stiffness * beyond**2) + np.sum(stiffness[firsts] * too_fast**2)) / 2
            by_leaves += stiffness * beyond
            by_leaves[firsts + 1] += stiffness[firsts] * too_fast
            by_leaves[firsts] -= stiffness[firsts] * too_fast
            return value, np.r_[by_leaves.sum(axis=2).ravel(), np.diff(by_leaves).ravel() / 2, by_units]

        z = np.r_[start.mean(axis=2).ravel(), np.diff(start).ravel(), start_units]
        curvatures = np.r_[2 * of_leaves.ravel(), of_leaves.ravel() / 2, of_units]
        least, greatest = apertures.weight_limits
        least = np.r_[np.full(size, -np.inf), np.full(size, apertures.mlc.least_gap_mm + SPARE_MM), least]
        greatest = np.r_[np.full(2 * size, np.inf), greatest]
        found = memory.minimise(whole, z.clip(least, greatest), curvatures, least, greatest, _STEPS)
        # The dose has a kink wherever a leaf crosses a pixel, so the gradient does not vanish at a minimum.
        return replace(found, x=apertures.lift(*unpacked(found.x)), residual=0.0)
