"""A requirement as one smooth constraint with one multiplier, for the method of multipliers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import in_threads
from rtocl.evaluation.gradients import over_parts
from rtocl.evaluation.metrics import Metric
from rtocl.optimisation.constraints import Constraint, Summand
from rtocl.optimisation.smooth_metrics import Piece, SmoothMetric, smooth_metric

_MEAN = Metric("Dmean")
_T = TypeVar("_T")


class SmoothConstraint(Constraint):
    """`excess(x) <= 0`. It has no rows during a solve. Afterwards its one row is its tangent.

    Attributes:
        is_active: Whether it is in the Lagrangian. It joins when a plan misses it.
        rho: The weight of its squared excess there.
        safety: How much further inside it aims, since plans have missed it narrowly.
        reach_gy: A round leaves out its points that are further than this from mattering.
        moved_gy: How far the dose of any of its points has moved in the last round; and `foreseen`, the excess that
            the round expected.
        worth: For a soft goal, what the objective is charged for each Gy that it gives way to a limit.
    """

    def __init__(self, own: Constraint) -> None:
        super().__init__(own.label, own.level, own.matrix, own.terms)
        self._own, self.exact, self.is_floor, self.is_local = own, own.exact, own.is_floor, own.is_local
        self.margin, self.priority = type(own).margin, own.priority
        self.multiplier, self.is_active, self.rho, self.safety, self.worth = 0.0, False, 0.0, 0.0, 0.0
        self.reach_gy = self.moved_gy = self.foreseen = 0.0
        self._curved = [term for term in own.terms if term.metric != _MEAN]
        self._metrics: Sequence[SmoothMetric] = [
            smooth_metric(self._smoothed(term), term.sampler, is_capped=term.factor > 0) for term in self._curved
        ]

    @classmethod
    def of(cls, constraint: Constraint) -> "SmoothConstraint":
        return constraint if isinstance(constraint, cls) else cls(constraint)

    def with_level_of(self, other: Constraint) -> Constraint:
        new = SmoothConstraint(other)
        new.multiplier, new.is_active, new.rho = self.multiplier, self.is_active, self.rho
        new.reach_gy = self.reach_gy
        return new

    def miss(self, weights: Floats) -> float:
        return self._own.miss(weights)

    def met(self, weights: Floats) -> bool:
        return self._own.met(weights)

    def ceilings(self) -> Floats | None:
        return self._own.ceilings()

    def revise(self, weights: Floats) -> bool:
        return False

    def excess(self, weights: Floats) -> float:
        """By the evaluator. For a goal it is in Gy, whatever the goal's own unit."""
        dose = self.matrix.dose(weights)
        return sum(term.factor * term.sampler.dvh(dose).metric(term.metric) for term in self.terms) - self.level

    def near(
        self, weights: Floats, width_gy: float, reach_gy: float
    ) -> tuple[Floats | None, list[tuple[float, Piece]]]:
        """Its part that is linear in x, and its other pieces with their factors."""
        dose, pieces = self.matrix.dose(weights), []
        rows = [term.factor * self.matrix.mean_row(term.sampler) for term in self.terms if term.metric == _MEAN]
        for term, smooth in zip(self._curved, self._metrics, strict=True):
            dvh, factor, fractions = term.sampler.dvh(dose), term.factor, term.sampler.fractions
            plain, correction = self._smoothed(term), term.metric.correction
            if corrected := over_parts(dvh, term.metric):
                piece = smooth.near(corrected[0], width_gy, reach_gy).through(corrected[1])
            else:
                piece = smooth.near(dvh, width_gy, reach_gy)
                if correction and not plain.correction and plain.unit == "Gy":
                    factor *= float(correction.slope(dvh.metric(plain), fractions))
            pieces.append((factor, piece))
            if piece.tangent is not None:
                rows.append(factor * self.matrix.row(piece.tangent))
        return np.sum(rows, axis=0) if rows else None, pieces

    def continue_from(self, multiplier: float, pieces: Sequence[tuple[Piece, Floats]]) -> None:
        """After a round, with the slopes of each piece at its end."""
        self.multiplier = multiplier
        self._metrics = [
            piece.next(slopes) if piece.next else metric
            for metric, (piece, slopes) in zip(self._metrics, pieces, strict=True)
        ]

    def linearise(self, weights: Floats, width_gy: float) -> None:
        """Set its row, or none without a multiplier. If it is `exact`, every plan that meets it keeps that row."""
        if not self.multiplier:
            self.coefficients, self._offsets, self.multipliers = self.coefficients[:0], np.zeros(0), np.zeros(0)
            return
        linear, pieces = self.near(weights, width_gy, width_gy)
        rows = [factor * self.matrix.row(piece.slopes @ piece.points) for factor, piece in pieces]
        row = np.sum(rows if linear is None else [linear, *rows], axis=0).astype(np.float32)
        value = self.level + self.excess(weights) - sum(factor * piece.below for factor, piece in pieces)
        self.coefficients, self.multipliers = sparse.csr_array(row[None]), np.array([self.multiplier])
        self._offsets = np.array([value - row @ weights])

    def _smoothed(self, term: Summand) -> Metric:
        """In equal fractions a correction keeps the order of the doses, so only a mean or a gEUD has to carry it."""
        metric = term.metric
        if self.matrix.given or not metric.correction:
            return metric.of(None)
        return metric if metric.kind in ("Dmean", "gEUD") else metric.physical(term.sampler.fractions)


def side_by_side(
    ask: Callable[[SmoothConstraint], _T], constraints: Sequence[SmoothConstraint], weights: Floats
) -> dict[SmoothConstraint, _T]:
    """A question about one plan, in the constraints' order. Those on one structure share a thread, and so its DVH."""
    groups: dict[object, list[SmoothConstraint]] = {}
    for each in constraints:
        each.matrix.dose(weights)  # on all threads, before they part
        groups.setdefault(each.terms[0].sampler if each.terms else None, []).append(each)
    parts = in_threads([partial(lambda own: {each: ask(each) for each in own}, own) for own in groups.values()])
    answers = {each: answer for part in parts for each, answer in part.items()}
    return {each: answers[each] for each in constraints}
