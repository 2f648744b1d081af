"""How near a plan is to breaking a limit, if all of its dose were higher."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.phases import CourseDose
from rtocl.patient.grid import Image
from rtocl.risk.applied import Applied
from rtocl.risk.result import DOSE_ERROR

# Rises of the whole dose that are tried in turn, since a risk need not grow with it. None further is of interest.
_RISES = np.geomspace(1e-4, 1, 13)
# The headroom is found to this share of itself, or else to the first of these rises. The second is for a DVH.
_SHARE, _FINEST, _FINEST_BY_DVH = 2e-3, 1e-7, 5e-5
_PROPORTIONAL = ("Dmean", "Dmax", "Dmin", "D", "Dcc", "gEUD")


@dataclass(frozen=True, eq=False)
class ScaledDose:
    """What a request says of a dose that is higher by some share."""

    applied: Applied
    evaluator: Evaluator
    dose: Image

    @cached_property
    def _planned(self) -> dict[str, float]:
        return self.applied.inputs(self.evaluator, self.dose)

    @property
    def _is_proportional(self) -> bool:
        metrics = (each.feature.metric for each in self.applied.model.dose.values())
        is_alone = CourseDose.of(self.dose).total is None
        return is_alone and all(metric.kind in _PROPORTIONAL and not metric.correction for metric in metrics)

    def inputs(self, rise: float) -> dict[str, float]:
        if self._is_proportional:
            return {name: (1 + rise) * value for name, value in self._planned.items()}
        return self.applied.inputs(self.evaluator, CourseDose.of(self.dose).raised(rise, self.evaluator.fractions))

    def risk(self, rise: float) -> float:
        return self.applied.nominal.value(self.inputs(rise))

    def headroom_percent(self) -> float | None:
        """None for a term, and where twice the dose would still keep the limit."""
        request, low = self.applied.request, 0.0
        if (bound := request.bound) is None:
            return None

        def breaks(rise: float) -> bool:
            return request.sign * self.risk(rise) > request.sign * bound

        for high in _RISES.tolist():
            if breaks(high):
                while high - low > max(_SHARE * high, _FINEST if self._is_proportional else _FINEST_BY_DVH):
                    low, high = (low, middle) if breaks(middle := (low + high) / 2) else (middle, high)
                return 100 * low
            low = high
        return None

    def at_a_step(self) -> tuple[float, float] | None:
        """If a usual error of dose crosses a step and the limit: the risk then, and the margin against it."""
        model, request, planned = self.applied.model, self.applied.request, self._planned
        steps = [(name, member.steps(name)) for member in model.predictor.members for name in model.dose]
        if request.bound is None or not any(len(own) for _, own in steps):
            return None
        more = self.inputs(DOSE_ERROR)
        if not any(np.any((own >= planned[name]) & (own < more[name])) for name, own in steps):
            return None
        if request.sign * (risk := self.risk(DOSE_ERROR)) <= request.sign * request.bound:
            return None
        margin = max(abs(more[name] - planned[name]) / each.scale for name, each in model.dose.items())
        return risk, math.ceil(100 * margin) / 100
