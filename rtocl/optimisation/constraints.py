"""Hard goals as linear rows. A constraint looks at the evaluator's verdict on a dose and revises its rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.linear import LinearDose
from rtocl.dose.products import column_maxima
from rtocl.evaluation.evaluator import DVH, Evaluator, Sampler
from rtocl.evaluation.metrics import Metric
from rtocl.evaluation.probe import Probe
from rtocl.optimisation.convex import Rows, proves_infeasible
from rtocl.protocol.goals import Goal

# Rows aim this far inside a bound, so that it survives the solver's tolerance and the 16 bits of an exported dose.
_MEAN_MARGIN_GY = 2e-4
_POINT_MARGIN_GY = 2e-3
# Points this close to a bound get a row before they cross it.
_NEAR_GY = 1.5
_MANY_ROWS = 600
# A dose-volume goal that binds is met with no more than this to spare.
_SLACK_GY = 0.02
# In choosing the cells to exempt, the costliest counts as this much further beyond the dose. It fades with each
# revision, so that the choice settles.
_TIE_GY = 10.0
_TIE_FADE = 0.8
# A relaxation only serves proofs, so it need not be met closely.
_LEEWAY, _MOST_CUTS = 1.02, 12


def stacked(parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack(parts, format="csr"))


@dataclass(frozen=True, eq=False)
class Summand:
    factor: float
    sampler: Sampler
    metric: Metric


class Constraint(ABC):
    """The rows `coefficients @ x + offsets <= bound - margin` that stand for one requirement.

    Attributes:
        terms: The requirement itself: in the dose of `matrix`, their sum is at most `level`.
        exact: Whether every plan that meets the requirement keeps the rows, without the margin. Only such rows can
            prove anything.
        is_floor: Whether it is a lower limit on a dose, which sparing an organ may run into.
        relative_penalty: What a Gy beyond one row costs, relative to a Gy of mean dose.
        priority: A factor on its penalty weight as a goal or a limit, against the others.
        is_local: Whether its rows are doses at points.
        multipliers: Those of the last solve, one for each row.
    """

    exact = True
    is_floor = False
    margin = _POINT_MARGIN_GY
    relative_penalty = 0.01
    priority = 1.0
    is_local = False

    def __init__(self, label: str, level: float, matrix: LinearDose, terms: Sequence[Summand] = ()) -> None:
        self.label, self.level, self.bound, self.matrix, self.terms = label, level, level, matrix, terms
        self.coefficients = sparse.csr_array((0, matrix.variables), dtype=np.float32)
        self.multipliers: Floats = np.zeros(0)
        self._offsets: Floats = np.zeros(0)

    @property
    def bounds(self) -> Floats:
        """The right-hand side of each row."""
        return self.bound - self._offsets

    @property
    def is_provisional(self) -> bool:
        """Whether it has so many local rows, which the next round will choose anew, that precision is wasted."""
        return self.is_local and not self.exact and len(self.multipliers) > _MANY_ROWS

    def with_level_of(self, other: "Constraint") -> "Constraint":
        """The other, which differs only in its bound, with what this one has learnt."""
        if type(other) is type(self):
            kept = ("coefficients", "multipliers", "_points", "_offsets")
            vars(other).update({name: value for name, value in vars(self).items() if name in kept})
        return other

    @abstractmethod
    def miss(self, weights: Floats) -> float:
        """By how much the evaluator finds the requirement missed, in its own unit. It is 0 or less if it is met."""

    def met(self, weights: Floats) -> bool:
        return self.miss(weights) <= 0

    def relaxed(self) -> "Constraint | None":
        """An exact constraint that every plan keeps if it meets this one, or None if none is known."""
        return self if self.exact else None

    def ceilings(self) -> Floats | None:
        """Weights that no plan within the requirement exceeds, if it sets any."""
        return None

    @abstractmethod
    def revise(self, weights: Floats) -> bool:
        """Adjust the rows to the dose of some weights. True if they now ask for another solve."""


class MeanConstraint(Constraint):
    """`sum(factor * mean dose of structure) <= bound`: one row, with the evaluator's own weights."""

    margin = _MEAN_MARGIN_GY
    relative_penalty = 1.0

    def __init__(
        self, label: str, factors: Mapping[str, float], bound: float, matrix: LinearDose, evaluator: Evaluator
    ) -> None:
        terms = [Summand(factor, evaluator.sampler(name), Metric("Dmean")) for name, factor in factors.items()]
        super().__init__(label, bound, matrix, terms)
        rows = [term.factor * matrix.mean_row(term.sampler) for term in terms]
        self.coefficients = sparse.csr_array(np.sum(rows, axis=0)[None].astype(np.float32))
        offsets = (term.factor * matrix.fixed_sum(term.sampler.mean_weights, term.sampler) for term in terms)
        self._offsets = np.array([sum(offsets)])
        self.multipliers, self.is_floor = np.zeros(1), min(factors.values()) < 0

    def miss(self, weights: Floats) -> float:
        dose = self.matrix.dose(weights)
        return sum(term.factor * term.sampler.dvh(dose).metric(term.metric) for term in self.terms) - self.bound

    def revise(self, weights: Floats) -> bool:
        return False


