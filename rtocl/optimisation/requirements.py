"""The constraints of one solve by the method of multipliers: their priorities, their margins, and their rho."""

from collections.abc import Sequence

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.optimisation.constraints import Constraint
from rtocl.optimisation.convex import Core
from rtocl.optimisation.lagrangian import Aim
from rtocl.optimisation.penalties import FIRST_PENALTY, GOAL_PENALTY, PENALTY_STEP, SOFT_GOAL_PENALTY, soft_goal_penalty
from rtocl.optimisation.smooth_constraint import SmoothConstraint, side_by_side

# Doses below are in widths of the smoothing, which is this share of the prescription. Half of it or twice as much moves
# the objective by about 1%. A narrower one makes the Lagrangian stiffer.
_WIDTH = 0.01
# Where a tolerance is taken of it, an objective counts as at least that of a deviation of one width in the targets. A
# matrix of more entries than this raises that floor, up to so many times, since its rounds are too dear for less.
_MANY_ENTRIES, _HIGHEST_FLOOR = 4e6, 25.0
# A share of the objective may be worth less of a limit's dose than can be measured. So the price of these widths counts
# too, and of more beyond this multiplier or on a large matrix. On a small one, a limit within reach gets only one.
_LIMIT_WIDTHS, _DEAR = 5.0, 6.0
# A round leaves out what is further from acting than the dose has moved in the round before, but not what is this near.
LEAST_REACH, FIRST_REACH = 2.0, 8.0
# A constraint looks twice as far if the evaluator's value differs by this much from what a round foresaw.
_SURPRISE = 0.3
# A constraint without a multiplier stays in the Lagrangian while it is this close to its bound.
_CLOSE = 0.2
# rho is at least this, and at least the multiplier for each width. More than so many times that slows the steps down.
_LEAST_RHO, _STIFFEST = 0.3, 10.0
# At a given plan, rho starts this high, so that the plan stays in place until the multipliers are found.
_WARM_RHO = 20.0
# Constraints aim inside their bounds as far as the tolerance pays for, but no further than this at this tolerance. A
# risk limit is to bind.
_GOAL_MARGIN, _LIMIT_MARGIN, _AT_TOLERANCE = 0.05, 0.003, 2e-4
_MOST_SAFETY = 0.3
_FAR_OFF = 2.0
_FEW_ROUNDS = 3


