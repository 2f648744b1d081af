"""Steps on the Lagrangian in the weights of beamlets.

It needs only products with the matrix, so its memory follows the non-zeros, and it takes one-sided terms.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import one_blas_thread
from rtocl.dose.linear import LinearDose
from rtocl.dose.products import multiply, multiply_left
from rtocl.optimisation.blocks import Blocks
from rtocl.optimisation.convex import Core
from rtocl.optimisation.lagrangian import Lagrangian
from rtocl.optimisation.lbfgs import Iterate, Lbfgs, Merit
from rtocl.optimisation.multipliers import Descent

# So many steps take a few times as long as the evaluator and the next Lagrangian do.
STEPS = 28
# Each beamlet's curvature counts as more by this share of the mean, since the round may not see all that it reaches.
_LEAST_CURVATURE = 0.01
_SKETCH_STEPS, _SKETCH_REACH = 60, 0.06
# They serve every objective on a matrix, and go when it does.
_blocks: WeakKeyDictionary[LinearDose, Blocks] = WeakKeyDictionary()


class QuasiNewtonSolver(Descent):
    tolerance, most_rounds, is_convex = 1.5e-4, 120, True

    def __init__(self, core: Core, steps: int = STEPS) -> None:
        self.core, self._steps = core, steps

    @cached_property
    def _smoothing(self) -> sparse.csr_array:
        return sparse.csr_array(self.core.roughness.T @ self.core.roughness)

    def first_guess(self) -> Floats:
        """Equal weights, scaled to give the targets their dose on average."""
        objective, ones = self.core.objective, np.ones(self.core.matrix.variables)
        dose, under = self.core.matrix.dose(ones).values.ravel(), objective.one_sided[objective.one_sided.signs < 0]
        wanted = np.sum(np.maximum(-objective.linear, 0)) / 2 + np.sum(under.weights * under.thresholds)
        given = np.sum((objective.linear < 0) * objective.quadratic * dose) + np.sum(under.weights * dose[under.voxels])
        return ones * float(wanted / max(given, 1e-12))

    def descend(self, lagrangian: Lagrangian, memory: Lbfgs, enough: float) -> Iterate:
        start, rows, count = lagrangian.start, lagrangian.rows, len(lagrangian.start)
        for matrix in (each for each in lagrangian.voxels if each not in _blocks):
            _blocks[matrix] = Blocks(matrix)
        parts = [_blocks[matrix].of(voxels) for matrix, voxels in lagrangian.voxels.items()]
        ends = np.cumsum([part.count for part in parts])

        def backward(by_voxels: Floats, *, squared: bool = False) -> Floats:
            pairs = zip(parts, np.split(by_voxels, ends), strict=False)
            return np.asarray(sum(part.transposed_times(own, count, squared=squared) for part, own in pairs))

        def merit(x: Floats) -> tuple[float, Floats]:
            change, smooth = x - start, self._smoothing @ x
            value, slopes = lagrangian(
                np.concatenate([*(part.times(change) for part in parts), multiply(rows, change)])
            )
            return value + float(x @ smooth), backward(slopes) + multiply_left(rows, slopes[ends[-1] :]) + 2 * smooth

        # A mean dose adds curvature in one direction only, which is no reason to slow every beamlet down.
        curvatures = backward(lagrangian.curvatures, squared=True) + 2 * self._smoothing.diagonal()
        return self._minimise(merit, start, curvatures + _LEAST_CURVATURE * curvatures.mean() + 1e-30, memory, enough)

    def _minimise(self, merit: Merit, start: Floats, curvatures: Floats, memory: Lbfgs, enough: float) -> Iterate:
        return memory.minimise(merit, start, curvatures, 0 * start, np.full(len(start), np.inf), self._steps, enough)


def sketch(core: Core) -> Floats:
    """A rough plan without any goals, in one round."""
    start = (solver := QuasiNewtonSolver(core, _SKETCH_STEPS)).first_guess()
    reach_gy = _SKETCH_REACH * float(core.matrix.dose(start).values.max())
    with one_blas_thread():
        return solver.descend(Lagrangian(core, start, {}, 0.0, reach_gy), Lbfgs(), 0.0).x
