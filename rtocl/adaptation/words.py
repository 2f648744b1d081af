"""What a limit asks of one patient's dose, in words."""

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition.conditions import Condition
from rtocl.adaptation.decomposition.enumeration import all_regions
from rtocl.adaptation.decomposition.space import FeatureSpace

_STEPS = 500


def in_words(condition: Condition, space: FeatureSpace, point: Floats) -> str:
    """The whole limit for a linear model or a tree. For others, how far each feature can move from a point."""
    request = condition.applied.request
    if (bound := request.bound) is None:
        return "a term of the objective"
    if (regions := all_regions(condition, space)) is not None:
        if not regions or any(not len(region.bounds) for region in regions):
            return f"the limit holds at {'any allowed' if regions else 'no'} dose"
        return "; or ".join(" and ".join(map(space.describe, region.rows, region.bounds)) for region in regions)

    reader, parts = condition.reader(space, condition.model.inputs), []

    def breaks(points: Floats) -> np.ndarray:
        outcomes = condition.applied.combine(condition.model.predict_each(points @ reader.T))
        return np.asarray(request.sign * outcomes > request.sign * bound)

    used = np.flatnonzero(reader.any(axis=0)).tolist()
    for j in used:
        unit = np.eye(len(point))[j]
        for side, end in ((-1, space.lower[j]), (1, space.upper[j])):
            # Outwards from the plan, in steps that grow from a millionth of the way.
            steps = np.r_[0, np.geomspace(1e-6, 1, _STEPS)] * (end - point[j])
            if (broken := breaks(point + steps[:, None] * unit))[0]:
                return "the limit needs other doses than those of the plan that comes nearest"
            if broken.any():
                steps = np.linspace(steps[broken.argmax() - 1], steps[broken.argmax()], _STEPS)
                edge = point[j] + steps[breaks(point + steps[:, None] * unit).argmax() - 1]
                parts.append(space.describe(side * unit, side * edge))
    if not parts:
        return "the limit holds at any allowed dose" if len(used) == 1 else "no single feature can break the limit"
    return " and ".join(parts) + (", each with the other features as planned" if len(used) > 1 else "")
