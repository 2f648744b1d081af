"""Steps on the Lagrangian in the changes z of a clinic's plan. With h each variable's own curvature, the merit is

    Lagrangian(dose(z)) + e sum(h z^2) / 2 + the penalties of the limits that are no bounds

Hundreds of variables reach each voxel. So the second term hardly resists a change in which they act together, but it
keeps them from changes that cancel in the dose. What still exceeds a limit afterwards is cut off.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.products import multiply, multiply_left
from rtocl.optimisation.constraints import stacked
from rtocl.optimisation.convex import Core
from rtocl.optimisation.lagrangian import Lagrangian
from rtocl.optimisation.lbfgs import Iterate, Lbfgs, Merit
from rtocl.optimisation.multipliers import Descent
from rtocl.techniques.aperture_solver import stiffening

if TYPE_CHECKING:
    from rtocl.techniques.clinic.plan import ClinicPlan

_STEPS = 20
# e, and the stiffness of a limit on single variables, in multiples of their own curvature.
DAMPING, _LIMIT_STIFFNESS = 0.05, 10.0
# A limit on a whole beam costs this many objectives, if its ratio is exceeded by 1.
_BEAM_STIFFNESS = 1000.0


def _merit_of_dose(lagrangian: Lagrangian) -> tuple[Merit, Ints]:
    """As a function of the dose in a lifted x; and the only voxels whose dose it reads."""
    ((matrix, voxels),) = lagrangian.voxels.items()
    inputs = stacked([matrix.values[voxels], lagrangian.rows])
    inputs = inputs[:, chosen := np.unique(inputs.indices)]
    start = lagrangian.start[chosen]

    def merit(d: Floats) -> tuple[float, Floats]:
        value, slopes = lagrangian(multiply(inputs, d - start))
        return value, multiply_left(inputs, slopes)

    return merit, chosen


class ClinicSolver(Descent):
    tolerance, most_rounds = 6e-3, 24

    def __init__(self, core: Core, plan: "ClinicPlan", prescription_gy: float) -> None:
        self._core, self._plan = core, plan
        self._least_objective = core.objective.unit * (0.01 * prescription_gy) ** 2
        assert core.objective.damping is not None
        self._curvatures = 2 * plan.changes_in(core.objective.damping) / DAMPING

    def descend(self, lagrangian: Lagrangian, memory: Lbfgs, enough: float) -> Iterate:
        plan, (merit, chosen) = self._plan, _merit_of_dose(lagrangian)
        own, stiffer = self._curvatures, stiffening(lagrangian, self._core)
        stiffness = plan.by_beam(_LIMIT_STIFFNESS * stiffer * own)
        weight = _BEAM_STIFFNESS * (self._core.value(lagrangian.start) + stiffer * self._least_objective)

        def whole(z: Floats) -> tuple[float, Floats]:
            changes = plan.by_beam(z)
            value, slopes = merit(plan.output_factor * plan.engine_dose.dose(changes, chosen))
            gradients = plan.engine_dose.gradient(plan.output_factor * slopes, changes, chosen)
            for k, beam in enumerate(plan.own):
                penalty, gradient = beam.penalty(changes[k], stiffness[k], weight)
                value, gradients[k] = value + penalty, gradients[k] + gradient
            return value + DAMPING * float(own @ z**2) / 2, np.concatenate(gradients) + DAMPING * own * z

        found = memory.minimise(whole, plan.changes_in(lagrangian.start), stiffer * own, *plan.bounds, _STEPS)
        return replace(found, x=plan.lift(found.x), residual=0.0)
