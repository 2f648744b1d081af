"""The trust region of a model's training data, for one patient, as planes in feature space."""

import itertools

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition.space import FeatureSpace, Region
from rtocl.ocl.internal import parting_plane
from rtocl.risk.applied import Applied

# Planes are moved this many steps inwards, so that closing in on the hull from outside ends.
_INSIDE = 1e-3


class Trust:
    """The convex hull of the training rows, cut at the patient's numeric context.

    Attributes:
        doses_only: Whether the context is left out, because no mixture of training patients has it.
    """

    def __init__(self, space: FeatureSpace, applied: Applied) -> None:
        self._space, self.applied = space, applied
        model = applied.model
        self._reader = space.reader(model, list(model.dose))
        known = {n: v for n, v in applied.context.items() if n in model.trust_points and v is not None}
        corners = np.array(list(itertools.product(*map(np.atleast_1d, known.values()))), dtype=float)
        points = np.array([model.trust_points[name] for name in (*model.dose, *known)]).T
        doses = len(model.dose)
        self.doses_only = bool(known) and any(parting_plane(points[:, doses:], corner) for corner in corners)
        self._points = points[:, :doses] if self.doses_only else points
        self._corners: Floats = np.zeros((1, 0)) if self.doses_only else corners

    def sides(self, point: Floats) -> Region:
        """Planes that part a point from the region; none if it is inside, also with every organ's rise taken back."""
        space, doses = self._space, len(self._reader)
        region = space.everywhere()
        raised = space.raised(point)
        for frozen in (np.zeros_like(raised), raised) if raised.any() else (raised,):
            for corner in self._corners:
                at = np.where(frozen, space.baseline, point)
                if plane := parting_plane(self._points, np.r_[self._reader @ at, corner]):
                    row, limit = plane[0][:doses] @ self._reader, plane[1] - plane[0][doses:] @ corner
                    # A rise earns nothing on the hull's lower sides, where it would lead inwards.
                    fixed = frozen & (row < 0)
                    limit -= row @ (at * fixed) + _INSIDE * np.abs(row * space.units).max()
                    region &= Region((row * ~fixed)[None], np.array([limit]))
        return region
