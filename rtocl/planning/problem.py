"""The planning problem: solve the convex core, ask the evaluator, revise the rows, and repeat until it agrees."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtocl import _progress
from rtocl._arrays import Floats
from rtocl.dose.evaluator import Evaluator
from rtocl.dose.matrix import DoseMatrix
from rtocl.errors import InputError
from rtocl.patient.grid import Image
from rtocl.planning.convex import Core, Rows, Solver, proves_infeasible
from rtocl.planning.limits import Limit, limit_for
from rtocl.planning.native import NativeSolver
from rtocl.planning.objective import Objective
from rtocl.planning.protocol import Protocol

SOLVERS = ("native", "clarabel", "gurobi")
OPTIMAL_GAP = 1e-3

_MAX_ROUNDS = 60
_LAST_ROUNDS = 2
# Prices are in objective per Gy, for squared terms of total weight 1. They rise in steps: a jump would throw the
# solver far from its warm start, and would choose the voxels of a dose-volume goal on a wrecked dose.
_FIRST_PRICE = 1.5
_PRICE_STEP = 3.3
# Against a coverage goal that binds, a higher price than this gains about 0.3% of a mean lung dose.
_WISH_PRICE = _FIRST_PRICE * _PRICE_STEP**3
_GOAL_PRICE = _FIRST_PRICE * _PRICE_STEP**6
_UNOPPOSED_PRICE = _FIRST_PRICE * _PRICE_STEP**9


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a search.

    Attributes:
        lower_bound: No plan that meets the goals and the wishes has a lower objective. Infinite if there is
            provably none.
        conflict: The labels of the goals that could not be met together; empty if all are met.
        granted: Whether the goals and all wishes are met. If only the goals are, the plan comes as near to the
            wishes as the search could.
        binding: The labels of the goals that hold the plan back.
        forces: For each wish, how much the objective would fall for a unit more room.
        proofs: Pairs of a bound and such forces: every plan within the goals has
            `objective + forces @ (wishes' values - their bounds) >= bound`.
        cut_off: Whether the search stopped because granting the wishes would cost more than it was worth.
    """

    weights: Floats
    dose: Image
    objective: float
    lower_bound: float
    conflict: tuple[str, ...]
    granted: bool
    binding: tuple[str, ...]
    forces: Floats
    proofs: tuple[tuple[float, Floats], ...]
    cut_off: bool
    warm: tuple[tuple[Limit, ...], float]  # the goals' rows and the price level, to start the next solve from


def check_solver(name: str) -> None:
    if name not in SOLVERS:
        raise InputError(f"There is no solver '{name}'. Use one of {', '.join(SOLVERS)}.")


def relative_gap(objective: float, lower_bound: float) -> float:
    return max(objective - lower_bound, 0.0) / max(abs(objective), 1e-9)


