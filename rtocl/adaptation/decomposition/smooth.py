"""Limits that are smooth but not linear in the features: square roots, logarithms, or a mean of logistic models.

Such a limit is replaced by its tangent plane, the plan is solved, and the tangent is taken again at the new plan. For
square roots and logarithms of organ doses each tangent is on the safe side, and this is the convex-concave procedure
(Lipp and Boyd, Optimization and Engineering 17, 2016). It finds a local optimum; `floor` bounds the global one.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition.space import FeatureSpace, Region
from rtocl.ocl.internal import Network

if TYPE_CHECKING:
    from rtocl.adaptation.decomposition.conditions import Condition

_STEP = 1e-4
_MOST_BOXES = 30_000


def is_smooth(condition: "Condition") -> bool:
    return condition.applied.request.alpha is None and all(member.is_one_layer for member in condition.model.members)


def _terms(condition: "Condition", space: FeatureSpace, points: Floats) -> list[Floats]:
    """Each member's terms as [point, column], signed so that less is better."""
    inputs, terms = points @ condition.reader(space, condition.model.inputs).T, []
    for member in condition.model.members:
        assert isinstance(member.form, Network)
        terms.append(
            member.encode(inputs) * (condition.applied.request.sign * member.form.layers[0].weights @ member.selector)
        )
    return terms


def _outcome(condition: "Condition", terms: Sequence[Floats]) -> Floats:
    """Signed likewise."""
    sign, outcomes = condition.applied.request.sign, []
    for member, own in zip(condition.model.members, terms, strict=True):
        assert isinstance(member.form, Network)
        outcomes.append(member.outcome(sign * own.sum(axis=1) + member.form.layers[0].bias @ member.selector))
    return np.asarray(sign * np.mean(outcomes, axis=0))


def _features(condition: "Condition", space: FeatureSpace) -> np.ndarray:
    return np.asarray(condition.reader(space, condition.model.used).any(axis=0))


def is_half_line(condition: "Condition", space: FeatureSpace) -> bool:
    """Whether the limit is on one feature and monotone in it, so that a tangent is exact."""
    rises = np.concatenate(
        [np.diff(own, axis=0)[0] for own in _terms(condition, space, np.array([space.lower, space.upper]))]
    )
    return bool(_features(condition, space).sum() == 1 and (np.all(rises >= 0) or np.all(rises <= 0)))


def tangent(condition: "Condition", space: FeatureSpace, point: Floats, *, valued: bool = False) -> Region:
    """The tangent plane of the limit, at its edge near a point. If `valued`, that of the point's own outcome."""
    request, steps = condition.applied.request, np.diag(_STEP * space.units)

    def value(points: Floats) -> Floats:
        return _outcome(condition, _terms(condition, space, np.atleast_2d(points)))

    def slope(at: Floats) -> Floats:
        return (value(at + steps) - value(at)) / np.diag(steps)

    if not (valued or request.bound is None):
        limit, start = request.sign * request.bound, point
        # Each feature moves in proportion to its size, since none can fall below zero.
        way = -np.sign(value(start)[0] - limit) * np.sign(slope(start)) * np.maximum(start, 0.1 * space.units)

        def excess(length: float) -> float:
            return float(value(np.maximum(start + length * way, 0))[0] - limit)

        if (end := next((each for each in 2.0 ** np.arange(-3, 12) if excess(each) * excess(0) <= 0), None)) is None:
            never = Region(_features(condition, space)[None] * 1.0, np.array([-1.0]))
            return space.everywhere() if excess(0) < 0 else never
        point = np.maximum(start + scipy.optimize.brentq(excess, 0, end, xtol=1e-12) * way, 0)
    row = slope(point)
    return Region(row[None], np.array([row @ point]))


def floor(conditions: Sequence["Condition"], space: FeatureSpace, cuts: Region, enough: float) -> float:
    """The least objective that the cuts allow within these limits, or `enough` if that is less. It halves boxes."""
    used = np.any([_features(condition, space) for condition in conditions], axis=0)
    lower, upper = space.lower[None], space.upper[None]
    for _ in range(40 * int(used.sum())):
        least = lower @ np.maximum(cuts.rows, 0).T + upper @ np.minimum(cuts.rows, 0).T - cuts.bounds
        is_open = (bounds := least.max(axis=1)) < enough
        for each in conditions:
            best = _outcome(each, list(map(np.minimum, _terms(each, space, lower), _terms(each, space, upper))))
            is_open &= best <= each.applied.request.sign * (each.applied.request.bound or 0)
        if not 0 < is_open.sum() < _MOST_BOXES:
            break
        lower, upper = lower[is_open], upper[is_open]
        here = np.arange(len(used)) == np.argmax((upper - lower)[0] / space.units * used)
        middle = (lower + upper) / 2
        lower, upper = (
            np.vstack([lower, np.where(here, middle, lower)]),
            np.vstack([np.where(here, middle, upper), upper]),
        )
    return float(bounds[is_open].min(initial=enough))
