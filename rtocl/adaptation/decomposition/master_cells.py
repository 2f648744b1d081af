"""The master problem for trees, by best-first branching on boxes of features.

A forest has hundreds of binaries but few features. Bounding each tree on a box, and halving the box at a split, finds
the best cell far sooner than a general solver does.
"""

import heapq
import itertools

import numpy as np
import scipy

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition.conditions import Condition
from rtocl.adaptation.decomposition.master_problem import MARGIN, MasterProblem, MasterSolution
from rtocl.adaptation.decomposition.space import FeatureSpace
from rtocl.ocl.internal import Trees, middle_edge
from rtocl.risk.applied import Applied

_MOST_BOXES = 40_000


class TooManyCellsError(Exception):
    """There are too many features for branching on boxes."""


class _Leaves:
    """The leaves of one condition, as boxes of features, with their values signed so that less is better."""

    def __init__(self, condition: Condition, space: FeatureSpace) -> None:
        self.applied, self._members = condition.applied, condition.model.members
        self._sign = sign = condition.applied.request.sign
        values: list[float] = []
        first_leaf: list[int] = []
        above, up_to, first_tree, scales = [], [], [], []
        for member in self._members:
            form = member.form
            assert isinstance(form, Trees)
            reader = condition.reader(space, [column.input for column in member.columns])
            first_tree.append(len(first_leaf))
            scales.append((sign * form.bias @ member.selector, form.divisor))
            for tree in form.trees:
                first_leaf.append(len(values))
                leaves = list(tree.leaves(len(reader)))
                values += (sign * np.array([leaf.value for leaf in leaves]) @ member.selector).tolist()
                above.append(_as_features(np.array([leaf.above for leaf in leaves]), reader))
                up_to.append(-_as_features(-np.array([leaf.up_to for leaf in leaves]), reader))
        self.above, self.up_to = np.vstack(above), np.vstack(up_to)
        if condition.clipped:
            # Above its baseline an organ counts as at it.
            self.up_to[space.organs & (self.up_to >= space.baseline)] = np.inf
            self.above[space.organs & (self.above >= space.baseline)] = np.inf
        self._values, self._first_leaf, self._first_tree = np.array(values), first_leaf, first_tree
        self._bias, self._divisor = np.array(scales).T

    def on(self, lower: Floats, upper: Floats) -> tuple[float, float, np.ndarray]:
        """The least and greatest of `sign * outcome` in a box, and which leaves reach into it."""
        inside = ((self.above < upper) & (self.up_to >= lower)).all(axis=1)
        least = np.minimum.reduceat(np.where(inside, self._values, np.inf), self._first_leaf)
        most = np.maximum.reduceat(np.where(inside, self._values, -np.inf), self._first_leaf)
        scores = self._sign * (np.add.reduceat([least, most], self._first_tree, axis=1) + self._bias) / self._divisor
        outcomes = np.column_stack([member.outcome(each) for member, each in zip(self._members, scores.T, strict=True)])
        low, high = self._sign * self.applied.combine(outcomes)
        return low, high, np.asarray(inside)


def _as_features(floors: Floats, reader: Floats) -> Floats:
    """Lower bounds on a model's columns, as lower bounds on the features that they are multiples of."""
    out = np.full((len(floors), reader.shape[1]), -np.inf)
    for column, row in zip(floors.T, reader, strict=True):
        j = int(row.argmax())
        out[:, j] = np.maximum(out[:, j], column / row[j])
    return out


def solve(master: MasterProblem) -> MasterSolution | None:
    space = master.conditions.space
    models = [_Leaves(condition, space) for condition in master.conditions.known]
    allowed, cuts, nudges = master.conditions.trust_cuts & master.reach, master.cuts, master.nudges
    margin, order = MARGIN * (space.upper - space.lower), itertools.count()
    # Each entry: a bound, a tie-breaker, the box, its cost, where to split it or None, and its answer once solved.
    heap: list[tuple[float, int, Floats, Floats, float, tuple[int, float] | None, MasterSolution | None]] = []

    def consider(lower: Floats, upper: Floats) -> None:
        def least(rows: Floats) -> Floats:
            return np.asarray(np.minimum(rows * lower, rows * upper).sum(axis=1))

        if np.any(lower > upper) or np.any(least(allowed.rows) > allowed.bounds):
            return
        worst: dict[Applied, float] = {}
        edges = []
        for model in models:
            low, high, inside = model.on(lower, upper)
            request = model.applied.request
            if model.applied in master.weights or request.bound is None:
                worst[model.applied] = max(worst.get(model.applied, -np.inf), low)
                open_ = high > low and master.weights[model.applied] > 0
            elif low > request.sign * request.bound:
                return
            else:
                open_ = high > request.sign * request.bound
            edges += [model.up_to[inside]] if open_ else []
        cost = sum(master.weights[applied] * value for applied, value in worst.items())
        distance = np.abs(np.clip(space.baseline, lower, upper) - space.baseline)
        bound = float(np.max(least(cuts.rows) - cuts.bounds) + cost + nudges @ distance)
        split = middle_edge(np.vstack(edges), upper) if edges else None
        heapq.heappush(heap, (bound, -next(order), lower, upper, cost, split, None))

    consider(space.lower, space.upper)
    for _ in range(_MOST_BOXES):
        if not heap:
            return None
        _, _, lower, upper, cost, split, solved = heapq.heappop(heap)
        if solved:
            return solved
        if split:
            here = np.arange(len(lower)) == split[0]
            consider(lower, np.where(here, np.maximum(split[1] - margin, space.lower), upper))
            consider(np.where(here, np.minimum(split[1] + margin, space.upper), lower), upper)
        elif best := _best_in(master, lower, upper):
            value = best[1] + cost
            heapq.heappush(
                heap,
                (value, -next(order), lower, upper, cost, None, MasterSolution(best[0], value - master.nudge, cost)),
            )
    raise TooManyCellsError


def _best_in(master: MasterProblem, lower: Floats, upper: Floats) -> tuple[Floats, float] | None:
    """The least of the cuts and the nudge in a box. The variables are the point, its distances, and the cuts' top."""
    baseline, cuts = master.conditions.space.baseline, master.cuts
    allowed, size = master.conditions.trust_cuts & master.reach, len(baseline)
    unit, none = np.eye(size), np.zeros((size, 1))
    rows = np.block(
        [
            [cuts.rows, np.zeros_like(cuts.rows), -np.ones((len(cuts.bounds), 1))],
            [allowed.rows, np.zeros((len(allowed.bounds), size + 1))],
            [unit, -unit, none],
            [-unit, -unit, none],
        ]
    )
    bounds = [*zip(lower, upper, strict=True), *[(None, None)] * (size + 1)]
    costs = np.r_[np.zeros(size), master.nudges, 1] / master.nudge
    result = scipy.optimize.linprog(costs, rows, np.r_[cuts.bounds, allowed.bounds, baseline, -baseline], bounds=bounds)
    return (np.clip(result.x[:size], lower, upper), float(result.fun * master.nudge)) if result.status == 0 else None
