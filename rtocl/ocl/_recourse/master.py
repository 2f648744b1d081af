"""The mixed-integer problem of the nearest point that meets the rules, and all that the adversary has found so far."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from rtocl.ocl._embed import Embedding, embed
from rtocl.ocl._ensemble import Model
from rtocl.ocl._network import Network
from rtocl.ocl._recourse.goal import WantedOutcome
from rtocl.ocl._recourse.length import length
from rtocl.ocl._recourse.space import Flat, InputSpace, Table
from rtocl.ocl._solving import solve, value_of
from rtocl.ocl._trust import TrustRegion
from rtocl.ocl._types import Bools, Floats

# Of an input's range, kept clear beside each split.
MARGIN = 2e-6
_FIRST_REACH = 0.15
# The 2-norm's polyhedron has facets of about this size, so smaller steps may be for nothing.
_NOISE = 1e-3

Side = tuple[int, float, float]  # sign * inputs[axis] <= limit, as (axis, sign, limit)


class OutOfTimeError(Exception):
    """The time limit came before any solution."""


@dataclass(frozen=True, eq=False)
class MasterPoint:
    vector: Floats
    cost: float
    optimal: bool


class Master:
    """Finds the cheapest vector of a space that meets a goal.

    Attributes:
        shifts: The goal must hold at the point plus each of these.
        clauses: Of each, at least one side must hold.
        one_leaf: Half-widths of a box around the point that must stay in one leaf of each tree.
        earlier: For each earlier answer, the inputs that it changed. A new one must leave one of them alone.
        spare: The room to keep from a limit.
    """

    def __init__(
        self,
        space: InputSpace,
        model: Model,
        goal: WantedOutcome,
        causes: Mapping[str, Model],
        wanted: Table | None,
        deadline: float,
    ) -> None:
        self.space, self.flat, self.goal, self.deadline = space, space.flatten(model), goal, deadline
        self._causes = {space.numbers.index(n): space.flatten(cause) for n, cause in causes.items() if n in space.names}
        self._points = None if wanted is None else space.vectors(wanted)
        self.shifts: list[Floats] = [np.zeros(len(self.flat.reader))]
        self.clauses: list[list[Side]] = []
        self.one_leaf: Floats | None = None
        self.earlier: list[Bools] = []
        self.spare, self._margin = 0.0, MARGIN
        hidden = any(isinstance(m.form, Network) and len(m.form.layers) > 1 for m in model.members)
        self._reach = _FIRST_REACH + space.rules.sparsity if hidden else np.inf

    def nearest(self) -> MasterPoint | None:
        """None if there is provably no point."""
        if np.any(self.space.lower > self.space.upper) or any(not clause for clause in self.clauses):
            return None
        for _ in range(4):
            point = self._within_growing_reach()
            inputs = None if point is None else self.flat.reader @ point.vector
            if inputs is None or self.goal.holds(self.flat.model, inputs + np.array(self.shifts)).all():
                return point
            self.spare, self._margin = max(10 * self.spare, 1e-7), 10 * self._margin
        raise ArithmeticError("The solver's answers miss the goal by the model's own prediction.")

    def _within_growing_reach(self) -> MasterPoint | None:
        """A network's big-M values shrink with its bounds, and no input moves further than an answer costs."""
        space = self.space
        while True:
            room = max(self._reach - space.rules.sparsity, 0) * space.scales
            room = np.where(space.whole, np.floor(room), room)
            lower, upper = np.maximum(space.lower, space.start - room), np.minimum(space.upper, space.start + room)
            point = self._solve(lower, upper) if np.all(lower <= upper) else None
            everywhere = np.array_equal([lower, upper], [space.lower, space.upper])
            if everywhere or (point and (point.cost <= self._reach or not point.optimal)):
                return point
            self._reach = min(2 * self._reach - space.rules.sparsity, 1.02 * point.cost if point else np.inf)

    def _anchor(self) -> Floats:
        """The start, but clear of the margins beside the splits, so that an input can stay as it is."""
        space, anchor = self.space, self.space.start.copy()
        for i, name in enumerate(space.numbers):
            gaps, clear = (
                np.concatenate([m.steps(name) for m in self.flat.model.members]) - anchor[i],
                1.5 * self._margin,
            )
            clear *= (space.upper[i] - space.lower[i]) * (not space.whole[i])
            if np.any(near := np.abs(gaps) < clear):
                anchor[i] += gaps[near][0] + (-clear if gaps[near][0] >= 0 else clear)
        return anchor

    def _solve(self, lower: Floats, upper: Floats) -> MasterPoint | None:
        space, rules, count, anchor = self.space, self.space.rules, len(self.space.numbers), self._anchor()
        inside = (lower <= space.start) & (space.start <= upper)
        low, high = (
            np.where(inside, np.minimum(lower, anchor), lower),
            np.where(inside, np.maximum(upper, anchor), upper),
        )
        x, unit = cp.Constant(anchor * ~space.whole), np.eye(len(anchor))
        for kind, whole in ((~space.whole, False), (space.whole, True)):
            if kind.any():
                x = x + unit[:, kind] * (1 if whole else space.scales[kind]) @ cp.Variable(kind.sum(), integer=whole)
        scaled = cp.multiply(1 / space.scales, x)
        steps = scaled - anchor / space.scales
        constraints = [scaled >= low / space.scales, scaled <= high / space.scales]
        owned = (space.owner == np.arange(len(space.names))[:, None]) * 1.0
        if space.choices:
            constraints.append(owned[count:] @ x == 1)
        # A category has changed where its own entry has fallen to 0.
        moves = (owned * np.where(space.owner < count, 1, space.start)) @ steps
        cost, rows = length(moves, rules.norm)
        constraints += rows
        changed = None
        if rules.sparsity or rules.max_changes is not None or self.earlier:
            changed = cp.Variable(len(space.names), boolean=True)
            down, up = (
                np.r_[(side / space.scales)[:count], np.ones(len(space.choices))]
                for side in (anchor - low, high - anchor)
            )
            constraints += [moves <= cp.multiply(up.clip(0), changed), -moves <= cp.multiply(down.clip(0), changed)]
            constraints += [each * 1.0 @ changed <= each.sum() - 1 for each in self.earlier]
            constraints += [] if rules.max_changes is None else [cp.sum(changed) <= rules.max_changes]
            cost += rules.sparsity * cp.sum(changed)
        if self._points is not None:
            points = self._points[~np.isnan(self._points).any(axis=1)] / space.scales
            away = cp.Variable(len(anchor))
            constraints += TrustRegion(points, clusters=rules.data_clusters).constraints(scaled + away)
            constraints += [] if rules.data_radius is None else [cp.norm1(away) <= rules.data_radius]
            cost += rules.data_weight * cp.norm1(away)
        constraints += [*self._valid(x, low, high), *self._caused(x, anchor, low, high)]

        problem = cp.Problem(cp.Minimize(cost), constraints)
        solve_by(problem, self.deadline)
        if x.value is None:
            return None
        vector = np.where(space.whole, np.round(np.asarray(x.value)), x.value)
        stays = np.abs(vector - anchor) <= 0.05 * MARGIN * (high - low)
        if changed is not None:
            stays |= np.asarray(changed.value)[space.owner] < 0.5
        vector = np.where(stays, space.start, vector).clip(space.lower, space.upper)
        return MasterPoint(self._without_noise(vector), value_of(problem), problem.status == cp.OPTIMAL)

    def _without_noise(self, vector: Floats) -> Floats:
        space = self.space
        if (
            space.rules.norm == 1
            or self.clauses
            or self._causes
            or self._points is not None
            or self.one_leaf is not None
        ):
            return vector
        own = space.start.clip(space.lower, space.upper)
        for i in np.flatnonzero((vector != own) & (np.abs(vector - own) < _NOISE * space.scales)):
            tried = np.where(np.arange(len(own)) == i, own, vector)
            if self.goal.holds(self.flat.model, self.flat.reader @ tried + np.array(self.shifts)).all():
                vector = tried
        return vector

    def _embed(self, flat: Flat, inputs: cp.Expression, lower: Floats, upper: Floats) -> Embedding:
        return embed(flat.model, inputs, bounds=(lower, upper), margin=self._margin)

    def _valid(self, x: cp.Expression, lower: Floats, upper: Floats) -> list[cp.Constraint]:
        inputs, (low, high) = self.flat.reader @ x, self.space.box(self.flat, lower, upper)
        if (width := self.one_leaf) is None:
            copies = [self._embed(self.flat, inputs + shift, low + shift, high + shift) for shift in self.shifts]
            constraints = _one_of_each(self.clauses, inputs, low, high)
        else:
            # Leaves are boxes, so one that holds two opposite corners holds all between them.
            copies = [self._embed(self.flat, inputs + shift, low - width, high + width) for shift in (-width, width)]
            pairs = zip(*(copy._members for copy in copies), strict=True)
            constraints = [a.leaves.reached == b.leaves.reached for a, b in pairs if a.leaves and b.leaves]
        return constraints + [row for copy in copies for row in (*copy.constraints, *self.goal.met(copy, self.spare))]

    def _caused(self, x: cp.Expression, anchor: Floats, lower: Floats, upper: Floats) -> list[cp.Constraint]:
        constraints = []
        for i, cause in self._causes.items():
            embedded = self._embed(cause, cause.reader @ x, *self.space.box(cause, lower, upper))
            miss = x[i] - anchor[i] - (embedded.outcome - float(cause.model.predict(cause.reader @ anchor)[0]))
            rounding, scale = 0.5 * self.space.whole[i], self.space.scales[i]
            constraints += [*embedded.constraints, *(side * miss / scale <= rounding / scale for side in (1, -1))]
        return constraints


