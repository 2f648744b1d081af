"""The highest outcome of a model over a box, and the plane that parts a point from a convex hull."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import scipy

from rtocl.ocl._network import Network
from rtocl.ocl._predictor import Predictor
from rtocl.ocl._types import Floats

_MOST_CELLS = 50_000


def worst_point(predictor: Predictor, box: Mapping[str, tuple[float, float]], sign: float) -> dict[str, float]:
    """The values, of a predictor's only inputs, at which `sign * outcome` is highest."""
    predictor = predictor.prune(None, box)
    form, axes = predictor.form, []
    for name in predictor.inputs:
        steps = predictor.steps(name)
        axes.append(np.unique(np.clip([*box[name], *steps, *np.nextafter(steps, np.inf)], *box[name])))
    # Without hidden units the outcome is monotone between steps, so these points hold the worst.
    numeric = [column.input for column in predictor.columns if column.kind == "value" or column.is_curved]
    is_monotone = not isinstance(form, Network) or (predictor.is_one_layer and len(set(numeric)) == len(numeric))
    if math.prod(map(len, axes)) <= _MOST_CELLS and is_monotone:
        points = np.array(list(itertools.product(*axes)))
        best = points[np.argmax(sign * predictor.predict(points))]
    else:
        import cvxpy as cp

        from rtocl.ocl._embed import embed
        from rtocl.ocl._solving import solve

        x, (lower, upper) = cp.Variable(len(axes)), np.array([box[name] for name in predictor.inputs]).T
        embedded = embed(predictor, x, bounds=(lower, upper))
        solve(cp.Problem(cp.Maximize(sign * embedded.score), embedded.constraints))
        best = np.clip(np.asarray(x.value), lower, upper)
    return dict(zip(predictor.inputs, best.tolist(), strict=True))


def parting_plane(points: Floats, point: Floats) -> tuple[Floats, float] | None:
    """A normal and a limit with `points @ normal <= limit < point @ normal`, or None if the point is in their hull.

    It is the facet through which the line from the points' centre to the point leaves the hull.
    """
    centre, span = points.mean(axis=0), np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    result = scipy.optimize.linprog(
        -(point - centre) / span, (points - centre) / span, np.ones(len(points)), bounds=(-1e6, 1e6)
    )
    if -result.fun <= 1 + 1e-9:
        return None
    return result.x / span, float(1 + result.x / span @ centre)
