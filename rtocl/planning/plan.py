"""The plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

from rtocl._runtime.arrays import Floats
from rtocl._runtime.result import Result
from rtocl._runtime.threads import in_threads
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.photon.apertures import ApertureMatrix
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.dose.proton.spots import spot_units
from rtocl.evaluation.completeness import shortfall
from rtocl.evaluation.evaluator import Sampler
from rtocl.evaluation.fractionation import check_fractions
from rtocl.evaluation.indices import target_indices
from rtocl.evaluation.metrics import STANDARD_METRICS, Feature, Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.optimisation.problem import OPTIMAL_GAP
from rtocl.patient import algebra
from rtocl.patient.grid import Image
from rtocl.patient.names import LUNGS, STANDARD
from rtocl.planning.case import Case, GoalResult
from rtocl.protocol.goals import Goal
from rtocl.risk.result import RiskResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Result):
    """Beamlet weights that meet a protocol's hard goals. Get one from `plan`, `adapt` or `load_plan`.

    Attributes:
        objective: The value of the protocol's objective.
        gap: How far, relatively, the objective can be above the best possible.
        seconds: The time that each stage took.
        robust_goals: For a robust plan, the goals that it keeps under set-up and range errors, at their worst.
        weights: One for each beamlet, for the whole course: in 1e9 protons, or 100 MU of photons. A plan with leaves
            has the voxels' doses and its apertures here. For a clinical dose they are zero.
        warnings: What to know before trusting it.
        risks: The limits that it was adapted to, each with the risk before and after.
        baseline_weights: Those of the plan before any adaptation; None for a baseline plan.
        baseline_warnings: Those of its warnings that the baseline had. The others go when it is adapted again.
        unchanged: Whether the plan that was given already met the limits.
        commands: The command lines that repeat it.
        ideal_metrics: For a baseline within a machine's limits, the `metrics` of the plan without those.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> plan.metric("PTV", "D95") >= 61.75
        True
        >>> list(plan.figures())
        ['dvh', 'dose']
    """

    case: Case
    weights: Floats
    objective: float
    gap: float
    solver: str
    seconds: Mapping[str, float]
    warnings: tuple[str, ...]
    robust_goals: tuple[GoalResult, ...] = ()
    risks: tuple[RiskResult, ...] = ()
    baseline_weights: Floats | None = None
    baseline_warnings: tuple[str, ...] = ()
    unchanged: bool = False
    commands: tuple[str, ...] = ()
    ideal_metrics: dict[str, dict[str, float]] | None = None

    def __repr__(self) -> str:
        return f"<Plan: {self.case.protocol.name}, {self.status}, objective {self.objective:.4g}>"

    @property
    def status(self) -> Literal["optimal", "feasible"]:
        """`optimal` if the gap to a true lower bound is at most 0.1%. Either way, every hard goal is met."""
        return "optimal" if self.gap <= OPTIMAL_GAP else "feasible"

    @cached_property
    def dose(self) -> Image:
        """The dose in Gy of the whole course: `values[z, y, x]` and their `grid`."""
        return self.case.dose(self.weights)

    @property
    def is_clinical(self) -> bool:
        """Whether its dose is the clinic's own, unchanged."""
        return self.case.is_clinical(self.weights)

    @property
    def monitor_units(self) -> float | None:
        """The MU of one fraction. None for ideal fluences, a clinical dose and a matrix of your own."""
        matrix, fractions = self.matrix, self.case.protocol.fractions
        if isinstance(matrix, ApertureMatrix):
            return 100 * float(matrix.apertures(self.weights)[1].sum()) / fractions or None
        if isinstance(matrix.engine, ProtonEngine):
            return float(spot_units(matrix.fields, self.weights, matrix.engine.machine).sum()) / fractions or None
        return None

    def metric(self, structure: str, metric: str) -> float:
        """A dose metric of a structure, such as `plan.metric("Lungs-GTV", "V20")`."""
        return self.case.evaluator.measure(Feature(structure, Metric.parse(metric)), self.dose)

    def in_fractions(self, fractions: int | None) -> "Plan":
        """The same total dose in another number of fractions, if one is given."""
        check_fractions(fractions)
        if fractions is None or fractions == self.case.protocol.fractions:
            return self
        clinical = self.case.clinical and replace(
            self.case.clinical, dose=CourseDose.of(self.case.clinical.dose).evenly()
        )
        protocol = replace(self.case.protocol, fractions=fractions)
        return replace(self, case=replace(self.case, protocol=protocol, clinical=clinical))

    @property
    def coverage_gy(self) -> float:
        """The D98 of the main target."""
        return self.case.evaluator.measure(self.case.coverage, self.dose)

    def dvh(self, structure: str) -> tuple[Floats, Floats]:
        """Doses in Gy, and the percentage of the structure that receives at least each."""
        return self.case.evaluator.dvh(structure, self.dose).curve()

    def _features(self) -> list[Feature]:
        """What the plan is judged by."""
        protocol = self.case.protocol
        goals = (*protocol.goals, *protocol.soft_goals, *protocol.goals_under_errors, *protocol.robust_goals)
        goals += self.case.clinical.protocol_goals if self.case.clinical else ()
        read = [each.feature for result in self.risks for each in result.model.dose.values()]
        return [*(goal.feature for goal in goals), *read]

    @property
    def matrix(self) -> DoseMatrix:
        """The deposition matrix, which `rtocl.plan` can use again."""
        return self.case.matrix

    @property
    def structures(self) -> list[str]:
        """The structures reported on: the standard ones, and any other that the plan uses."""
        used = [
            *self.case.protocol.prescription,
            *STANDARD,
            *self.case.protocol.structures,
            *(feature.structure for feature in self._features()),
        ]
        return [name for name in dict.fromkeys(used) if name in self.case.patient.structures]

    @cached_property
    def metrics(self) -> dict[str, dict[str, float]]:
        """For each structure, the standard metrics and those that the plan is judged by."""
        return self.measure(self.dose)

    def measure(self, dose: Image) -> dict[str, dict[str, float]]:
        """The same table for another dose."""
        names, features = self.structures, self._features()

        def row(name: str) -> dict[str, float]:
            dvh, own = self.case.evaluator.dvh(name, dose), [each.metric for each in features if each.structure == name]
            return {str(metric): dvh.metric(metric) for metric in dict.fromkeys([*STANDARD_METRICS, *own])}

        return dict(zip(names, in_threads([partial(row, name) for name in names]), strict=True))

    def _results(self, goals: Sequence[Goal]) -> list[GoalResult]:
        return [
            GoalResult.worst(goal, {"": self.metrics[goal.feature.structure][str(goal.feature.metric)]})
            for goal in goals
        ]

    @property
    def goals(self) -> list[GoalResult]:
        """Each hard goal, with its `value` and whether it is `met`."""
        return self._results(self.case.protocol.goals)

    @property
    def soft_goals(self) -> list[GoalResult]:
        """The same for the soft goals, in order of priority."""
        return self._results(self.case.protocol.soft_goals)

    @cached_property
    def protocol_goals(self) -> list[GoalResult]:
        """Where the baseline is a clinical dose, the same for the protocol's goals, which are then not imposed."""
        goals = self.case.clinical.protocol_goals if self.case.clinical else ()

        def checked(goal: Goal, result: GoalResult) -> GoalResult:
            # The dose that is missing cannot mend a goal that too much dose has broken.
            is_open = self.is_clinical and (result.met or not goal.caps_dose)
            found = shortfall(self.case.evaluator, goal.feature, self.dose) if is_open else None
            return replace(result, met=False, unknown=str(found)) if found else result

        return list(map(checked, goals, self._results(goals)))

    @cached_property
    def indices(self) -> dict[str, dict[str, float]]:
        """The conformity and homogeneity of each target, at 95% of its dose or at the dose that a goal asks for."""
        evaluator, protocol, indices = self.case.evaluator.on(self.dose.grid), self.case.protocol, {}
        targets = {name: dose for name, dose in protocol.targets.items() if name != "GTV"} or protocol.targets
        for name, dose in targets.items():
            parts = [evaluator.structures[other] for other in targets if targets[other] >= dose]
            whole = evaluator.sampler(name) if len(parts) == 1 else Sampler(algebra.union(parts), evaluator.grid)
            floors = [
                goal.physical(protocol.fractions).dose
                for goal in protocol.goals
                if goal.feature.structure == name and not goal.caps_dose and goal.feature.metric.kind != "Dmean"
            ]
            level_gy = min(max([0.95 * dose, *floors]), dose)
            indices[name] = target_indices(evaluator, self.dose, name, whole, round(level_gy, 4))
        return indices

    @property
    def caveats(self) -> list[str]:
        """What is known to limit the dose calculation and the plan."""
        if self.is_clinical:
            return []
        engine = self.matrix.engine
        caveats = [*engine.caveats, *(engine.lung_caveats if LUNGS in self.case.patient.structures else ())]
        if engine.modality == "proton" and self.matrix.fields and not self.case.robust:
            caveats.append(
                "This proton plan is not robust: set-up and range errors can move its dose by tens of Gy. "
                "rtocl verify shows by how much, and --robust plans for them."
            )
        if self.case.clinical:
            caveats.append(
                "Another dose engine and another machine made the clinical dose. So part of any gain may come from "
                "those, and only a plan in the clinic's own system can confirm it."
            )
        return caveats

    @cached_property
    def baseline_dose(self) -> Image | None:
        if self.baseline_weights is None:
            return None
        return self.case.clinical.dose if self.case.clinical else self.case.matrix.dose(self.baseline_weights)

    @property
    def baseline_name(self) -> str:
        return "Clinical" if self.case.clinical else "Baseline"

    @property
    def original_dose(self) -> Image:
        """The dose before any adaptation, which for a baseline plan is its own."""
        return self.baseline_dose or self.dose

    @cached_property
    def baseline_metrics(self) -> dict[str, dict[str, float]] | None:
        """The same table as `metrics`, before any adaptation."""
        return None if self.baseline_dose is None else self.measure(self.baseline_dose)
