"""A pruned linear model is a half-space, and a pruned tree a union of boxes. Neither needs a master problem."""

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition import smooth
from rtocl.adaptation.decomposition.conditions import Condition
from rtocl.adaptation.decomposition.space import FeatureSpace, Region
from rtocl.ocl.internal import Network

_Box = tuple[Floats, Floats]


def all_regions(condition: Condition, space: FeatureSpace) -> list[Region] | None:
    """Every region in which a limit holds, or None if its model is not of a simple kind."""
    request, (model, *others) = condition.applied.request, condition.model.members
    if request.bound is None or condition.applied.intervals:
        return None
    if others or condition.bends:
        if not (smooth.is_smooth(condition) and smooth.is_half_line(condition, space)):
            return None
        return [space.tidy(region)] if _touches(region := smooth.tangent(condition, space, space.baseline)) else []
    form, sign = model.form, request.sign
    # The worst error of dose is the same everywhere for a linear model, but not for a tree.
    if len(form.layers) > 1 if isinstance(form, Network) else len(form.trees) > 1 or request.margin:
        return None
    reader, score = (
        condition.reader(space, [column.input for column in model.columns]),
        sign * model.score_for(request.bound),
    )
    if isinstance(form, Network):
        layer = form.layers[0]
        row, limit = sign * layer.weights @ model.selector @ reader, score - sign * layer.bias @ model.selector
        regions = [Region(row[None], np.array([limit]))]
    else:
        leaves = form.trees[0].leaves(len(reader))
        safe = [(a.above, a.up_to) for a in leaves if sign * (a.value + form.bias) @ model.selector <= score]
        regions = [Region(np.vstack([-reader, reader]), np.r_[-above, up_to]) for above, up_to in _merged(safe)]
    return [space.tidy(region) for region in regions if _touches(region)]


def _touches(region: Region) -> bool:
    """Whether each row can be met by features that are not negative."""
    return bool(np.all((region.bounds >= 0) | np.any(region.rows < 0, axis=1)) and np.all(region.bounds > -np.inf))


def _merged(boxes: list[_Box]) -> list[_Box]:
    """Join boxes that share a whole face, so that there are fewer to solve and to read."""
    merged: list[_Box] = []
    for box in boxes:
        while twins := [k for k, other in enumerate(merged) if _join(other, box)]:
            other = merged.pop(twins[0])
            box = np.minimum(other[0], box[0]), np.maximum(other[1], box[1])
        merged.append(box)
    return merged


def _join(a: _Box, b: _Box) -> bool:
    differ = (a[0] != b[0]) | (a[1] != b[1])
    return bool(differ.sum() == 1 and (a[1][differ] == b[0][differ] or b[1][differ] == a[0][differ]))
