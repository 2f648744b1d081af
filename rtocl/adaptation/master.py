"""The small mixed-integer problem over the features that chooses where to plan next."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rtocl._arrays import Floats
from rtocl.adaptation.applied import Applied
from rtocl.adaptation.conditions import Condition, Conditions
from rtocl.adaptation.requests import RiskTerm
from rtocl.adaptation.space import Region, Space
from rtocl.ocl._embed import Embedding, embed, underestimate
from rtocl.ocl._solving import solve

# Of a feature's range: about 0.4 mGy, so that a cell which is chosen has room for the planner's own margins.
_MARGIN = 4e-6
# A relaxed curve closes in from below, so its limit is this much tighter.
_CURVE_MARGIN = 1e-5
# Of the objective: what a move across all features may cost, to break ties in favour of the baseline.
_NUDGE = 2e-4


@dataclass(frozen=True, eq=False)
class Learned:
    """The conditions on an expression of the features, in CVXPY.

    Attributes:
        model: Constraints that only define the models' outcomes.
        limits: The limits themselves.
        worst: For each request, `sign * outcome` in its worst known condition.
    """

    model: list[cp.Constraint]
    limits: list[cp.Constraint]
    worst: dict[Applied, cp.Expression]

    @property
    def cost(self) -> cp.Expression:
        terms = [abs(a.request.weight) * value for a, value in self.worst.items() if isinstance(a.request, RiskTerm)]
        return cp.sum(cp.hstack([cp.Constant(0), *terms]))


def embed_conditions(conditions: Conditions, point: cp.Expression, valued: Sequence[Applied] = ()) -> Learned:
    """`valued` are requests whose outcome is wanted in place of their limit. That of a term always is."""
    space, fence = conditions.space, conditions.fence
    model: list[cp.Constraint] = [point >= space.lower, point <= space.upper]
    limits = [fence.rows @ point <= fence.limits] if len(fence.limits) else []
    clipped = _clip(space, point, model) if any(condition.clipped for condition in conditions.known) else point
    outcomes: dict[Applied, list[cp.Expression]] = {}
    for condition in conditions.known:
        request, reader = condition.applied.request, space.reader(condition.applied.model, condition.model.inputs)
        embedded = _embed(condition, space, reader, clipped if condition.clipped else point)
        model += embedded.constraints
        if (
            bound := None if condition.applied in valued else request.bound
        ) is not None and not condition.averages_curves:
            limits += (embedded.at_most if request.sign > 0 else embedded.at_least)(bound, alpha=request.alpha)
            continue
        anchors = np.array([space.clipped(each) if condition.clipped else each for each in conditions.anchors])
        outcome, rows = underestimate(embedded, request.sign, anchors @ reader.T)
        model += rows
        if bound is None:
            outcomes.setdefault(condition.applied, []).append(outcome)
        else:
            limits.append(100 * outcome <= 100 * (request.sign * bound - _CURVE_MARGIN))
    return Learned(model, limits, {applied: cp.max(cp.hstack(each)) for applied, each in outcomes.items()})


def _embed(condition: Condition, space: Space, reader: Floats, point: cp.Expression) -> Embedding:
    upper = (
        np.where(space.organs, np.minimum(space.upper, space.baseline), space.upper)
        if condition.clipped
        else space.upper
    )
    return embed(
        condition.model,
        reader @ point,
        bounds=(reader @ np.minimum(space.lower, upper), reader @ upper),
        margin=_MARGIN,
    )


def _clip(space: Space, point: cp.Expression, constraints: list[cp.Constraint]) -> cp.Expression:
    """min(point, baseline) for the organs."""
    rise, raised = cp.Variable(point.size, nonneg=True), cp.Variable(point.size, boolean=True)
    constraints += [
        rise >= point - space.baseline,
        rise <= cp.multiply(np.maximum(space.upper - space.baseline, 0), raised),
        rise <= point - space.baseline + cp.multiply(np.maximum(space.baseline - space.lower, 0), 1 - raised),
    ]
    return point - cp.multiply(space.organs * 1.0, rise)


def cheapest(conditions: Conditions, cuts: Region, reach: Region) -> tuple[Floats, float, float] | None:
    """The point that meets the conditions at the least objective that the cuts allow; None if there is none.

    Args:
        cuts: The objective is at least `rows @ point - limits`.
        reach: Where plans may exist.

    Returns:
        The point, a lower bound on the objective with its terms, and the terms' part of it.
    """
    space = conditions.space
    point, objective = cp.Variable(len(space.features)), cp.Variable()
    learned = embed_conditions(conditions, point)
    scale = _NUDGE * max(float(np.max(cuts.rows @ space.baseline - cuts.limits)), 1e-3)
    span = np.maximum(space.upper - space.lower, 1e-9) * len(space.features)
    nudge = scale * cp.norm1(cp.multiply(1 / span, point - space.baseline))
    constraints = [
        *learned.model,
        *learned.limits,
        objective >= cuts.rows @ point - cuts.limits,
        *_inside(reach, point),
    ]
    # In units of the nudge, which the solver's tolerances would otherwise swallow.
    solve(cp.Problem(cp.Minimize((objective + learned.cost + nudge) / scale), constraints), gap=1e-7)
    if point.value is None:
        return None
    total, cost = (float(np.asarray(each.value)) for each in (objective + learned.cost + nudge, learned.cost))
    return np.clip(point.value, space.lower, space.upper), total - scale, cost


def safest(conditions: Conditions, valued: Sequence[Applied], reach: Region) -> tuple[Floats, float] | None:
    """The point within reach where some requests' outcomes are best, and the sum of `sign * outcome` there."""
    space = conditions.space
    point = cp.Variable(len(space.features))
    learned = embed_conditions(conditions, point, valued)
    total = cp.sum(cp.hstack([learned.worst[applied] for applied in valued]))
    nudge = 1e-4 * cp.norm1(cp.multiply(1 / np.maximum(space.upper - space.lower, 1e-9), point - space.baseline))
    solve(
        cp.Problem(cp.Minimize(1e4 * (total + nudge)), [*learned.model, *learned.limits, *_inside(reach, point)]),
        gap=1e-6,
    )
    return None if point.value is None else (np.clip(point.value, space.lower, space.upper), float(total.value))


def _inside(region: Region, point: cp.Expression) -> list[cp.Constraint]:
    return [region.rows @ point <= region.limits] if len(region.limits) else []