class _PointConstraint(Constraint):
    """Rows on the dose at chosen points of a probe. Doses are signed, so that the bound is always an upper one."""

    is_local = True

    def __init__(self, goal: Goal, dose_gy: float, metric: Metric, matrix: LinearDose, evaluator: Evaluator) -> None:
        self._sign, self._sampler = 1.0 if goal.caps_dose else -1.0, evaluator.sampler(goal.feature.structure)
        super().__init__(str(goal), self._sign * dose_gy, matrix, [Summand(self._sign, self._sampler, metric)])
        self._goal, self.is_floor = goal, not goal.caps_dose
        self._points: Ints = np.zeros(0, dtype=int)

    def _dvh(self, weights: Floats) -> DVH:
        return self._sampler.dvh(self.matrix.dose(weights))

    def miss(self, weights: Floats) -> float:
        return self._goal.violation(self._dvh(weights).metric(self._goal.feature.metric))

    def _choose(self, probe: Probe, points: Ints) -> None:
        """Keep rows for exactly these points, and the multipliers of those that had one."""
        kept, new = np.isin(self._points, points), np.setdiff1d(points, self._points)
        added = self.matrix.rows(self._sign * probe[new].matrix())
        self._points = np.r_[self._points[kept], new]
        self.coefficients = stacked([self.coefficients[kept], added])
        self._offsets = self._sign * self.matrix.fixed_at(probe[self._points], self._sampler)
        self.multipliers = np.r_[self.multipliers[kept], np.zeros(len(new))]


class ExtremeConstraint(_PointConstraint):
    """A maximum or minimum dose. Rows are generated lazily: the worst point around each voxel."""

    def __init__(self, goal: Goal, dose_gy: float, matrix: LinearDose, evaluator: Evaluator) -> None:
        super().__init__(goal, dose_gy, Metric("Dmax" if goal.caps_dose else "Dmin"), matrix, evaluator)
        self._peaks = cache(partial(_peak_doses, matrix, self._sampler))  # its copies share it

    def ceilings(self) -> Floats | None:
        """No beamlet alone may exceed a maximum."""
        with np.errstate(divide="ignore", invalid="ignore"):
            room_gy = self.bound - self.matrix.least_gy
            return np.nan_to_num(room_gy / self._peaks(), nan=np.inf, posinf=np.inf) if self._sign > 0 else None

    def revise(self, weights: Floats) -> bool:
        probe = self._sampler.extremes
        excess = self._sign * self._dvh(weights).extremes_gy - self.bound
        excess[self._points] = -np.inf
        if excess.max() <= -self.margin / 2:
            return False
        worst = probe.peaks(excess, -_NEAR_GY)
        voxels = probe[worst].nearest_voxel()
        wanted = (excess[worst] > -self.margin) | ~np.isin(voxels, probe[self._points].nearest_voxel())
        self._choose(probe, np.r_[self._points, worst[wanted]])
        return True


def _peak_doses(matrix: LinearDose, sampler: Sampler) -> Floats:
    """Each beamlet's highest dose at the voxel centres in a structure."""
    probe = sampler.extremes
    centres = probe[np.all((probe.fraction == 0) | (probe.fraction == 1), axis=1) & (probe.corner >= 0)]
    return column_maxima(matrix.values, np.unique(centres.nearest_voxel()))


class ShortfallConstraint(Constraint):
    """The convex relaxation of a goal that at most a share p of a structure gets less than the dose t.

    No dose is negative, so that share falls short by t at most:  mean(max(t - d, 0)) <= p t.  Each dose that breaks
    this adds a row, which sums over the points that are short in it.
    """

    margin = 0.0
    relative_penalty = 1.0

    def __init__(self, label: str, dose_gy: float, share: float, matrix: LinearDose, sampler: Sampler) -> None:
        super().__init__(label, (share + sampler.largest_share) * (dose_gy - matrix.least_gy), matrix)
        self._dose_gy, self._sampler = dose_gy, sampler

    def _shortfalls(self, weights: Floats) -> Floats:
        return np.maximum(self._dose_gy - self._sampler.dvh(self.matrix.dose(weights)).samples_gy, 0)

    def miss(self, weights: Floats) -> float:
        return float(np.einsum("i,i", self._sampler.shares, self._shortfalls(weights))) - _LEEWAY * self.bound

    def revise(self, weights: Floats) -> bool:
        if len(self._offsets) >= _MOST_CUTS or self.met(weights):
            return False
        shares = self._sampler.shares * (self._shortfalls(weights) > 0)
        row = -self.matrix.row(voxel_weights := self._sampler.probe.spread(shares))
        self.coefficients = stacked([self.coefficients, sparse.csr_array(row[None].astype(np.float32))])
        fixed = self.matrix.fixed_sum(voxel_weights, self._sampler)
        self._offsets = np.r_[self._offsets, shares.sum() * self._dose_gy - fixed]
        self.multipliers = np.r_[self.multipliers, 0]
        return True


