"""What makes a second question about a case cheap. It is never saved."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import ndimage

from rtocl._runtime import deadline, progress
from rtocl._runtime.arrays import Floats
from rtocl.dose.calibration import within_body
from rtocl.dose.linear import LinearDose
from rtocl.dose.regions import dose_region
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.given import Given
from rtocl.evaluation.phases import CourseDose
from rtocl.optimisation.objective import mimicking
from rtocl.optimisation.problem import Problem
from rtocl.optimisation.solution import Solution
from rtocl.patient.grid import Image
from rtocl.planning.baseline import Baseline
from rtocl.planning.case import Case
from rtocl.planning.checks import Checks
from rtocl.planning.goal_result import GoalResult
from rtocl.techniques.clinic.plan import ClinicPlan
from rtocl.techniques.technique import Technique


class Workspace:
    """The samples of the structures, the problems with their factors, and the matrices under errors.

    Attributes:
        replan: The plan that mimics a clinical dose, once it is made.
        explored: What the last adaptation learnt, for the next one to start from.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.evaluator = Evaluator(case.patient.structures, case.grid, case.protocol.fractions, case.protocol.targets)
        self.replan: Solution | None = None
        self.explored: dict[Hashable, Any] = {}
        self._problems: dict[str, Problem] = {}
        self._checks: Checks | None = None
        self._error_matrices: dict[frozenset[str], tuple[LinearDose, ...]] = {}

    def with_technique(self, technique: Technique) -> "Workspace":
        """For the same grid, so that the structures need not be sampled again."""
        other = Workspace(replace(self.case, technique=technique))
        other.evaluator = self.evaluator
        if technique.linear is self.case.technique.linear:
            other._error_matrices.update(self._error_matrices)
        return other

    def with_terms_of(self, problem: Problem, solver: str | None = None) -> "Workspace":
        """For the objective of a problem. With the name of its solver, it is this case's own problem."""
        if problem.protocol is self.case.protocol:
            return self
        other = Workspace(replace(self.case, protocol=problem.protocol))
        other.evaluator, other._error_matrices = self.evaluator, self._error_matrices
        if solver:
            other.matrix, other._problems[solver] = self.matrix, problem
        return other

    @contextmanager
    def searching(self, time_limit_s: float | None) -> Iterator[None]:
        """A search under a time limit. If that cuts it short, no later question starts from what it found."""
        with deadline.within(time_limit_s):
            try:
                yield
            finally:
                if deadline.has_passed() or (self.replan and time_limit_s and not self.replan.has_converged):
                    self.replan = None
                    self.explored.clear()

    def forget_searches(self) -> None:
        """Free the solvers' factors. The next question makes them again."""
        self._problems.clear()
        self.explored.clear()

    @cached_property
    def matrix(self) -> LinearDose:
        """The whole dose of the variables."""
        return self._on_top(self.case.technique.linear)

    @cached_property
    def given(self) -> Given | None:
        case = self.case
        phased = CourseDose.of(case.mimicked) if case.is_anchored and case.mimicked else None
        phased = phased if phased and phased.phases else None
        is_any = case.delivered or case.earlier or phased
        return Given(case.protocol.fractions, case.delivered, case.earlier, phased) if is_any else None

    @cached_property
    def _fixed(self) -> Image | None:
        """d0."""
        case = self.case
        if not case.delivered:
            return case.fixed_dose
        own = case.remaining_share * case.fixed_dose.values if case.fixed_dose else 0
        return Image(case.grid, case.delivered.dose.values + own)

    def _on_top(self, linear: LinearDose) -> LinearDose:
        return linear.times(self.case.remaining_share).on_top_of(self._fixed, self.given)

    def as_course(self, values: Floats) -> Image:
        """From the sum of all fractions of this course."""
        dose = Image(self.case.grid, values)
        return self.given.course(dose) if self.given else dose

    def problem(self, solver: str = "native") -> Problem:
        if solver not in self._problems:
            case, evaluator = self.case, self.evaluator
            case.technique.check(solver)
            step_mm = case.protocol.beams.grid_mm if case.is_anchored else None
            objective = mimicking(case.mimicked, case.protocol, evaluator, step_mm) if case.mimicked else None
            if objective and isinstance(case.technique, ClinicPlan):
                objective = case.technique.damped(objective, case.remaining_share)
            make_solver = partial(case.technique.solver, solver, case.protocol)
            problem = Problem(self.matrix, evaluator, case.protocol, make_solver, self.for_robust_goals(), objective)
            # Over parts, a corrected goal has only cutting planes for the active-set method, and they close in slowly.
            goals = (*case.protocol.goals, *case.protocol.soft_goals)
            is_slow = solver == "native" and self.given and any(goal.feature.metric.correction for goal in goals)
            self._problems[solver] = problem.smooth() if is_slow else problem
        return self._problems[solver]

    def checks(self, baseline: Baseline) -> Checks:
        if self._checks is None or self._checks.dose is not baseline.dose:
            self._checks = Checks(self.case, self.evaluator, baseline)
        return self._checks

    def error_matrices(self, structures: Iterable[str]) -> tuple[LinearDose, ...]:
        """The matrix in each of the case's scenarios, with only the rows that these structures need."""
        case, wanted = self.case, frozenset(structures)
        if not case.robust:
            return ()
        if known := [matrices for names, matrices in self._error_matrices.items() if wanted <= names]:
            return known[0]
        grid, region = dose_region(case.patient, case.protocol.beams.grid_mm)
        read = sum(self.evaluator.sampler(name).mean_weights for name in wanted)
        voxels = region[ndimage.maximum_filter(np.reshape(read, grid.shape) > 0, 3).ravel()[region]]
        under = partial(case.matrix.under, ct=within_body(case.patient), voxels=voxels)
        matrices = progress.each(under, case.scenarios, "Computing error scenarios")
        self._error_matrices[wanted] = tuple(map(self._on_top, matrices))
        return self._error_matrices[wanted]

    def for_robust_goals(self) -> tuple[LinearDose, ...]:
        goals = self.case.protocol.robust_goals
        return self.error_matrices(
            "Body" if goal.feature.metric.is_around else goal.feature.structure for goal in goals
        )

    def robust_results(self, x: Floats | None) -> tuple[GoalResult, ...]:
        """Each robust goal at its worst; none unless the case is robust."""
        if not self.case.robust or x is None:
            return ()
        names = ("no error", *map(str, self.case.scenarios))
        matrices = dict(zip(names, (self.matrix, *self.for_robust_goals()), strict=True))
        return tuple(
            GoalResult.worst(
                goal, {name: self.evaluator.measure(goal.feature, each.dose(x)) for name, each in matrices.items()}
            )
            for goal in self.case.protocol.robust_goals
        )
