"""Spots that are either off, or between a least weight m and a greatest. That set is not convex.

An ideal plan is first thinned out. After that, each call switches a few spots, and then descends with the others
held off. With g a spot's gradient and h its curvature, switching it off from m gains g m - h m^2 / 2, and switching it
on gains -g m - h m^2 / 2.
"""

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.optimisation.convex import Core
from rtocl.optimisation.lbfgs import Iterate, Lbfgs, Merit
from rtocl.optimisation.quasi_newton import STEPS, QuasiNewtonSolver

# Neighbours gain from the same switch, so only this share is switched at a time.
_SWITCHED = 0.02
_STAGES = np.linspace(0.1, 0.8, 8)


class SpotSolver(QuasiNewtonSolver):
    tolerance, most_rounds, is_convex = 4e-3, 30, False

    def __init__(self, core: Core, least: Floats, greatest: Floats) -> None:
        super().__init__(core)
        self._least, self._greatest = least, greatest

    def _thinned(self, merit: Merit, weights: Floats, curvatures: Floats, memory: Lbfgs) -> Floats:
        """Drop the lightest spots in stages, and each time let their neighbours take over their dose."""
        least = self._least
        for share in _STAGES:
            if not np.any((weights > 0) & (weights < least)):
                break
            upper = np.where(weights > share * least, self._greatest, 0)
            weights = memory.minimise(merit, np.minimum(weights, upper), curvatures, 0 * least, upper, STEPS // 3).x
        return np.where(weights > _STAGES[-1] * least / 2, weights.clip(least, self._greatest), 0)

    def _minimise(self, merit: Merit, start: Floats, curvatures: Floats, memory: Lbfgs, enough: float) -> Iterate:
        least, weights = self._least, self._thinned(merit, start, curvatures, memory)
        is_on = (weights > 0) | (least == 0)
        gains = np.where(is_on, 1, -1) * merit(weights)[1] * least - curvatures * least**2 / 2
        gains[weights > 1.001 * least] = 0
        best = np.argsort(-gains)[: int(_SWITCHED * len(gains)) + 1]
        is_on[best[gains[best] > 0]] ^= True
        lower, upper = least * is_on, np.where(is_on, self._greatest, 0)
        return memory.minimise(merit, weights.clip(lower, upper), curvatures, lower, upper, STEPS, enough)
