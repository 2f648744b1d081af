"""Limits on a formulated model's outcome. `sign` is 1 for an upper limit and -1 for a lower one."""

import math
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._curves import exponentials_at_least_one, exponentials_at_most_one
from rtocl.ocl._ensemble import allowed_violations
from rtocl.ocl._formulations import Formulated


def _never(unless: cp.Expression | float = 0.0) -> cp.Constraint:
    return cp.Variable(nonneg=True) <= unless - 1


def below(
    value: cp.Expression, limit: float, span: tuple[float, float], *, margin: float, unless: cp.Expression | float = 0.0
) -> cp.Constraint:
    """`value <= limit`, for a value with these bounds. `margin` is a share of their range."""
    low, high = span
    if high < limit or (high == limit and (low == high or not margin)):
        return cp.Variable(nonneg=True) >= 0
    if low > limit:
        return _never(unless)
    size = high - low if math.isfinite(high - low) and high > low else max(abs(limit), 1.0)
    limit -= margin * size
    slack = (high - limit) * unless if isinstance(unless, cp.Expression) else 0.0
    return (100 / size) * (value - slack) <= (100 / size) * limit


def _broken_leaves(member: Formulated, sign: float, limit: float) -> cp.Expression:
    """The number of trees whose own prediction breaks the limit. It is exact, and needs no big-M."""
    assert member.leaves is not None
    return (sign * member.leaves.values @ member.predictor.selector > sign * limit) * 1.0 @ member.leaves.reached


def within(member: Formulated, sign: float, limit: float, unless: cp.Expression | float = 0.0) -> list[cp.Constraint]:
    predictor = member.predictor
    if len(predictor.forest) == 1:
        return [_broken_leaves(member, sign, limit) <= unless]
    if predictor.link == "softmax":
        return _probability_within(member, sign, limit)
    combination = sign * predictor.selector
    bound, span = sign * predictor.score_for(limit), member.span(combination)
    if bound == -np.inf:
        return [_never(unless)]
    return [below(combination @ member.scores, bound, span, margin=member.margin, unless=unless)]


def share_within(members: Sequence[Formulated], sign: float, limit: float, alpha: float) -> list[cp.Constraint]:
    if len(members) == 1 and (trees := len(members[0].predictor.forest)):
        return [_broken_leaves(members[0], sign, limit) <= allowed_violations(alpha, trees)]
    if not (allowed := allowed_violations(alpha, len(members))):
        return [constraint for member in members for constraint in within(member, sign, limit)]
    if any(member.predictor.link == "softmax" or not np.isfinite(member.upper).all() for member in members):
        raise InputError("A violation share above 0 needs finite bounds, and models of at most two classes.")
    excused = cp.Variable(len(members), boolean=True)
    constraints = [row for i, member in enumerate(members) for row in within(member, sign, limit, excused[i])]
    return [*constraints, cp.sum(excused) <= allowed]


def _probability_within(member: Formulated, sign: float, limit: float) -> list[cp.Constraint]:
    """A softmax probability is at least p where the sum over other classes of exp(their lead) is at most 1/p - 1."""
    odds = member.predictor.score_for(limit)
    if math.isinf(odds):
        return [] if sign * odds > 0 else [_never()]
    own = member.predictor.selector
    leads = np.eye(len(own))[own == 0] - own
    exponents = leads @ member.scores + odds
    if sign < 0:
        return exponentials_at_most_one(exponents)
    return exponentials_at_least_one(exponents, np.array([member.span(lead)[0] for lead in leads]) + odds)