class VolumeConstraint(_PointConstraint):
    """A dose-volume goal: at most a share p of a structure lies beyond the dose t. It is not convex.

    It has no rows until a plan misses it. Then the structure is cut into cells, one
    for each voxel. The set E of the cells furthest beyond t, up to the share p, is exempt, and the others get the
    convex restriction

        d_i <= t'   for each cell i outside E

    as in Fu, Ungun, Xing and Boyd (Optimization and Engineering 20, 2019). E is chosen anew after every solve, and t'
    moves until the evaluator finds the goal just met. This is a local search, so its rows prove nothing.
    """

    exact = False

    def __init__(self, goal: Goal, dose_gy: float, share: float, matrix: LinearDose, evaluator: Evaluator) -> None:
        super().__init__(goal, dose_gy, Metric("D", 100 * share), matrix, evaluator)
        self._share, self._wanted = share, self.bound - self.margin
        self._dose_gy, self._revisions = dose_gy, 0

    def met(self, weights: Floats) -> bool:
        """A cap that no voxel reaches needs no DVH."""
        if self._goal.caps_dose and 0 < self._share < 1:
            doses = self._dvh(weights).dose.values.ravel()[self._sampler.voxels]
            if doses.max(initial=0) < self._dose_gy - self.margin:
                return True
        return super().met(weights)

    def relaxed(self) -> Constraint | None:
        """A cap on a share has none, since the rest may get any dose."""
        if self._goal.caps_dose:
            return None
        return ShortfallConstraint(self.label, self._dose_gy, 1 - self._share, self.matrix, self._sampler)

    def revise(self, weights: Floats) -> bool:
        miss = self._sign * self._dvh(weights).dose_at(self._share) - self._wanted
        met = miss <= 0 and self.met(weights)
        slack = _SLACK_GY * 1.3 ** max(self._revisions - 10, 5 if self.is_provisional else 0)
        if met and (miss > -slack or not self.multipliers.any()):
            return False
        probe, shares = self._sampler.cells
        values = self._sign * probe.read(self._dvh(weights).dose.values)
        # Cells that are pinned at the dose tie. Of those, the one that costs most for its volume is exempted first.
        burden = np.zeros(len(values))
        burden[self._points] = self.multipliers / shares[self._points]
        tie = _TIE_GY * _TIE_FADE ** min(self._revisions, 20)
        order = np.argsort(-values - tie * burden / max(burden.max(), 1e-300), kind="stable")
        allowed = self._share if self._goal.caps_dose else 1 - self._share
        held = order[min(np.searchsorted(np.cumsum(shares[order]), allowed, side="right"), len(order) - 1) :]
        # The cells' quantile differs from the evaluator's by an offset that changes slowly.
        self.bound = values[held[0]] - (miss if met else max(miss, 0)) - slack / 2
        # Rows that have fallen far behind would only slow the solver down.
        recent = self._points[(self.multipliers > 0) | (values[self._points] > self.bound - 2 * _NEAR_GY)]
        self._choose(probe, held[(values[held] > self.bound - _NEAR_GY) | np.isin(held, recent)])
        self._revisions += 1
        return True


def rows_of(constraints: Sequence[Constraint], beamlets: int, penalties: Sequence[float] | None = None) -> Rows:
    """With penalties, the rows to solve for, within their margins. Without, the rows as they are asked for."""
    counts = np.array([len(each.multipliers) for each in constraints], dtype=int)
    return Rows(
        stacked([sparse.csr_array((0, beamlets), dtype=np.float32), *(each.coefficients for each in constraints)]),
        np.concatenate(
            [
                np.zeros(0),
                *(each.bounds - (0 if penalties is None else each.margin) for each in constraints),
            ]
        ),
        np.repeat(np.full(len(constraints), np.inf) if penalties is None else penalties, counts),
        np.concatenate([np.zeros(0), *(each.multipliers for each in constraints)]),
        np.repeat(np.array([each.is_local for each in constraints], dtype=bool), counts),
        any(each.is_provisional for each in constraints),
    )


def proven_conflict(constraints: Sequence[Constraint], beamlets: int) -> tuple[str, ...]:
    """The labels of constraints whose multipliers prove that they cannot all hold, with none to spare; else empty."""

    def proven(chosen: Sequence[Constraint]) -> bool:
        rows = rows_of(chosen, beamlets)
        if not np.any(rows.multipliers * rows.bounds < 0):
            return False
        if proves_infeasible(rows, rows.multipliers):
            return True
        ceilings = [own for each in chosen if (own := each.ceilings()) is not None]
        return bool(ceilings) and proves_infeasible(rows, rows.multipliers, np.min(ceilings, axis=0))

    needed = [each for each in constraints if each.exact and (each.multipliers.any() or each.is_local)]
    if not proven(needed):
        return ()
    for each in sorted(needed, key=lambda each: each.multipliers.sum()):
        if proven(others := [other for other in needed if other is not each]):
            needed = others
    return tuple(dict.fromkeys(each.label for each in needed))