class Requirements:
    """`goals` come first, then `limits`, then `soft_goals`. Without limits, the soft goals hold as they are given.

    Args:
        limit_cap: How far the penalty weight of the limits may rise against a goal that wants dose.
        are_soft_goals: Whether the limits are soft goals in their turn.

    Attributes:
        penalty: The weight of the limits now.
        objective: That of the plan which was measured last. `unmet` lists the active constraints that it misses.
    """

    def __init__(
        self,
        core: Core,
        constraints: tuple[Sequence[Constraint], Sequence[Constraint], Sequence[Constraint]],
        prescription_gy: float,
        limit_cap: float,
        *,
        are_soft_goals: bool = False,
    ) -> None:
        self.core, self.are_soft_goals, self.width_gy = core, are_soft_goals, _WIDTH * prescription_gy
        self.goals, self.limits, self.soft_goals = ([*map(SmoothConstraint.of, own)] for own in constraints)
        self.all, self._unit = [*self.goals, *self.limits, *self.soft_goals], core.objective.unit
        for rank, each in enumerate(self.soft_goals):
            each.worth = max(each.worth, self._unit * soft_goal_penalty(rank))
        # Limits keep their lead over the soft goals, whatever those are worth.
        lead = max([1.0, *(each.worth / (self._unit * soft_goal_penalty(0)) for each in self.soft_goals)])
        known = max((each.multiplier / (self._unit * each.priority) for each in self.limits), default=0.0)
        self.limit_cap = limit_cap * lead
        self.penalty = min(max(FIRST_PENALTY, known), self.limit_cap)
        # A step higher without limits, so that a level which a limit has reached can be had as a goal.
        self._goal_penalty = GOAL_PENALTY * core.objective.stiffness * (1 if self.limits else PENALTY_STEP)
        self._size = float(np.clip(core.matrix.values.nnz / _MANY_ENTRIES, 1, _HIGHEST_FLOOR))
        self.objective, self.unmet = 0.0, list[SmoothConstraint]()
        self._excess: dict[SmoothConstraint, float] = {}
        self._earlier: dict[SmoothConstraint, float] = {}

    def begin(self, weights: Floats, *, is_warm: bool) -> None:
        def is_close(each: SmoothConstraint) -> bool:
            return each.excess(weights) > -_CLOSE * self.width_gy or not each.met(weights)

        asked = [each for each in self.all if not each.is_active and (is_warm or each in self.limits)]
        for each, is_active in side_by_side(is_close, asked, weights).items():
            each.is_active, each.rho = is_active, self._unit * (_WARM_RHO if is_warm else _LEAST_RHO)
        for each in self.all:
            each.multiplier, each.safety = min(each.multiplier, self._cap(each)), 0.0
            each.reach_gy = FIRST_REACH * self.width_gy
        self.measure(weights)

    def measure(self, weights: Floats) -> None:
        active = [each for each in self.all if each.is_active]
        found = side_by_side(lambda each: (each.excess(weights), each.met(weights)), active, weights)
        self.objective, self._earlier = self.core.value(weights), self._excess
        self._excess = {each: excess for each, (excess, _) in found.items()}
        self.unmet = [each for each, (_, is_met) in found.items() if not is_met]

    def activate(self, weights: Floats) -> None:
        """Ask the evaluator about the others too."""
        met = side_by_side(lambda each: each.met(weights), [each for each in self.all if not each.is_active], weights)
        for each in (each for each in met if not met[each]):
            each.is_active, each.rho = True, self._least_rho * PENALTY_STEP
            self._excess[each] = each.excess(weights)
            self.unmet.append(each)

    def aims(self, tolerance: float) -> dict[SmoothConstraint, Aim]:
        active = (each for each in self.all if each.is_active)
        return {each: Aim(self._excess[each], self._margin(each, tolerance), self._cap(each)) for each in active}

    def adapt(self, tolerance: float, *, is_ending: bool) -> None:
        """rho rises while an excess does not halve. Near the end, what is missed aims further inside."""
        width_gy, waiting = self.width_gy, self.waiting
        for each, aim in self.aims(tolerance).items():
            now, last = aim.excess + aim.margin, self._earlier.get(each, aim.excess) + aim.margin
            least = max(each.multiplier / width_gy, self._least_rho)
            is_slow = now * last > 0 and abs(now) > max(abs(last), aim.margin) / 2 and 0 < each.multiplier < aim.penalty
            highest = max(_STIFFEST * least, _WARM_RHO * self._unit)
            each.rho = float(np.clip(each.rho * (2 if is_slow else 0.6), least, highest))
            if is_ending and each in waiting:
                each.safety = min(max(2 * each.safety, each.margin, aim.margin / 2), _MOST_SAFETY * width_gy)
            elif aim.excess < 0:
                each.safety *= 0.7
            if each in self._earlier:
                is_surprised = abs(aim.excess - each.foreseen) > _SURPRISE * width_gy
                each.reach_gy = max(each.moved_gy, each.reach_gy * (2 if is_surprised else 0.8), LEAST_REACH * width_gy)
            each.is_active = each.multiplier > 0 or max(now, last) > -_CLOSE * width_gy or each in self.unmet

    @property
    def _least_rho(self) -> float:
        """The multipliers that hold against the limits grow with their weight."""
        return self._unit * _LEAST_RHO * max(1.0, self.penalty / SOFT_GOAL_PENALTY)

    def _cap(self, each: SmoothConstraint) -> float:
        """Its penalty weight."""
        if each in self.goals:
            return self._unit * max(self._goal_penalty, PENALTY_STEP**3 * self.penalty) * each.priority
        if each in self.limits:
            return self._unit * self.penalty * each.priority
        return each.worth if self.limits else self._unit * self._goal_penalty / PENALTY_STEP**2

    def _margin(self, each: SmoothConstraint, tolerance: float) -> float:
        binding = sum(other.multiplier > 0 for other in self.all)
        affordable = tolerance * self.scale / max(binding * each.multiplier, 1e-12)
        most = _LIMIT_MARGIN if each in self.limits and not self.are_soft_goals else _GOAL_MARGIN
        most *= self.width_gy * (tolerance / _AT_TOLERANCE) ** 0.5
        return float(max(each.margin, min(affordable, most)) + each.safety)

    def at_their_caps(self, constraints: Sequence[SmoothConstraint]) -> list[SmoothConstraint]:
        return [each for each in constraints if each.multiplier >= self._cap(each)]

    def out_of_reach(self, constraints: Sequence[SmoothConstraint]) -> bool:
        """Whether one of them is missed at its penalty weight."""
        return any(each in self.unmet for each in self.at_their_caps(constraints))

    @property
    def waiting(self) -> list[SmoothConstraint]:
        """Those that are missed, and may not stay so."""
        yielding = self.at_their_caps([*self.limits, *self.soft_goals])
        return [each for each in self.unmet if each not in yielding]

    @property
    def can_rise(self) -> bool:
        """The weight of the limits passes their cap only while no goal that wants dose stands in the way."""
        floors = (each for each in (self.all if self.are_soft_goals else self.goals) if each.is_floor)
        is_opposed = any(each.multiplier or each in self.unmet for each in floors)
        return self.penalty < (self.limit_cap if is_opposed else max(self.limit_cap, self._goal_penalty))

    @property
    def is_far_off(self) -> bool:
        """Whether a goal is missed by so much that more weight on the limits could leave no way back to it."""
        return any(self._excess[each] > _FAR_OFF * self.width_gy for each in self.unmet if each in self.goals)

    @property
    def is_closing_in(self) -> bool:
        """Whether a limit that is missed would be met in a few more rounds like the last."""
        missed = (each for each in self.unmet if each in self.limits and each in self._earlier)
        return any(self._excess[each] < _FEW_ROUNDS * (self._earlier[each] - self._excess[each]) for each in missed)

    @property
    def are_limits_near(self) -> bool:
        """Whether each is met, or missed by a hair."""
        return all(self._excess[each] < _CLOSE * self.width_gy for each in self.unmet if each in self.limits)

    def rise(self) -> None:
        risen = self.penalty * PENALTY_STEP
        self.penalty = min(risen, self.limit_cap) if self.penalty < self.limit_cap else risen

    @property
    def scale(self) -> float:
        """What a tolerance is a share of."""
        short = self.at_their_caps(self.limits)
        price = sum(each.multiplier for each in (short if self.are_soft_goals else self.limits))
        widths = _LIMIT_WIDTHS * max(price / (_DEAR * self._unit), 1) * max(self._size / 2, 1)
        dose_gy = self.width_gy * (widths if short else min(widths, self._size**2))
        return max(abs(self.objective), self._size * self._unit * self.width_gy**2) + price * dose_gy

    def lagrangian_value(self, tolerance: float) -> float:
        """It estimates the optimum, with an error of second order."""
        aims = self.aims(tolerance)
        return self.objective + sum(each.multiplier * (aim.excess + aim.margin) for each, aim in aims.items())

    @property
    def penalised_objective(self) -> float:
        missed = (each for each in self.unmet if each not in self.goals)
        return self.objective + sum(self._cap(each) * max(self._excess[each], 0) for each in missed)
