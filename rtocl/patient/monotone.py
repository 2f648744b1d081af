"""The monotone cubic of Fritsch and Butland (SIAM J Sci Stat Comput 5, 1984), with Moler's slopes at the ends.

It equals SciPy's `PchipInterpolator`, whose import would add a quarter of a second to every command.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtocl._runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class MonotoneCubic:
    """Through two or more points with ascending x."""

    xs: Floats
    ys: Floats

    @cached_property
    def slopes(self) -> Floats:
        """At the points."""
        steps = np.diff(self.xs)
        secants = np.diff(self.ys) / steps
        if len(steps) == 1:
            return np.repeat(secants, 2)
        left, right, (a, b) = secants[:-1], secants[1:], (2 * steps[1:] + steps[:-1], steps[1:] + 2 * steps[:-1])
        inner = np.divide((a + b) * left * right, a * right + b * left, out=np.zeros(len(a)), where=left * right > 0)
        (near, far), (outer, following) = steps[[[0, -1], [1, -2]]], secants[[[0, -1], [1, -2]]]
        ends = ((2 * near + far) * outer - near * following) / (near + far)
        ends = ends.clip(np.minimum(3 * outer, 0), np.maximum(3 * outer, 0))
        return np.r_[ends[0], inner, ends[1]]

    def __call__(self, at: Floats) -> Floats:
        k = (np.searchsorted(self.xs, at) - 1).clip(0, len(self.xs) - 2)
        step, rise = np.diff(self.xs)[k], np.diff(self.ys)[k]
        t, first, last = (at - self.xs[k]) / step, self.slopes[k] * step - rise, rise - self.slopes[k + 1] * step
        return np.asarray(self.ys[k] + t * (rise + (1 - t) * (first + t * (last - first))))