def solve_by(problem: cp.Problem, deadline: float) -> None:
    """Solve in the time left. The variables have no values afterwards only if the problem has no solution."""
    if (left := deadline - time.monotonic()) <= 0:
        raise OutOfTimeError
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Solution may be inaccurate"
            )  # at a time limit, which the answer tells of
            value = solve(problem, time_limit_s=left if np.isfinite(left) else None)
    except cp.SolverError:
        if time.monotonic() < deadline:
            raise
        raise OutOfTimeError from None
    if np.isnan(value):
        raise OutOfTimeError


def _one_of_each(clauses: list[list[Side]], inputs: cp.Expression, low: Floats, high: Floats) -> list[cp.Constraint]:
    """All clauses share one ordered binary for each distinct side, which is far tighter than a big-M for each."""
    if not clauses:
        return []
    sides = sorted({side for clause in clauses for side in clause})
    index = {side: k for k, side in enumerate(sides)}
    axes, signs, limits = (np.array(column) for column in zip(*sides, strict=True))
    holds, top = cp.Variable(len(sides), boolean=True), np.where(signs > 0, high[axes], -low[axes])
    limits = np.minimum(limits, top)
    last = np.r_[(axes[1:] != axes[:-1]) | (signs[1:] != signs[:-1]), True]
    drops, stair = np.where(last, top, np.roll(limits, -1)) - limits, np.cumsum(last) - last
    weights = 100 / np.where(high > low, high - low, 1)[axes[last]]
    lowered = sparse.csr_array((drops, (stair, np.arange(len(sides))))) @ holds
    chosen = np.array([(k, index[side]) for k, clause in enumerate(clauses) for side in clause]).T
    constraints = [
        cp.multiply(weights, cp.multiply(signs[last], inputs[axes[last]]) + lowered) <= weights * top[last],
        sparse.csr_array((np.ones(chosen.shape[1]), chosen), shape=(len(clauses), len(sides))) @ holds >= 1,
    ]
    inner = np.flatnonzero(~last)
    return constraints + ([holds[inner] <= holds[inner + 1]] if len(inner) else [])
