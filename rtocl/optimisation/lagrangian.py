"""The method of multipliers (Nocedal and Wright, Numerical Optimization, chapter 17), with L-BFGS-B inside.

For the multipliers y, a solver takes some quasi-Newton steps on the augmented Lagrangian

    f(x) + sum over rows of  max over 0 <= v <= penalty of  v r - (v - y)^2 / (2 rho),    with r = Bx - b

and then sets y to the v that attains it. Up to a constant, a row's term is a Huber function of Bx - centre.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.threads import one_blas_thread
from rtocl.optimisation.convex import Core, Rows
from rtocl.optimisation.objective import OneSided

Merit = Callable[[Floats], tuple[float, Floats]]


@dataclass(frozen=True, eq=False)
class AugmentedLagrangian:
    """Near one plan.

    Attributes:
        residuals: Bx - centre at that plan. A row acts where it is positive.
        close: The rows that act, or could within the next steps.
        one_sided: Those of the objective's one-sided terms likewise.
    """

    rows: Rows
    rho: Floats
    centres: Floats
    residuals: Floats
    close: Ints
    one_sided: OneSided

    @classmethod
    def near(cls, weights: Floats, core: Core, rows: Rows, rho: Floats, share: float) -> "AugmentedLagrangian":
        """What is further from acting than this `share` of the highest dose is left out."""
        dose, terms = core.matrix.dose(weights), core.objective.one_sided
        reach_gy = share * dose.values.max()
        centres = rows.bounds - np.minimum(rows.multipliers, rows.penalties) / rho
        residuals = rows.excess(weights) + rows.bounds - centres
        close = np.flatnonzero(residuals > -reach_gy)
        return cls(rows, rho, centres, residuals, close, terms[terms.excess(dose) > -reach_gy])

    def multipliers(self, weights: Floats) -> Floats:
        """The next ones, after steps that have ended at these weights."""
        return np.clip(self.rows.multipliers + self.rho * self.rows.excess(weights), 0, self.rows.penalties)


def minimise_within(merit: Merit, start: Floats, scale: Floats, lower: Floats, upper: Floats, steps: int) -> Floats:
    """Some steps of L-BFGS-B (Byrd, Lu, Nocedal and Zhu, SIAM J Sci Comput 16, 1995), in variables of this scale."""

    def scaled(z: Floats) -> tuple[float, Floats]:
        value, gradient = merit(z * scale)
        return value, gradient * scale

    def check_time(_: Floats) -> None:
        if deadline.has_passed():
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 8, "ftol": 1e-8, "gtol": 1e-9}
    with one_blas_thread():
        found = minimize(
            scaled,
            start / scale,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower / scale, upper / scale),
            options=options,
            callback=check_time,
        )
    return np.asarray(np.clip(found.x * scale, lower, upper))
