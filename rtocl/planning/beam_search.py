"""Choosing gantry angles, on a coarse copy of the planning problem.

All candidates are optimised together, and the one that gives the targets least is dropped, until the number is reached.
From there, or from the default beams, one beam at a time moves to a neighbouring angle while that helps. That is the
add/drop neighbourhood search of Aleman et al. (J Glob Optim 42, 2008).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl.dose.calibration import within_body
from rtocl.dose.engine import Engine, Field
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.regions import aim, choose_angles, dose_region, through_truncation
from rtocl.errors import InputError
from rtocl.evaluation.evaluator import Evaluator
from rtocl.optimisation.convex import Core
from rtocl.optimisation.objective import Objective
from rtocl.optimisation.quasi_newton import sketch
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol

_STEP_DEG, _MOST_BEAMS = 15, 12
_COARSER, _WIDER = 1.6, 1.3
_TRIALS_FOR_A_BEAM = 4
# What a Gy or a percent of a missed goal counts, as a share of the objective: of a hard goal, and of a soft one.
_HARD_MISS, _SOFT_MISS = 0.02, 0.01
Angles = tuple[float, ...]


def search_beams(patient: Patient, protocol: Protocol, engine: Engine, count: int) -> list[Angles]:
    """The angles that were found and, if there are as many of those, the default ones."""
    if not 1 <= count <= _MOST_BEAMS:
        raise InputError(f"A search for {count} beams is not possible. Give --beams 1 to {_MOST_BEAMS}.")
    usual = choose_angles(patient, protocol.beams, engine)[0]
    trials = _Trials(patient, protocol, engine)
    candidates, spread = range(0, 360, _STEP_DEG * (2 if count <= 9 else 1)), list[float]()
    # In this order, those that there is time for lie all around.
    for degrees in sorted(candidates, key=lambda each: f"{candidates.index(each):05b}"[::-1]):
        if deadline.has_passed() and (len(usual) == count or len(spread) >= count):
            return [usual if len(usual) == count else tuple(sorted(spread[:count]))]
        spread = [*spread, *trials.usable([float(degrees)])]
    if len(spread) < count:
        raise InputError(f"Only {len(spread)} of the angles tried can reach the targets. Give fewer --beams.")
    best = tuple(sorted(spread))
    while len(best) > count:
        progress.report("Searching for beams", 1 - len(best) / len(spread))
        shares = trials.shares(best)
        if deadline.has_passed():  # an unfinished plan says little of its beams
            return [usual if len(usual) == count else tuple(best[k * len(best) // count] for k in range(count))]
        best = tuple(sorted(sorted(best, key=shares.__getitem__)[(len(best) - count + 2) // 3 :]))
    is_rival = len(usual) == count
    best = min([best, usual] if is_rival and len(trials.usable(usual)) == count else [best], key=trials.score)
    moves = [(beam, turn) for beam in range(count) for turn in (_STEP_DEG, -_STEP_DEG)]
    for _ in range(_TRIALS_FOR_A_BEAM * count):
        if not moves or deadline.has_passed():
            break
        beam, turn = moves.pop(0)
        if (angle := (best[beam] + turn) % 360) not in best and trials.usable([angle]):
            trial = (*best[:beam], angle, *best[beam + 1 :])
            if trials.score(trial) < trials.score(best):
                best, moves = trial, [(beam, turn), *(move for move in moves if move[0] != beam)]
    return list(dict.fromkeys([tuple(sorted(best)), *([usual] if is_rival else [])]))


class _Trials:
    """Plans on a coarse grid, by the quick engine, without rows for the goals. Each beam's dose is computed once."""

    def __init__(self, patient: Patient, protocol: Protocol, engine: Engine) -> None:
        self._patient, self._protocol, own = patient, protocol, protocol.beams
        self._engine = engine.quick
        self._settings = replace(own, gantry_deg=(0.0,), beamlet_mm=min(_WIDER * own.beamlet_mm, 20))
        self._grid, self._voxels = dose_region(patient, min(_COARSER * own.grid_mm, 20))
        self._ct, ((self._beam,), target) = within_body(patient), aim(patient, self._settings, ())
        self._target = target[::3]
        self._evaluator = Evaluator(patient.structures, self._grid, protocol.fractions, protocol.targets)
        self._evaluator.prepare(protocol.structures)
        self._objective = Objective.of(protocol, self._evaluator)
        self._beams: dict[float, tuple[Field, sparse.csr_array] | None] = {}
        self._scores: dict[Angles, float] = {}

    def usable(self, angles: Sequence[float]) -> list[float]:
        new = [angle for angle in angles if angle not in self._beams]
        barred = through_truncation(self._patient, new, self._settings.target_margin_mm)
        for angle in new:
            self._beams[angle] = None if angle in barred else self._deposit(angle)
        return [angle for angle in angles if self._beams[angle]]

    def _deposit(self, angle: float) -> tuple[Field, sparse.csr_array] | None:
        try:
            fields = self._engine.place(self._ct, [replace(self._beam, gantry_deg=angle)], self._target, self._settings)
        except InputError:  # the protons do not reach the target from there
            return None
        with progress.listening(lambda *_: None):
            return fields[0], self._engine.deposition(self._ct, fields, self._grid, self._voxels)

    def _solve(self, angles: Angles) -> tuple[Core, Floats]:
        fields, parts = zip(*filter(None, map(self._beams.get, angles)), strict=True)
        matrix = DoseMatrix(self._grid, sparse.csr_array(sparse.hstack(parts, format="csr")), fields, self._engine)
        core = Core(matrix, self._objective, self._protocol.smoothness)
        return core, sketch(core)

    def shares(self, angles: Angles) -> dict[float, float]:
        """Each beam's part in the targets' dose."""
        core, weights = self._solve(angles)
        given = weights * sum(core.matrix.mean_row(self._evaluator.sampler(name)) for name in self._protocol.targets)
        firsts = np.cumsum([0, *(field.beamlets for field, _ in filter(None, map(self._beams.get, angles[:-1])))])
        return dict(zip(angles, np.add.reduceat(given, firsts).tolist(), strict=True))

    def score(self, angles: Angles) -> float:
        """The objective, raised for each goal that the plan misses."""
        if angles not in self._scores:
            core, weights = self._solve(angles)
            dose, protocol = core.matrix.dose(weights), self._protocol
            missed = sum(
                share * max(goal.violation(self._evaluator.measure(goal.feature, dose)), 0)
                for goals, share in ((protocol.goals, _HARD_MISS), (protocol.soft_goals, _SOFT_MISS))
                for goal in goals
            )
            self._scores[angles] = core.value(weights) * (1 + missed)
        return self._scores[angles]
