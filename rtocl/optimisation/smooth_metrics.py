"""Each DVH metric as a smooth function of the dose, near one plan.

Only the change of such a function is used. It is added to the evaluator's own value at that plan, so the smoothing
shapes the steps, and never a verdict. With d the doses of a structure's samples, v their shares, w a width of about
1 Gy, and S a step that rises smoothly from 0 to 1 between -1 and 1:

    volume at a dose t    sum(v S((d - t) / w))
    dose at a volume p    the t at which that volume is p (Peña-Ordieres, Luedtke and Wächter, SIAM J Optim 30, 2020)
    maximum               max of  a'd - k |a - a0|^2 / 2  over a >= 0 with sum(a) = 1
    mean, gEUD            the tangent, and for a gEUD the diagonal of its Hessian

In the maximum, a0 is the a of the round before. That is the proximal method of multipliers (Rockafellar, Math Oper Res
1, 1976), which ends at the true maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import inlined, kernel
from rtocl._runtime.lazy import cached_property
from rtocl.evaluation.evaluator import DVH, Sampler
from rtocl.evaluation.gradients import gradient
from rtocl.evaluation.metrics import Metric
from rtocl.evaluation.probe import Probe

# A structure's samples are merged into so many cells, or into as many more as leave these beyond a goal's dose.
_CELLS, _CELLS_BEYOND = 20_000, 400
# With fewer samples than this beyond it, a dose at a volume follows single samples. So it is the maximum of the others.
_FEW_SAMPLES = 100
_MOST_PEAKS = 8000
# A point of a maximum gains the usual weight by lying this many widths above the others. At first it is one of 300.
_PEAK_WIDTHS, _FIRST_PEAKS = 0.3, 300
# Hot spots move further in a round than the rest of a dose.
_PEAK_REACH = 2.5


@dataclass(frozen=True, eq=False)
class Piece:
    """A metric near one dose: `tangent @ change of the voxels + function(doses of the points)`, up to a constant.

    Attributes:
        points: The matrix from voxels to points.
        doses: Those of the points now.
        function: It gives the value and the slopes.
        curvatures: About those of the function, in each point.
        slopes: Those that the metric's row has at this dose.
        below: How far that row lies beneath the metric here.
        next: The metric for the next round, from the slopes with which this one has ended.
    """

    points: sparse.csr_array
    doses: Floats
    function: Callable[[Floats], tuple[float, Floats]]
    curvatures: Floats
    slopes: Floats
    tangent: Floats | None = None
    below: float = 0.0
    next: "Callable[[Floats], SmoothMetric] | None" = None

    def through(self, slopes: Floats) -> "Piece":
        """As a function of another dose, with which each voxel of its own changes at this slope."""
        own = self.points
        points = sparse.csr_array((own.data * slopes[own.indices], own.indices, own.indptr), own.shape)
        return replace(self, points=points, tangent=None if self.tangent is None else self.tangent * slopes)


class SmoothMetric(Protocol):
    def near(self, dvh: DVH, width_gy: float, reach_gy: float) -> Piece:
        """Points that are further than `reach_gy` from mattering are left out."""
        ...


def smooth_metric(metric: Metric, sampler: Sampler, *, is_capped: bool) -> SmoothMetric:
    """For a physical metric, or a corrected mean or gEUD. It `is_capped` if less of it is wanted."""
    size, volume_cc = metric.parameter, sampler.structure.volume_cc
    match metric.kind:
        case "V" | "Vcc" | "CV" | "CVcc":
            whole = volume_cc if metric.unit == "cc" else 100.0
            return _Volume(_Cells(sampler, _CELLS), size, -whole if metric.kind.startswith("C") else whole)
        case "Dmax" | "Dmin":
            share = float(metric.kind == "Dmin")
        case "D" | "Dcc" | "DCcc":
            share = {"D": size / 100, "Dcc": size / volume_cc, "DCcc": 1 - size / volume_cc}[metric.kind]
        case _:
            return _Tangent(metric)
    if not 0 < share < 1:
        return _Peak(1.0 if share <= 0 else -1.0, 0.0)
    if (beyond := share if is_capped else 1 - share) < _FEW_SAMPLES / len(sampler.shares):
        return _Peak(1.0 if is_capped else -1.0, beyond)
    return _Quantile(_Cells(sampler, max(_CELLS, _CELLS_BEYOND / min(share, 1 - share))), share)


@dataclass(frozen=True, eq=False)
class _Band:
    """The cells near a dose, and the share of the volume that lies above them."""

    points: sparse.csr_array
    doses: Floats
    shares: Floats
    widths: Floats
    above: float


@dataclass(frozen=True, eq=False)
class _Cells:
    """A structure's samples, merged into about so many equal parts of voxels."""

    sampler: Sampler
    count: float

    @cached_property
    def _merged(self) -> tuple[Probe, Floats, Floats]:
        """Each cell's centroid, its share, and the variance of its samples' positions."""
        probe, shares, grid = self.sampler.probe, self.sampler.shares, self.sampler.grid
        voxels = 1000 * self.sampler.structure.volume_cc / np.prod(grid.spacing_mm)
        parts = int(np.clip(np.round(np.cbrt(self.count / voxels)), 1, 32))
        within = np.minimum(probe.fraction * parts, parts - 1).astype(np.int64) @ parts ** np.arange(3)
        corners, cell = np.unique(probe.corner.astype(np.int64) * parts**3 + within, return_inverse=True)
        own, axes = np.bincount(cell, shares), probe.fraction.T.astype(float)
        means, squares = (np.column_stack([np.bincount(cell, shares * a**n) / own for a in axes]) for n in (1, 2))
        centroids = Probe(grid, (corners // parts**3).astype(np.int32), means.astype(np.float32))
        return centroids, own * 1.0, np.maximum(squares - means**2, 0)

    def around(self, dvh: DVH, dose_gy: float, width_gy: float, reach_gy: float) -> _Band:
        """A cell's step widens by the spread of dose within it. Else the steps would gain by fitting the cells."""
        probe, shares, of_positions = self._merged
        doses, least = probe.read(dvh.dose.values), np.clip(dose_gy / 4, width_gy / 20, width_gy)  # no dose is negative
        widths = np.sqrt(least**2 + 5 * probe.variances(dvh.dose.values, of_positions))  # S has the variance 1/5
        distances = np.abs(doses - dose_gy) - widths
        near = distances <= max(distances.min(), 0) + reach_gy
        above = float(shares[~near & (doses > dose_gy)].sum())
        return _Band(probe[near].matrix(), doses[near], shares[near], widths[near], above)


@dataclass(frozen=True, eq=False)
class _Quantile:
    cells: _Cells
    share: float

    def near(self, dvh: DVH, width_gy: float, reach_gy: float) -> Piece:
        band = self.cells.around(dvh, level := dvh.dose_at(self.share), width_gy, reach_gy)
        least = band.shares.min() / 4
        arguments = band.shares, 1 / band.widths, np.clip(self.share - band.above, least, band.shares.sum() - least)
        level, slopes = _quantile(band.doses, *arguments, level)

        def function(d: Floats) -> tuple[float, Floats]:
            return _quantile(d, *arguments, level + float(slopes @ (d - band.doses)))

        return Piece(band.points, band.doses, function, slopes / band.widths, slopes)


@dataclass(frozen=True, eq=False)
class _Volume:
    cells: _Cells
    dose_gy: float
    whole: float

    def near(self, dvh: DVH, width_gy: float, reach_gy: float) -> Piece:
        band = self.cells.around(dvh, self.dose_gy, width_gy, reach_gy)

        def function(d: Floats) -> tuple[float, Floats]:
            volume, _ = _step(d, band.shares, 1 / band.widths, self.dose_gy, slopes := np.empty(len(d)))
            return self.whole * volume, self.whole * slopes

        slopes = function(band.doses)[1]
        return Piece(band.points, band.doses, function, np.abs(slopes) / band.widths, slopes)


@dataclass(frozen=True, eq=False)
class _Peak:
    """The maximum, or for a negative sign the minimum, without the `exempt` share that lies furthest out."""

    sign: float
    exempt: float
    points: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    weights: Floats = field(default_factory=lambda: np.zeros(0))

    def near(self, dvh: DVH, width_gy: float, reach_gy: float) -> Piece:
        sampler, sign = dvh.sampler, self.sign
        probe, doses = (sampler.probe, dvh.samples_gy) if self.exempt else (sampler.extremes, dvh.extremes_gy)
        level = dvh.dose_at(self.exempt if sign > 0 else 1 - self.exempt)
        floor = level - sign * (reach_gy + _PEAK_REACH * width_gy)
        near = np.flatnonzero(doses >= floor if sign > 0 else doses <= floor)
        near = near[np.argsort(-sign * doses[near])]
        if self.exempt:
            first = np.searchsorted(np.cumsum(sampler.shares[near]), self.exempt - sampler.largest_share / 2, "right")
            near = near[min(first, len(near) - 1) :]
        earlier = np.zeros(len(doses))
        earlier[self.points] = self.weights
        # Of too many points, the worst ones stay, and an even choice of the others.
        ranks, stride = np.arange(len(near)), 2 * len(near) // _MOST_PEAKS + 1
        near = near[(ranks < _MOST_PEAKS // 2) | (ranks % stride == 0) | (earlier[near] > 0)]
        earlier, doses = earlier[near], doses[near]
        stiffness = _PEAK_WIDTHS * width_gy / max(float(self.weights @ self.weights), 1 / _FIRST_PEAKS)

        def function(d: Floats) -> tuple[float, Floats]:
            value, slopes = _proximal_maximum(sign * d, earlier, stiffness)
            return sign * value, slopes

        def following(slopes: Floats) -> SmoothMetric:
            return replace(self, points=near[slopes > 0], weights=slopes[slopes > 0])

        now = function(doses)[1]
        slopes = earlier / earlier.sum() if earlier.any() else now
        below = level - float(slopes @ doses)
        return Piece(probe[near].matrix(), doses, function, (now > 0) / stiffness, slopes, below=below, next=following)


@dataclass(frozen=True, eq=False)
class _Tangent:
    metric: Metric

    def near(self, dvh: DVH, width_gy: float, reach_gy: float) -> Piece:
        metric, tangent = self.metric, gradient(dvh, self.metric)
        # A power a has the second derivative (a - 1) / d times its first. A correction is at most a square.
        power = (metric.parameter - 1 if metric.kind == "gEUD" else 0) + bool(metric.correction)
        voxels = np.flatnonzero(tangent > 1e-3 * tangent.max()) if power else np.zeros(0, dtype=int)
        doses = dvh.dose.values.ravel()[voxels]
        curvatures = power * tangent[voxels] / np.maximum(doses, 5 * width_gy)
        picks = sparse.csr_array(
            (np.ones(len(voxels)), voxels, np.arange(len(voxels) + 1)), (len(voxels), len(tangent))
        )

        def function(d: Floats) -> tuple[float, Floats]:
            slopes = curvatures * (d - doses)
            return float(slopes @ (d - doses)) / 2, slopes

        return Piece(picks, doses, function, np.abs(curvatures), np.zeros(len(voxels)), tangent)


@inlined
def _step(doses: Floats, shares: Floats, per_gy: Floats, level: float, slopes: Floats) -> tuple[float, float]:
    """The smoothed share above a level, and the sum of its slopes. S is the integral of Epanechnikov's kernel."""
    volume, total = 0.0, 0.0
    for i in range(len(doses)):
        z = min(max((doses[i] - level) * per_gy[i], -1.0), 1.0)
        slopes[i] = 0.75 * per_gy[i] * shares[i] * (1 - z * z)
        volume += shares[i] * (0.5 + z * (0.75 - 0.25 * z * z))
        total += slopes[i]
    return volume, total


@kernel
def _quantile(doses: Floats, shares: Floats, per_gy: Floats, share: float, level: float) -> tuple[float, Floats]:
    """Newton's method from a level, within a bracket."""
    slopes, low, high, total = np.empty(len(doses)), level - 1e3, level + 1e3, 0.0
    for _ in range(80):
        volume, total = _step(doses, shares, per_gy, level, slopes)
        low, high = (level, high) if volume > share else (low, level)
        step = (volume - share) / (total + 1e-30)
        if abs(step) < 1e-5 / per_gy[0]:
            level += step
            break
        level = level + step if low < level + step < high else (low + high) / 2
    for i in range(len(slopes)):
        slopes[i] /= total + 1e-30
    return level, slopes


@kernel
def _proximal_maximum(doses: Floats, earlier: Floats, stiffness: float) -> tuple[float, Floats]:
    """The weights are the projection of `earlier + doses / stiffness` on the simplex, by Newton's method."""
    shifted, level = np.empty(len(doses)), float(doses[0])
    for i in range(len(doses)):
        shifted[i] = doses[i] + stiffness * earlier[i]
        level = max(level, float(shifted[i]))
    level -= 1e-6 * stiffness
    for _ in range(100):
        total, count = 0.0, 0.0
        for value in shifted:
            total += max(value - level, 0.0)
            count += value > level
        level += (total - stiffness) / count
        if abs(total - stiffness) < 1e-9 * stiffness:
            break
    maximum = 0.0
    for i in range(len(doses)):
        shifted[i] = max(shifted[i] - level, 0.0) / stiffness
        maximum += shifted[i] * doses[i] - stiffness / 2 * (shifted[i] - earlier[i]) ** 2
    return maximum, shifted
