"""The master problem as a mixed-integer linear one, for any models."""

from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition.conditions import Condition, Conditions
from rtocl.adaptation.decomposition.master_problem import MARGIN, MasterProblem, MasterSolution
from rtocl.adaptation.decomposition.space import FeatureSpace
from rtocl.ocl.internal import Embedding, embed, solve_linear, underestimate
from rtocl.risk.applied import Applied

# A relaxed curve closes in from below, so its limit is this much tighter.
_CURVE_MARGIN = 1e-5


@dataclass(frozen=True, eq=False)
class Learned:
    """The conditions on an expression of the features, in CVXPY.

    Attributes:
        model: Constraints that only define the models' outcomes.
        limits: The limits themselves.
        cost: The weighted outcomes.
    """

    model: list[cp.Constraint]
    limits: list[cp.Constraint]
    cost: cp.Expression


def embed_conditions(conditions: Conditions, point: cp.Expression, weights: Mapping[Applied, float]) -> Learned:
    """The requests in `weights` count in the cost, by their worst known condition, in place of having a limit."""
    space, trust_cuts = conditions.space, conditions.trust_cuts
    model: list[cp.Constraint] = [point >= space.lower, point <= space.upper]
    limits = [trust_cuts.rows @ point <= trust_cuts.bounds] if len(trust_cuts.bounds) else []
    clipped = _clip(space, point, model) if any(condition.clipped for condition in conditions.known) else point
    outcomes: dict[Applied, list[cp.Expression]] = {}
    for condition in conditions.known:
        request, reader = condition.applied.request, condition.reader(space, condition.model.inputs)
        embedded = _embed(condition, space, reader, clipped if condition.clipped else point)
        model += embedded.constraints
        if (
            bound := None if condition.applied in weights else request.bound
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
    costs = [weights[applied] * cp.max(cp.hstack(each)) for applied, each in outcomes.items()]
    return Learned(model, limits, cp.sum(cp.hstack([cp.Constant(0), *costs])))


def _embed(condition: Condition, space: FeatureSpace, reader: Floats, point: cp.Expression) -> Embedding:
    upper = (
        np.where(space.organs, np.minimum(space.upper, space.baseline), space.upper)
        if condition.clipped
        else space.upper
    )
    return embed(
        condition.model,
        reader @ point,
        bounds=(reader @ np.minimum(space.lower, upper), reader @ upper),
        margin=MARGIN,
    )


def _clip(space: FeatureSpace, point: cp.Expression, constraints: list[cp.Constraint]) -> cp.Expression:
    """min(point, baseline) for the organs."""
    rise, raised = cp.Variable(point.size, nonneg=True), cp.Variable(point.size, boolean=True)
    constraints += [
        rise >= point - space.baseline,
        rise <= cp.multiply(np.maximum(space.upper - space.baseline, 0), raised),
        rise <= point - space.baseline + cp.multiply(np.maximum(space.baseline - space.lower, 0), 1 - raised),
    ]
    return point - cp.multiply(space.organs * 1.0, rise)


def solve(master: MasterProblem) -> MasterSolution | None:
    space, cuts, reach = master.conditions.space, master.cuts, master.reach
    point, top = cp.Variable(len(space.features)), cp.Variable()
    learned = embed_conditions(master.conditions, point, master.weights)
    total = top + learned.cost + master.nudges @ cp.abs(point - space.baseline)
    constraints = [*learned.model, *learned.limits, top >= cuts.rows @ point - cuts.bounds]
    constraints += [reach.rows @ point <= reach.bounds] if len(reach.bounds) else []
    # In units of the nudge, which the solver's tolerances would otherwise swallow.
    value = solve_linear(cp.Problem(cp.Minimize(total / master.nudge), constraints), gap=1e-7)
    if point.value is None:
        return None
    cost = float(np.asarray(learned.cost.value))
    return MasterSolution(np.clip(point.value, space.lower, space.upper), (value - 1) * master.nudge, cost)
