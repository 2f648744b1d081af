"""A constraint on a weighted sum of any dose features, by cutting planes (Kelley, J SIAM 8, 1960)."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats
from rtocl.dose.linear import LinearDose
from rtocl.errors import InputError
from rtocl.evaluation.evaluator import DVH, Evaluator
from rtocl.evaluation.gradients import gradient, over_parts
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.probe import Probe
from rtocl.optimisation.constraints import (
    Constraint,
    ExtremeConstraint,
    MeanConstraint,
    Summand,
    VolumeConstraint,
    stacked,
)
from rtocl.patient.grid import Image
from rtocl.protocol.goals import Goal

_POINTS = 60
_SLACK = 0.01
_FRESH_STARTS = 3


class FeatureConstraint(Constraint):
    """`sum(factor * feature) <= bound`. Each dose that breaks it adds a row: the sum, linearised at that dose.

    For a convex sum the rows are exact. Otherwise earlier rows may cut off too much, so they are dropped when they
    hold back a plan that has room to spare.
    """

    margin = 1.5e-3
    relative_penalty = 1.0

    def __init__(
        self, label: str, factors: Mapping[Feature, float], bound: float, matrix: LinearDose, evaluator: Evaluator
    ) -> None:
        terms = [Summand(factor, evaluator.sampler(each.structure), each.metric) for each, factor in factors.items()]
        super().__init__(label, bound, matrix, terms)
        self._factors, self._evaluator = factors, evaluator
        self.exact = all(_is_convex(feature.metric, factor, evaluator.fractions) for feature, factor in factors.items())
        # Over parts, the tangents are those of the corrected voxels, which differ a little from the samples.
        self.exact &= not (matrix.given and any(feature.metric.correction for feature in factors))
        self.is_floor = min(factors.values()) < 0
        self._cuts = self._fresh_starts = 0

    def _value(self, dose: Image) -> float:
        return sum(factor * self._evaluator.measure(feature, dose) for feature, factor in self._factors.items())

    def miss(self, weights: Floats) -> float:
        return self._value(self.matrix.dose(weights)) - (self.bound - FeatureConstraint.margin / 2)

    def revise(self, weights: Floats) -> bool:
        dose = self.matrix.dose(weights)
        room = self.bound - FeatureConstraint.margin / 2 - self._value(dose)
        if room >= 0:
            if (
                self.exact
                or room < _SLACK + self.margin
                or not self.multipliers.any()
                or self._fresh_starts >= _FRESH_STARTS
            ):
                return False
            self._fresh_starts += 1
            total = self.multipliers.sum()
            self.coefficients, self._offsets = self._linearised(dose)
            self.multipliers = np.full(len(self._offsets), total / len(self._offsets))
            return True
        rows, offsets = self._linearised(dose)
        self.coefficients, self._offsets = stacked([self.coefficients, rows]), np.r_[self._offsets, offsets]
        self.multipliers = np.r_[self.multipliers, np.zeros(len(offsets))]
        # Cutting planes close in from outside. Aiming ever further inside ends that in a few rounds.
        # Twice the miss is always far enough.
        self._cuts += 1
        inside = FeatureConstraint.margin * 1.4 ** np.clip(self._cuts - 3, 0, 12)
        self.margin = min(inside, FeatureConstraint.margin - 2 * room) if self.exact else inside
        return True

    def _linearised(self, dose: Image) -> tuple[sparse.csr_array, Floats]:
        """Rows and offsets. A maximum or minimum gives one for each of its worst points, anything else one in all."""
        smooth, offset, pointwise = np.zeros(dose.grid.voxels), 0.0, []
        for feature, factor in self._factors.items():
            dvh, metric = self._evaluator.dvh(feature.structure, dose), feature.metric
            if metric.kind in ("Dmax", "Dmin"):
                pointwise.append(factor * self._at_extremes(dvh, metric, factor))
            else:
                smooth += factor * (slope := gradient(dvh, metric))
                of_plan = np.einsum("i,i", slope, dvh.dose.values.ravel()) - self.matrix.fixed_sum(slope, dvh.sampler)
                offset += factor * (dvh.metric(metric) - float(of_plan))
        count = max(map(len, pointwise), default=1)
        rows = np.r_[self.matrix.row(smooth), offset]
        rows = np.atleast_2d(rows + sum(each[np.arange(count) % len(each)] for each in pointwise))
        return sparse.csr_array(rows[:, :-1].astype(np.float32)), rows[:, -1]

    def _at_extremes(self, dvh: DVH, metric: Metric, factor: float) -> Floats:
        """The tangent at each of the worst points: its row, and in a last column its offset."""
        if corrected := over_parts(dvh, metric):
            probe = self._extreme_points(corrected[0], metric, factor)
            values, slopes = probe.read(corrected[0].dose.values), probe.read(corrected[1])
            values += dvh.metric(metric) - values[0]
        else:
            probe, extreme = self._extreme_points(dvh, metric, factor), dvh.metric(metric.of(None))
            slope = metric.correction.slope(extreme, dvh.sampler.fractions) if metric.correction else 1.0
            values = dvh.metric(metric) + slope * (probe.read(dvh.dose.values) - extreme)
            slopes = np.full(len(probe), slope)
        of_plan = probe.read(dvh.dose.values) - self.matrix.fixed_at(probe, dvh.sampler)
        return np.asarray(
            np.c_[slopes[:, None] * self.matrix.rows(probe.matrix()).toarray(), values - slopes * of_plan]
        )

    def _extreme_points(self, dvh: DVH, metric: Metric, factor: float) -> Probe:
        probe = dvh.sampler.extremes
        signed = dvh.extremes_gy if metric.kind == "Dmax" else -dvh.extremes_gy
        points = probe.peaks(signed, float(signed.max()) - 10)[
            : _POINTS if _is_convex(metric.of(None), factor, 0) else 1
        ]
        return probe[points]


def _is_convex(metric: Metric, factor: float, fractions: int) -> bool:
    if metric.correction and not (factor > 0 and metric.correction.is_convex(fractions)):
        return False
    if metric.kind == "gEUD":
        return factor * (metric.parameter - 1) >= 0
    return metric.kind in ("Dmean", "Volume", "Dmax" if factor > 0 else "Dmin")


def constraint_on(
    label: str, factors: Mapping[Feature, float], bound: float, matrix: LinearDose, evaluator: Evaluator
) -> Constraint:
    if all(feature.metric == Metric("Dmean") for feature in factors):
        return MeanConstraint(label, {feature.structure: f for feature, f in factors.items()}, bound, matrix, evaluator)
    return FeatureConstraint(label, factors, bound, matrix, evaluator)


def constraint_for(goal: Goal, matrix: LinearDose, evaluator: Evaluator) -> Constraint | None:
    """The constraint that stands for a goal, or None if every dose meets it."""
    metric = goal.feature.metric
    if metric.is_around:
        feature, divisor = evaluator.plain(goal.feature)
        if constraint := constraint_for(Goal(feature, goal.upper, goal.limit * divisor), matrix, evaluator):
            constraint.label = str(goal)
        return constraint
    if metric.kind in ("Dmean", "gEUD") or (metric.correction and matrix.given):
        sign = 1.0 if goal.upper else -1.0
        return constraint_on(str(goal), {goal.feature: sign}, sign * goal.limit, matrix, evaluator)
    volume_cc = evaluator.sampler(goal.feature.structure).structure.volume_cc
    # The dose, and the share of the volume that lies above it when the goal is just met.
    dose_gy, share = {
        "Dmax": (goal.limit, 0.0),
        "Dmin": (goal.limit, 1.0),
        "D": (goal.limit, metric.parameter / 100),
        "Dcc": (goal.limit, metric.parameter / volume_cc),
        "DCcc": (goal.limit, 1 - metric.parameter / volume_cc),
        "V": (metric.parameter, goal.limit / 100),
        "Vcc": (metric.parameter, goal.limit / volume_cc),
        "CV": (metric.parameter, 1 - goal.limit / 100),
        "CVcc": (metric.parameter, 1 - goal.limit / volume_cc),
    }[metric.kind]
    if metric.correction:
        dose_gy = metric.correction.physical(dose_gy, evaluator.fractions)
    if metric.unit == "cc" and (share < 0 if goal.caps_dose else share > 1):
        raise InputError(f"The goal {goal} asks for more than the {volume_cc:.0f} cc of that structure. Correct it.")
    if (share <= 0) if goal.caps_dose else (share >= 1):
        return ExtremeConstraint(goal, dose_gy, matrix, evaluator)
    if metric.unit != "Gy" and ((share >= 1) if goal.caps_dose else (share <= 0)):
        return None
    return VolumeConstraint(goal, dose_gy, share, matrix, evaluator)
