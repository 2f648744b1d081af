"""Two measures of how modulated a beam is, with their gradients. Leaves are [point, pair, bank].

edge metric    the length of the leaves' open sides over the open area, averaged over the MU (Younge et al., Med
               Phys 39, 2012)
travel         the way of all leaves
"""

import numpy as np

from rtocl._runtime.arrays import Floats

_LEAST_AREA_MM2 = 1.0


def open_widths(boundaries_mm: Floats, jaws_mm: Floats) -> Floats:
    """Of each pair at each point, between the Y jaws."""
    return np.diff(boundaries_mm.clip(jaws_mm[:, 2:3], jaws_mm[:, 3:4]))


def at_points(weights: Floats) -> Floats:
    """Each control point gets half of the segments beside it."""
    return np.asarray((np.r_[weights, 0] + np.r_[0, weights]) / 2)


def edge_metric(leaves_mm: Floats, jaws_mm: Floats, widths_mm: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """In 1/mm, and its gradient by the leaves and by the segments' weights."""
    within, is_open = leaves_mm.clip(jaws_mm[:, None, :1], jaws_mm[:, None, 1:2]), widths_mm > 0
    left, right = within[..., 0], within[..., 1]
    shared = np.minimum(right[:, 1:], right[:, :-1]) - np.maximum(left[:, 1:], left[:, :-1])
    touches = (shared > 0) & is_open[:, 1:] & is_open[:, :-1]
    sides = 2 * np.sum((right - left) * is_open, axis=1) - 2 * np.sum(shared * touches, axis=1)
    areas = np.sum((right - left) * widths_mm, axis=1) + _LEAST_AREA_MM2
    ratios, shares = sides / areas, at_points(weights) / weights.sum()
    slopes = (2 * is_open - ratios[:, None] * widths_mm)[..., None] * np.array([-1.0, 1.0])
    # The inner of two neighbouring leaves ends what they share. Of two that are level, each does by half.
    is_inner = (1 + np.sign(np.diff(within, axis=1)) * [1, -1]) / 2
    slopes[:, 1:] += 2 * touches[..., None] * is_inner * [1, -1]
    slopes[:, :-1] += 2 * touches[..., None] * (1 - is_inner) * [1, -1]
    value = float(shares @ ratios)
    by_leaves = slopes * (shares / areas)[:, None, None] * (within == leaves_mm)
    return value, by_leaves, ((ratios[1:] + ratios[:-1]) / 2 - value) / weights.sum()


def travel(ways_mm: Floats, rounding_mm: float = 0.0) -> tuple[float, Floats]:
    """In mm, and its gradient by the leaves' single ways. With a rounding it is smooth where a leaf stands still."""
    lengths = np.hypot(ways_mm, rounding_mm)
    return float(np.sum(lengths - rounding_mm)), ways_mm / np.maximum(lengths, 1e-12)
