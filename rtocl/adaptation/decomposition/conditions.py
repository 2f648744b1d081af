"""What the requests ask of a point of feature space.

A request holds if it does at the point itself and with every organ's rise taken back, for all uncertain context, in
every error scenario, and within the trust region. That is many conditions, of which few matter, so each is added when a
point first breaks it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.decomposition import smooth
from rtocl.adaptation.decomposition.space import FeatureSpace, Region
from rtocl.adaptation.decomposition.trust import Trust
from rtocl.evaluation.metrics import Feature
from rtocl.ocl.internal import Ensemble, Network, Predictor
from rtocl.risk.applied import Applied, Scenario
from rtocl.risk.requests import RiskTerm

_ANCHOR_STEP = 2e-3


@dataclass(frozen=True, eq=False)
class Condition:
    """A request in one scenario of context and one of `error`, on the point itself or `clipped` to the baseline."""

    applied: Applied
    scenario: Scenario
    clipped: bool
    model: Ensemble
    error: int

    def reader(self, space: FeatureSpace, names: Sequence[str]) -> Floats:
        return space.reader(self.applied.model, names, self.error)

    @property
    def curved(self) -> bool:
        return any(member.link != "identity" for member in self.model.members)

    @property
    def averages_curves(self) -> bool:
        """Whether the limit is on a mean of probabilities that are not linear in their scores."""
        return self.curved and len(self.model.members) > 1 and self.applied.request.alpha is None

    @property
    def bends(self) -> bool:
        """Whether a dose enters by its square root or its logarithm."""
        return any(column.is_curved for column in self.model.columns)

    def region(self, space: FeatureSpace, point: Floats, *, valued: bool) -> Region:
        """A polyhedron around a point in which the limit goes on holding or, if `valued`, the outcome gets no worse."""
        frozen = space.raised(point) & self.clipped
        at = np.where(frozen, space.baseline, point)
        region = smooth.tangent(self, space, at, valued=valued) if self.bends else self._piece(space, at, valued=valued)
        if not self.clipped:
            return region
        # A raised feature counts as its baseline. That stays true while no feature crosses its baseline.
        used = space.organs & np.any(region.rows != 0, axis=0)
        sides = np.diag(np.where(frozen, -1.0, 1.0))[used]
        moved = Region(region.rows * ~frozen, region.bounds - region.rows @ (at * frozen))
        return moved & Region(sides, sides @ space.baseline)

    def _piece(self, space: FeatureSpace, at: Floats, *, valued: bool) -> Region:
        """The region in which every member stays linear, and within its share of the limit."""
        members, sign = self.model.members, self.applied.request.sign
        readers = [self.reader(space, [column.input for column in member.columns]) for member in members]
        pieces = [member.form.piece(reader @ at) for member, reader in zip(members, readers, strict=True)]
        slopes = [
            piece.weights @ member.selector @ reader
            for member, piece, reader in zip(members, pieces, readers, strict=True)
        ]
        offsets = np.array([piece.bias @ member.selector for member, piece in zip(members, pieces, strict=True)])
        scores = np.array(slopes) @ at + offsets
        allowed = scores if valued else _allowed_scores(self.applied, members, scores)
        region = space.everywhere()
        for piece, reader, slope, room in zip(pieces, readers, slopes, sign * (allowed - offsets), strict=True):
            if not np.isnan(room):
                region &= Region(
                    np.vstack([piece.rows @ reader, sign * slope]), np.r_[piece.limits, np.clip(room, -1e3, 1e3)]
                )
        return region


def _allowed_scores(applied: Applied, members: Sequence[Predictor], scores: Floats) -> Floats:
    """How far each member's score may go. NaN for a member that is allowed to break the limit."""
    request = applied.request
    if (bound := request.bound) is None:
        return scores
    own = np.array([member.score_for(bound) for member in members])
    if len(members) == 1:
        return own
    if request.alpha is not None:
        return np.where(request.sign * scores <= request.sign * own, own, np.nan)
    # The room under a mean goes in equal parts to the members whose scores can move.
    moves = request.sign * np.array([isinstance(member.form, Network) for member in members])

    def excess(step: float) -> float:
        outcomes = [member.outcome(score) for member, score in zip(members, scores + step * moves, strict=True)]
        return request.sign * (float(np.mean(outcomes)) - bound)

    return scores + moves * (scipy.optimize.brentq(excess, 0, 5) if excess(0) < 0 < excess(5) else 0)


@dataclass(frozen=True)
class Verdict:
    """What the requests say of a point.

    Attributes:
        values: Each request's probability at the point, at its worst.
        excess: By how much each is on the wrong side of its limit, guards included; 0 for a term.
        trusted: Whether the point is in every trust region.
        cost: What the terms add to the objective.
    """

    values: tuple[float, ...]
    excess: tuple[float, ...]
    trusted: bool
    cost: float

    @property
    def met(self) -> bool:
        return self.trusted and max(self.excess) <= 0


