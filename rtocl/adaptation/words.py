"""What a limit asks of one patient's dose, in words."""

import numpy as np

from rtocl._arrays import Floats
from rtocl.adaptation.conditions import Condition
from rtocl.adaptation.simple import all_regions
from rtocl.adaptation.space import Space

_STEPS = 20_001


def in_words(condition: Condition, space: Space, point: Floats) -> str:
    """The whole limit for a linear model or a tree. For others, how far each feature can move from a point."""
    request = condition.applied.request
    if request.bound is None:
        return "a term of the objective"
    if (regions := all_regions(condition, space)) is not None:
        if not regions or any(not len(region.limits) for region in regions):
            return f"the limit holds at {'any allowed' if regions else 'no'} dose"
        return "; or ".join(" and ".join(map(space.describe, region.rows, region.limits)) for region in regions)

    reader, parts = space.reader(request.model, condition.model.inputs), []
    used = np.flatnonzero(reader.any(axis=0)).tolist()
    for j in used:
        values = np.unique(np.r_[np.linspace(space.lower[j], space.upper[j], _STEPS), point[j]])
        points = np.where(np.arange(len(point)) == j, values[:, None], point)
        outcomes = condition.applied.combine(condition.model.predict_each(points @ reader.T))
        broken = values[request.sign * outcomes > request.sign * request.bound]
        if point[j] in broken:
            return "the limit does not hold near this plan"
        unit = np.eye(len(point))[j]
        parts += [space.describe(-unit, -values[values > edge][0]) for edge in broken[broken < point[j]][-1:]]
        parts += [space.describe(unit, values[values < edge][-1]) for edge in broken[broken > point[j]][:1]]
    if not parts:
        return "the limit holds at any allowed dose" if len(used) == 1 else "no single feature can break the limit"
    return " and ".join(parts) + ", each with the other features as planned" * (len(used) > 1)