class Problem:
    """A protocol on a deposition matrix. It keeps what makes a second solve cheap."""

    def __init__(
        self, matrix: DoseMatrix, evaluator: Evaluator, protocol: Protocol, solver: str, erring: Sequence[DoseMatrix]
    ) -> None:
        """`erring` are the matrices of the error scenarios in which the robust goals have to hold."""
        check_solver(solver)
        self.matrix, self.evaluator = matrix, evaluator
        evaluator.prepare(protocol.structures)
        self.core = Core(matrix, Objective.of(protocol.terms, evaluator), protocol.smoothness)
        self._goals = [limit for goal in protocol.goals if (limit := limit_for(goal, matrix, evaluator))]
        for each, goal in itertools.product((matrix, *erring) if erring else (), protocol.robust_goals):
            if (each is not matrix or goal not in protocol.goals) and (limit := limit_for(goal, each, evaluator)):
                limit.label += " under set-up and range errors"
                self._goals.append(limit)
        self._solver: Solver
        if solver == "native":
            self._solver = NativeSolver(self.core)
        else:
            from rtocl.planning.reference import CvxpySolver  # CVXPY takes a second to import

            self._solver = CvxpySolver(self.core, solver)

    def goal_limits(self) -> list[Limit]:
        """The goals, as yet without lazy rows."""
        return [copy.copy(goal) for goal in self._goals]

    def solve(
        self, wishes: Sequence[Limit] = (), start: Solution | Floats | None = None, cutoff: float = np.inf
    ) -> Solution:
        """The best plan that meets the goals and the wishes, which give way where the two conflict.

        Args:
            cutoff: An objective that is not worth reaching.
        """
        goals, level, weights = (
            self.goal_limits(),
            _FIRST_PRICE,
            start.weights if isinstance(start, Solution) else start,
        )
        if isinstance(start, Solution):
            goals, level = [copy.copy(goal) for goal in start.warm[0]], min(start.warm[1], _WISH_PRICE / _PRICE_STEP)
            for wish in wishes:
                wish.revise(start.weights)
        limits = [*goals, *wishes]
        unit = float(self.core.objective.quadratic.sum())
        proofs: list[tuple[float, Floats]] = []
        impossible, last_rounds = False, _LAST_ROUNDS
        best: Solution | None = None
        for number in range(1, _MAX_ROUNDS + 1):
            _progress.report(f"Optimising (round {number})")
            opposed = any(goal.bound < 0 and goal.multipliers.any() for goal in goals)
            wish_level = min(level, _WISH_PRICE) if opposed else level
            prices = [unit * limit.relative_price * (wish_level if limit in wishes else level) for limit in limits]
            weights = self._solve_core(limits, prices, weights)
            found = self._judge(weights, goals, wishes, level)
            proofs += found.proofs
            impossible |= np.isinf(found.lower_bound)
            asked = rows_of(wishes, self.matrix.beamlets)
            if found.objective + asked.multipliers @ np.maximum(asked.excess(weights), 0) >= cutoff:
                best = replace(found, cut_off=True)
                break
            if best is None or _better(found, best):
                best = found

            paid = [
                limit
                for limit, price in zip(limits, prices, strict=True)
                if _pays(limit, price) and not limit.met(weights)
            ]
            stuck, denied = any(goal in paid for goal in goals), any(wish in paid for wish in wishes)
            if (found.conflict and _conflict(goals, self.matrix.beamlets)) or (
                stuck and level >= (_UNOPPOSED_PRICE if wishes else _GOAL_PRICE)
            ):
                break
            wishing = denied and level < (_WISH_PRICE if opposed else _UNOPPOSED_PRICE)
            # A wish that is denied at its highest price would go on cutting for ever.
            last_rounds -= denied and not wishing
            revised = [limit.revise(weights) for limit in (limits if last_rounds >= 0 else goals)]
            if stuck or wishing:
                level *= _PRICE_STEP
                for limit in limits if wishing or not denied else ():
                    limit.multipliers = limit.multipliers * _PRICE_STEP
            elif not any(revised):
                break
        assert best is not None
        return replace(
            best, proofs=tuple(proofs), lower_bound=np.inf if impossible else max(bound for bound, _ in proofs)
        )

    def _judge(self, weights: Floats, goals: Sequence[Limit], wishes: Sequence[Limit], level: float) -> Solution:
        dose, limits, beamlets = self.matrix.dose(weights), [*goals, *wishes], self.matrix.beamlets
        missed = [goal.label for goal in goals if not goal.met(weights)]
        granted = not missed and all(wish.met(weights) for wish in wishes)
        proof, binding = _conflict(goals, beamlets) if missed else (), _binding(goals)
        exact = rows_of([limit for limit in limits if limit.exact], beamlets)
        bound = self.core.lower_bound(weights, exact, exact.multipliers)
        forces = np.array([wish.multipliers.sum() for wish in wishes])
        return Solution(
            weights=weights,
            dose=dose,
            objective=self.core.value(weights),
            lower_bound=np.inf if proof or (not granted and _conflict(limits, beamlets)) else bound,
            conflict=proof or (tuple(dict.fromkeys([*missed, *binding])) if missed else ()),
            granted=granted,
            binding=binding,
            forces=forces,
            proofs=((bound, forces * [wish.exact for wish in wishes]),),
            cut_off=False,
            warm=(tuple(map(copy.copy, goals)), level),
        )

    def _solve_core(self, limits: Sequence[Limit], prices: Sequence[float], start: Floats | None) -> Floats:
        weights, multipliers = self._solver.solve(rows_of(limits, self.matrix.beamlets, prices), start)
        ends = np.cumsum([len(limit.multipliers) for limit in limits], dtype=int)
        for limit, own in zip(limits, np.split(multipliers, ends), strict=False):
            limit.multipliers = own
        return weights


def rows_of(limits: Sequence[Limit], beamlets: int, prices: Sequence[float] | None = None) -> Rows:
    """With prices, the rows to solve for, within their margins. Without, the rows as they are asked for."""
    counts = np.array([len(limit.multipliers) for limit in limits], dtype=int)
    return Rows(
        np.vstack([np.zeros((0, beamlets), dtype=np.float32), *(limit.coefficients for limit in limits)]),
        np.concatenate([np.zeros(0), *(limit.bounds - (0 if prices is None else limit.margin) for limit in limits)]),
        np.repeat(np.full(len(limits), np.inf) if prices is None else prices, counts),
        np.concatenate([np.zeros(0), *(limit.multipliers for limit in limits)]),
    )


def _pays(limit: Limit, price: float) -> bool:
    return bool(np.any(limit.multipliers >= 0.99 * price))


def _better(new: Solution, old: Solution) -> bool:
    """Meeting the goals comes first, then the wishes, then the objective. Later rounds come nearer to a wish."""
    if new.granted and old.granted:
        return new.objective < old.objective
    return (not new.conflict, new.granted) >= (not old.conflict, old.granted)


def _binding(goals: Sequence[Limit]) -> tuple[str, ...]:
    forces = np.array([goal.multipliers.sum() for goal in goals])
    binding = (goal.label for goal, force in zip(goals, forces, strict=True) if force > 0.01 * forces.max())
    return tuple(dict.fromkeys(binding))


def _conflict(limits: Sequence[Limit], beamlets: int) -> tuple[str, ...]:
    """The labels of limits whose multipliers prove that they cannot all hold, with none to spare; else empty."""

    def proven(chosen: Sequence[Limit]) -> bool:
        rows = rows_of(chosen, beamlets)
        return proves_infeasible(rows, rows.multipliers)

    needed = [limit for limit in limits if limit.exact and limit.multipliers.any()]
    if not proven(needed):
        return ()
    for limit in sorted(needed, key=lambda limit: limit.multipliers.sum()):
        if proven(others := [other for other in needed if other is not limit]):
            needed = others
    return tuple(dict.fromkeys(limit.label for limit in needed))