class Conditions:
    """The conditions met with so far.

    Attributes:
        anchors: The points at which the master knows curved outcomes exactly.
        trust_cuts: The sides of the trust regions that points have crossed so far.
        refused: For each request, the organ features whose rise its model offered to reward.
        errors: For each request, the error scenarios that it is judged in so far.
    """

    def __init__(self, space: FeatureSpace, applied: Sequence[Applied]) -> None:
        self.space, self.applied = space, applied
        self.known: list[Condition] = []
        self.trust_cuts, self.anchors = space.everywhere(), [space.baseline]
        self.refused: dict[Applied, list[Feature]] = {}
        self.trust = [Trust(space, each) for each in applied if each.request.trust_region]
        self.errors: dict[Applied, list[int]] = {each: [] for each in applied}
        self.widen(space.baseline)

    def widen(self, point: Floats) -> bool:
        """Judge each limit also in the error scenario that is worst for a plan, if that matters. True if any is new.

        Only real plans are asked. A master's point says nothing of the scenarios that it is not yet held to.
        """
        new = False
        for each, errors in self.errors.items():
            sign, bound = each.request.sign, each.request.bound
            if len(errors) == (count := 1 if bound is None else len(self.space.matrices)):
                continue
            worst = [max(sign * case[-1] for case in self._cases(each, point, [error])) for error in range(count)]
            error = int(np.argmax(worst))
            if not errors or worst[error] > max(sign * (bound or 0), *(worst[known] for known in errors)):
                errors.append(error)
                scenario = each.worst_scenario(self.space.inputs(each.model, point, error))
                new |= self._add(each, error, scenario, clipped=False)
        return new

    def settle(self, point: Floats) -> Verdict:
        """The verdict on a real plan, in every error scenario."""
        self.widen(point)
        return self.judge(point)

    @property
    def terms(self) -> dict[Applied, float]:
        """The terms of the objective, with the size of their weights."""
        return {each: abs(each.request.weight) for each in self.applied if isinstance(each.request, RiskTerm)}

    def _add(self, applied: Applied, error: int, scenario: Scenario, *, clipped: bool) -> bool:
        if any((c.applied, c.error, c.scenario, c.clipped) == (applied, error, scenario, clipped) for c in self.known):
            return False
        self.known.append(Condition(applied, scenario, clipped, applied.pruned(scenario), error))
        return True

    def _cases(
        self, applied: Applied, point: Floats, errors: Sequence[int]
    ) -> Iterator[tuple[bool, int, Scenario, float]]:
        """For each error, at the point and clipped if that differs: the worst context and its value."""
        for error in errors:
            plain, clipped = (self.space.inputs(applied.model, at, error) for at in (point, self.space.clipped(point)))
            for is_clipped, inputs in enumerate([plain] if plain == clipped else [plain, clipped]):
                scenario = applied.worst_scenario(inputs)
                yield bool(is_clipped), error, scenario, applied.value(inputs, scenario)

    def judge(self, point: Floats) -> Verdict:
        values, excess, cost = [], [], 0.0
        for each in self.applied:
            request, cases = each.request, list(self._cases(each, point, self.errors[each]))
            worst = max(request.sign * value for *_, value in cases)
            values.append(request.sign * max(request.sign * value for clipped, *_, value in cases if not clipped))
            excess.append(0.0 if request.bound is None else worst - request.sign * request.bound)
            cost += self.terms.get(each, 0) * worst
        return Verdict(tuple(values), tuple(excess), not any(len(t.sides(point).bounds) for t in self.trust), cost)

    def learn(self, point: Floats, valued: Sequence[Applied] = ()) -> bool:
        """Add the conditions that a point breaks, or that worsen a term or a `valued` request. True if any is new."""
        new = False
        for each in self.applied:
            sign, bound = each.request.sign, each.request.bound
            assumed = max(
                sign * each.value(self.space.inputs(each.model, point, c.error), c.scenario)
                for c in self.known
                if c.applied is each and not c.clipped
            )
            for clipped, error, scenario, value in self._cases(each, point, self.errors[each]):
                if sign * value > (assumed + 1e-6 if bound is None or each in valued else max(sign * bound, assumed)):
                    new |= self._add(each, error, scenario, clipped=clipped)
                    if clipped:
                        self._note_offers(each, point, error, scenario)
        if self._needs_anchor(point, valued):
            self.anchors, new = [*self.anchors, point], True
        for trust in self.trust:
            if len((sides := trust.sides(point)).bounds):
                self.trust_cuts, new = self.trust_cuts & sides, True
        return new

    def _needs_anchor(self, point: Floats, valued: Sequence[Applied]) -> bool:
        distance = np.abs((np.array(self.anchors) - point) / self.space.units).max(axis=1).min()
        for condition in self.known:
            applied, request = condition.applied, condition.applied.request
            if request.bound is None or applied in valued:
                if condition.curved and distance > _ANCHOR_STEP:
                    return True
            elif condition.averages_curves and distance > 0:
                at = self.space.clipped(point) if condition.clipped else point
                inputs = self.space.inputs(applied.model, at, condition.error)
                if request.sign * applied.value(inputs, condition.scenario) > request.sign * request.bound:
                    return True
        return False

    def _note_offers(self, applied: Applied, point: Floats, error: int, scenario: Scenario) -> None:
        space, sign = self.space, applied.request.sign
        at = space.clipped(point)
        plain = sign * applied.value(space.inputs(applied.model, at, error), scenario)
        raised = np.flatnonzero(space.raised(point)).tolist()
        alone = [np.where(np.arange(len(point)) == j, point, at) for j in raised]
        helps = [
            j
            for j, p in zip(raised, alone, strict=True)
            if sign * applied.value(space.inputs(applied.model, p, error), scenario) < plain
        ]
        known = self.refused.setdefault(applied, [])
        known += [each for each in dict.fromkeys(space.features[j] for j in helps or raised) if each not in known]

    def region(self, point: Floats, valued: Sequence[Applied] = ()) -> Region:
        region = self.trust_cuts
        for condition in self.known:
            region &= condition.region(self.space, point, valued=condition.applied in valued)
        return self.space.tidy(region)
