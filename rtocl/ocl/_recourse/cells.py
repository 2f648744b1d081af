"""The adversary of trees: the nearest boxes in which the goal fails, by best-first branching. It needs no solver."""

import heapq
import itertools
import time

import numpy as np
from scipy.linalg import block_diag

from rtocl.ocl._ensemble import Model
from rtocl.ocl._recourse.goal import WantedOutcome
from rtocl.ocl._trees import Trees, middle_edge
from rtocl.ocl._types import Bools, Floats

Box = tuple[Floats, Floats]  # with both ends
_ROUNDING = 1e-12
_CELLS_A_ROUND = 8


def all_trees(model: Model) -> bool:
    return all(isinstance(m.form, Trees) for m in model.members) and all(c.kind == "value" for c in model.columns)


class Cells:
    """The leaves of a flat model, as boxes of its inputs."""

    def __init__(self, model: Model, goal: WantedOutcome) -> None:
        self._model, self._goal = model, goal
        above, up_to, values, bias, counts = [], [], [], [], list[int]()
        for member in model.members:
            form, channels = member.form, goal.channels(member)
            assert isinstance(form, Trees)
            trees = [list(tree.leaves(len(member.columns))) for tree in form.trees]
            counts += map(len, trees)
            leaves = [leaf for tree in trees for leaf in tree]
            low, high = (np.full((len(leaves), len(model.inputs)), end) for end in (-np.inf, np.inf))
            for j, column in enumerate(member.columns):
                i = model.inputs.index(column.input)
                low[:, i] = np.maximum(low[:, i], [leaf.above[j] for leaf in leaves])
                high[:, i] = np.minimum(high[:, i], [leaf.up_to[j] for leaf in leaves])
            above.append(low)
            up_to.append(high)
            values.append(np.array([leaf.value for leaf in leaves]) @ channels / form.divisor)
            bias.append(form.bias @ channels / form.divisor)
        self._above, self._up_to, self._values = np.vstack(above), np.vstack(up_to), block_diag(*values)
        self._bias, self._first = np.concatenate(bias), np.cumsum([0, *counts[:-1]])
        self._edges = [np.unique(np.r_[-np.inf, column, np.inf]) for column in self._up_to.T]

    def _inside(self, lower: Floats, upper: Floats) -> Bools:
        return np.asarray(((self._above < upper) & (self._up_to >= lower)).all(axis=1))

    def _excess(self, inside: Bools, side: float) -> float:
        """A bound on the excess over some leaves, from above for a side of 1 and from below for -1."""
        ends = np.maximum.reduceat(np.where(inside[:, None], side * self._values, -np.inf), self._first)
        return float(self._goal.excess(self._model.members, (self._bias + side * ends.sum(axis=0))[None])[0])

    def failing(self, centre: Floats, widths: Floats, norm: float, deadline: float) -> tuple[float, list[Box]]:
        """The share of a region's widths within which the goal is proven to hold, and cells in it where it fails."""
        order, found, proven = itertools.count(), list[Box](), 1.0
        heap = [(0.0, 0, centre - widths, centre + widths)]
        while heap and len(found) < _CELLS_A_ROUND:
            distance, _, lower, upper = heapq.heappop(heap)
            if time.monotonic() > deadline:
                return min(proven, distance), found
            inside = self._inside(lower, upper)
            if self._excess(inside, 1) < -_ROUNDING or any(np.all((a <= lower) & (upper <= b)) for a, b in found):
                continue
            fails = self._excess(inside, -1) > _ROUNDING
            if not fails and (split := middle_edge(self._up_to[inside], upper)):
                here = np.arange(len(centre)) == split[0]
                beyond = np.nextafter(split[1], np.inf)
                for low, high in ((lower, np.where(here, split[1], upper)), (np.where(here, beyond, lower), upper)):
                    gaps = (centre.clip(low, high) - centre)[widths > 0] / widths[widths > 0]
                    if (away := float(np.linalg.norm(gaps, norm))) <= 1:
                        heapq.heappush(heap, (away, -next(order) - 1, low, high))
            elif fails or not self._goal.holds(self._model, lower)[0]:
                proven = min(proven, distance * (1 - 1e-9))
                found.append(self._widened(lower, upper, centre, widths))
        return proven, found

    def _widened(self, lower: Floats, upper: Floats, centre: Floats, widths: Floats) -> Box:
        """A larger box in which the goal still fails. The sides that are easiest to get past go out first."""
        at = np.array(
            [[np.searchsorted(e, end) for e, end in zip(self._edges, box, strict=True)] for box in (lower, upper)]
        )
        at[0] -= 1

        def box() -> Box:
            low, high = (np.array([edges[k] for edges, k in zip(self._edges, row, strict=True)]) for row in at)
            return np.where(np.isfinite(low), np.nextafter(low, np.inf), low), high

        depths = np.array([centre - box()[0], box()[1] - centre]) / np.where(widths > 0, widths, 1e-9)
        for side, j in zip(*np.unravel_index(np.argsort(depths, axis=None), at.shape), strict=True):
            good, far = at[side, j], side * (len(self._edges[j]) - 1)
            tried = far
            while good != far:
                at[side, j] = tried
                if self._excess(self._inside(*box()), -1) > _ROUNDING:
                    good = tried
                else:
                    far = tried + (1 - 2 * side)
                tried = (good + far + side) // 2
            at[side, j] = good
        return box()
