"""The lowest risk that a plan can have:

    minimise h(p, context)   subject to   the hard goals and the other limits

The limit that was asked for plays no part, so the answer is the same for every question. The plan follows the
model's slope, with a higher penalty weight than the first search under a limit has. A limit that this search misses
is judged by that plan alone, and so no answer contradicts it.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition import smooth
from rtocl.adaptation.decomposition.conditions import Conditions
from rtocl.adaptation.decomposition.explorer import Explorer
from rtocl.adaptation.decomposition.master import safest
from rtocl.adaptation.decomposition.search import Outcome, Search
from rtocl.adaptation.decomposition.space import Region
from rtocl.risk.applied import Applied
from rtocl.risk.requests import with_bound

_MAX_TRIES = 12
_LEAST_GAIN = 5e-5
# A slope that has turned by less than this leads to the same plan.
_SAME_SLOPE = 0.02


def lowest(explorer: Explorer, asked: Conditions, chosen: Sequence[Applied]) -> Outcome:
    """Add the plan to the explorer's. The outcome has the verdict on the limits that were asked for."""
    progress.report("Looking for the lowest risk")
    valued = {each: replace(each, request=with_bound(each.request, float(each.request.sign < 0))) for each in chosen}
    conditions = Conditions(asked.space, [valued.get(each, each) for each in asked.applied])
    search, wanted = Search(explorer, conditions), list(valued.values())
    if not _follow_slopes(explorer, search, conditions, wanted):
        _follow_master(explorer, search, conditions, wanted)
    found = search.best().found
    return Outcome(found, asked.settle(found.point), 0.0)


def _follow_slopes(explorer: Explorer, search: Search, conditions: Conditions, wanted: Sequence[Applied]) -> bool:
    """False if the models are not smooth, or reward dose to an organ."""
    tried: list[Region] = []
    while len(tried) < _MAX_TRIES and not deadline.has_passed():
        if (region := _downhill(conditions, wanted, search.best().found.point)) is None:
            return False
        if any(_is_alike(region, each) for each in tried):
            break
        tried.append(region)
        explorer.explore(region)
    return True


def _is_alike(a: Region, b: Region) -> bool:
    return a.rows.shape == b.rows.shape and np.allclose(a.rows, b.rows, rtol=0, atol=_SAME_SLOPE)


def _downhill(conditions: Conditions, wanted: Sequence[Applied], point: Floats) -> Region | None:
    """The tangents at a point. Those of the wanted limits are moved as far as the features can go."""
    space, parts = conditions.space, []
    for each in (each for each in conditions.known if each.applied.request.bound is not None):
        if conditions.trust or each.applied.intervals or each.applied.request.margin or not smooth.is_smooth(each):
            return None
        part = smooth.tangent(each, space, point, valued=each.applied in wanted)
        if np.any((part.rows < 0) & space.organs) or (each.applied in wanted and not part.rows.any()):
            return None
        least = np.minimum(part.rows * space.lower, part.rows * space.upper).sum(axis=1)
        parts.append(Region(part.rows, least) if each.applied in wanted else part)
    return space.tidy(functools.reduce(operator.and_, parts))


def _follow_master(explorer: Explorer, search: Search, conditions: Conditions, wanted: Sequence[Applied]) -> None:
    """Plan where the master finds the best outcome. Each failure narrows what it takes to be within reach."""
    tries = 0
    while tries < _MAX_TRIES and not deadline.has_passed() and (best := safest(conditions, wanted, explorer.reach)):
        if conditions.learn(best.point, wanted):
            continue
        values = dict(zip(conditions.applied, search.best().verdict.values, strict=True))
        if best.cost >= sum(each.request.sign * values[each] for each in wanted) - _LEAST_GAIN:
            break
        tries += 1
        region = conditions.region(best.point, wanted)
        explorer.explore(region[~conditions.space.floors(region)])
