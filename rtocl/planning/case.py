"""What the plans of one patient share."""

from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import ndimage

from rtocl._runtime import progress
from rtocl._runtime.arrays import Floats
from rtocl.dose.calibration import within_body
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.regions import dose_region
from rtocl.dose.uncertainty import ErrorScenario
from rtocl.errors import InputError
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.optimisation.objective import mimicking
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution
from rtocl.patient.grid import Image
from rtocl.patient.patient import Patient
from rtocl.protocol.goals import Goal
from rtocl.protocol.protocol import Protocol


@dataclass(frozen=True)
class GoalResult:
    """A goal with its value.

    Attributes:
        scenario: The errors under which the value is worst, if any were considered.
        unknown: Why it cannot be said whether the goal is met, if so. It then counts as not met.
    """

    goal: str
    value: float
    met: bool
    scenario: str = ""
    unknown: str = ""

    @classmethod
    def worst(cls, goal: Goal, values: dict[str, float]) -> "GoalResult":
        scenario = max(values, key=lambda name: goal.violation(values[name]))
        return cls(str(goal), values[scenario], goal.violation(values[scenario]) <= 0, scenario)

    def summary(self) -> dict[str, str | float | bool]:
        return {key: value for key, value in asdict(self).items() if value != ""}


@dataclass(frozen=True, eq=False)
class Clinical:
    """A clinic's own dose, as the baseline. Weights of zero stand for it.

    Attributes:
        notes: What was taken from its plan, and what was assumed.
        tolerance_gy: By how much a goal may be worse than in this dose.
        protocol_goals: They are shown, and not imposed.
        start: The weights of the clinic's spots, if those are the beamlets.
        modality: That of this dose, if it is known. The new plan's may be another.
        gaps: Why it may be less than the dose of the whole course, in a few words each.
    """

    dose: Image
    notes: tuple[str, ...]
    tolerance_gy: float
    protocol_goals: tuple[Goal, ...]
    start: Floats | None = None
    modality: str = ""
    gaps: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Case:
    """It caches what is slow to set up. If `robust`, the protocol's robust goals hold in every error scenario."""

    patient: Patient
    protocol: Protocol
    matrix: DoseMatrix
    robust: bool = False
    clinical: Clinical | None = None
    # The plan that mimics the clinical dose, once it is made.
    replans: list[Solution] = field(default_factory=list, init=False, repr=False)
    # What the last adaptation learnt, for the next one to start from.
    explored: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _problems: dict[str, Problem] = field(default_factory=dict, init=False, repr=False)
    _error_matrices: dict[frozenset[str], tuple[DoseMatrix, ...]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.robust and self.clinical:
            raise InputError(
                "The clinical dose is not known under errors, so it sets no robust goals. Leave out --robust."
            )

    def is_clinical(self, weights: Floats) -> bool:
        return self.clinical is not None and not weights.any()

    def dose(self, weights: Floats) -> Image:
        return self.clinical.dose if self.clinical and not weights.any() else self.matrix.dose(weights)

    def with_matrix(self, matrix: DoseMatrix, protocol: Protocol) -> "Case":
        """For the same grid and fractions, so that the structures need not be sampled again."""
        other = replace(self, matrix=matrix, protocol=protocol)
        vars(other)["evaluator"] = self.evaluator
        if matrix is self.matrix:
            other._error_matrices.update(self._error_matrices)
        return other

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.patient.structures, self.matrix.grid, self.protocol.fractions)

    @property
    def coverage(self) -> Feature:
        """The near-minimum dose of the main target: the PTV, or else the target of the highest dose."""
        outer = [name for name in self.patient.targets if name != "GTV"] or ["GTV"]
        return Feature("PTV" if "PTV" in outer else outer[0], Metric("D", 98))

    @property
    def scenarios(self) -> tuple[ErrorScenario, ...]:
        """Those that a plan has to withstand."""
        return self.protocol.uncertainty.scenarios(self.matrix.engine.modality) if self.robust else ()

    def problem(self, solver: str) -> Problem:
        if solver not in self._problems:
            own = mimicking(self.clinical.dose, self.protocol, self.evaluator) if self.clinical else None
            self._problems[solver] = Problem(self.matrix, self.evaluator, self.protocol, solver, self._for_goals, own)
        return self._problems[solver]

    def error_matrices(self, structures: Iterable[str]) -> tuple[DoseMatrix, ...]:
        """The matrix in each of `scenarios`, with only the rows that these structures need."""
        if not self.robust:
            return ()
        wanted = frozenset(structures)
        if known := [matrices for names, matrices in self._error_matrices.items() if wanted <= names]:
            return known[0]
        grid, region = dose_region(self.patient, self.protocol.beams.grid_mm)
        read = sum(self.evaluator.sampler(name).mean_weights for name in wanted)
        voxels = region[ndimage.maximum_filter(np.reshape(read, grid.shape) > 0, 3).ravel()[region]]
        under = partial(self.matrix.under, ct=within_body(self.patient), voxels=voxels)
        self._error_matrices[wanted] = tuple(progress.each(under, self.scenarios, "Computing error scenarios"))
        return self._error_matrices[wanted]

    @property
    def _for_goals(self) -> tuple[DoseMatrix, ...]:
        return self.error_matrices(goal.feature.structure for goal in self.protocol.robust_goals)

    def robust_results(self, weights: Floats) -> tuple[GoalResult, ...]:
        """Each robust goal at its worst; none unless the case is robust."""
        if not self.robust:
            return ()
        matrices = dict(zip(("no error", *map(str, self.scenarios)), (self.matrix, *self._for_goals), strict=True))
        return tuple(
            GoalResult.worst(
                goal,
                {name: self.evaluator.measure(goal.feature, each.dose(weights)) for name, each in matrices.items()},
            )
            for goal in self.protocol.robust_goals
        )
