"""Projected L-BFGS within bounds (Nocedal and Wright, Numerical Optimization, section 7.2; Bertsekas, SIAM J Control
Optim 20, 1982).

SciPy's L-BFGS-B forgets the curvature between calls, and its work on ten thousand variables takes as long as a dose.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel

Merit = Callable[[Floats], tuple[float, Floats]]

_PAIRS = 20
# Without any curvature, a step is this share of each variable's own Newton step: about a hundred beamlets overlap.
_FIRST_STEP = 0.01
_ARMIJO, _MOST_TRIALS = 1e-4, 12


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where some steps have ended.

    Attributes:
        decrease: Of the merit, by those steps.
        residual: The sum of g^2 / h over the projected gradient g and each variable's curvature h. It is in the
            merit's unit, and 0 only at a stationary point.
    """

    x: Floats
    gradient: Floats
    decrease: float
    residual: float


class Lbfgs:
    """It keeps the latest steps and changes of the gradient, for a next call on a merit that is much the same."""

    def __init__(self) -> None:
        self._steps = self._changes = np.zeros((_PAIRS, 0))
        self._count = 0

    def minimise(
        self, merit: Merit, x: Floats, curvatures: Floats, lower: Floats, upper: Floats, steps: int, enough: float = 0.0
    ) -> Iterate:
        """So many steps from an x within the bounds, or fewer if the residual falls to `enough`."""
        if self._steps.shape[1] != len(x):
            self._steps, self._changes, self._count = np.zeros((_PAIRS, len(x))), np.zeros((_PAIRS, len(x))), 0
        value, gradient = merit(x)
        first, inverse = value, 1 / curvatures

        def residual() -> float:
            return float(np.square(x - np.clip(x - inverse * gradient, lower, upper)) @ curvatures)

        for _ in range(steps):
            if residual() <= enough or deadline.has_passed():
                break
            ahead = x - _FIRST_STEP * inverse * gradient
            is_free = (ahead > lower) & (ahead < upper)
            order = np.arange(max(self._count - _PAIRS, 0), self._count) % _PAIRS
            direction = _direction(gradient, is_free * 1.0, self._steps, self._changes, order, inverse)
            direction = np.where(is_free, direction, ahead - x)
            if found := _line_search(merit, x, value, gradient, direction, lower, upper):
                self._steps[self._count % _PAIRS], self._changes[self._count % _PAIRS] = (
                    found[0] - x,
                    found[2] - gradient,
                )
                (x, value, gradient), self._count = found, self._count + 1
            elif self._count:
                self._count = 0
            else:  # not even the gradient leads down, so the rest is rounding
                break
        return Iterate(x, gradient, first - value, residual())


def _line_search(
    merit: Merit, x: Floats, value: float, gradient: Floats, direction: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, float, Floats] | None:
    """Back along the projected path until Armijo's condition holds, each time to the minimum of a parabola."""
    length = 1.0
    for _ in range(_MOST_TRIALS):
        trial = np.clip(x + length * direction, lower, upper)
        if (slope := float(gradient @ (trial - x))) >= 0:
            length /= 3
            continue
        own, own_gradient = merit(trial)
        if own <= value + _ARMIJO * slope:
            return trial, own, own_gradient
        length *= min(max(-slope / (2 * (own - value - slope)), 0.1), 0.5)
    return None


@kernel
def _direction(gradient: Floats, free: Floats, steps: Floats, changes: Floats, order: Ints, inverse: Floats) -> Floats:
    """The two-loop recursion on the free variables. A pair without positive curvature among them is passed over."""
    q, alphas, products, scale = gradient * free, np.zeros(len(order)), np.zeros(len(order)), 0.0
    weights, metric = inverse * free, free / inverse
    for k in range(len(order) - 1, -1, -1):
        s, y = steps[order[k]], changes[order[k]]
        sy, sq, yy, ss = 0.0, 0.0, 0.0, 0.0
        for j in range(len(q)):
            sy += s[j] * y[j] * free[j]
            sq += s[j] * q[j]
            yy += y[j] * y[j] * weights[j]
            ss += s[j] * s[j] * metric[j]
        if sy > 1e-4 * np.sqrt(yy * ss):
            products[k], alphas[k] = sy, sq / sy
            scale = scale if scale > 0 else sy / yy
            for j in range(len(q)):
                q[j] -= sq / sy * y[j] * free[j]
    for j in range(len(q)):
        q[j] *= inverse[j] * (scale if scale > 0 else _FIRST_STEP)
    for k in range(len(order)):
        if products[k] > 0:
            s, y, yq = steps[order[k]], changes[order[k]], 0.0
            for j in range(len(q)):
                yq += y[j] * q[j]
            factor = alphas[k] - yq / products[k]
            for j in range(len(q)):
                q[j] += factor * s[j] * free[j]
    return -q
