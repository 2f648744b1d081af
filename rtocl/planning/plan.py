"""The plan."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl._runtime.result import Folder, Result, outputs
from rtocl._runtime.threads import in_threads
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.errors import InputError
from rtocl.evaluation.completeness import shortfall
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.fractionation import check_fractions
from rtocl.evaluation.indices import target_indices
from rtocl.evaluation.metrics import NEAR_MINIMUM, STANDARD_METRICS, STEREOTACTIC_METRICS, Feature, Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.treatment import Treatment
from rtocl.optimisation.problem import OPTIMAL_GAP
from rtocl.patient import algebra
from rtocl.patient.grid import Image
from rtocl.patient.names import LUNGS, STANDARD
from rtocl.planning import given
from rtocl.planning.baseline import Baseline, ClinicalBaseline
from rtocl.planning.case import Case
from rtocl.planning.goal_result import GoalResult
from rtocl.planning.organs import shape_of
from rtocl.planning.review import Finding, review_of
from rtocl.planning.workspace import Workspace
from rtocl.protocol.goals import Goal
from rtocl.risk.result import RiskResult

_LONGEST_LABEL = 80
_EARLIER = (
    "The earlier dose is added in full, with no recovery, on the anatomy of today. Most goals and risk models were "
    "made for a single course."
)
_SPOTS_NOT_ROBUST = "The new weights are not optimised under set-up and range errors. rtocl verify shows their effect."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Result):
    """Treatment beams whose dose meets a protocol's hard goals. Get one from `plan`, `adapt` or `load_plan`.

    Attributes:
        objective: The value of the protocol's objective.
        gap: How far, relatively, the objective can be above the best possible.
        seconds: The time that each stage took.
        robust_goals: For a robust plan, the goals that it keeps under set-up and range errors, at their worst.
        warnings: What to know before trusting it.
        risks: The limits that it was adapted to, each with the risk before and after.
        variables: What its technique makes the beams of. None if the plan is a clinic's dose, unchanged.
        baseline: What it was adapted from, or the clinic's dose that it is.
        is_adapted: Whether it is a result of `adapt`.
        baseline_warnings: Those of its warnings that the baseline had. The others go when it is adapted again.
        unchanged: Whether the plan that was given already met the limits.
        commands: The command lines that repeat it.
        ideal_metrics: For a baseline within a machine's limits, the `metrics` of the plan without those.
        facts: What is known of the patient beyond its limits' context, for the other risks in its `review`.
        label: The user's own name for the case; see `labelled`.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> plan.metric("PTV", "D95") >= 61.75
        True
        >>> list(plan.figures())
        ['dvh', 'dose']
    """

    case: Case
    workspace: Workspace
    variables: Floats | None
    objective: float
    gap: float
    solver: str
    seconds: Mapping[str, float]
    warnings: tuple[str, ...]
    robust_goals: tuple[GoalResult, ...] = ()
    risks: tuple[RiskResult, ...] = ()
    baseline: Baseline | None = None
    is_adapted: bool = False
    baseline_warnings: tuple[str, ...] = ()
    unchanged: bool = False
    commands: tuple[str, ...] = ()
    ideal_metrics: dict[str, dict[str, float]] | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    label: str = ""

    def __post_init__(self) -> None:
        if self.workspace.case is not self.case:  # as after `replace(plan, case=...)`
            object.__setattr__(self, "workspace", Workspace(self.case))

    def __repr__(self) -> str:
        return f"<Plan: {self.case.protocol.name}, {self.status}, objective {self.objective:.4g}>"

    @property
    def status(self) -> Literal["optimal", "feasible"]:
        """`optimal` if the gap to a true lower bound is at most 0.1%. Either way, every hard goal is met."""
        return "optimal" if self.gap <= OPTIMAL_GAP else "feasible"

    @cached_property
    def dose(self) -> Image:
        """The dose in Gy of the whole course: `values[z, y, x]` and their `grid`. No earlier course is in them."""
        return self.original.dose if self.variables is None else self.workspace.matrix.dose(self.variables)

    @property
    def remaining_dose(self) -> Image:
        """That of the fractions which are not yet delivered. It is what the plan's RT Dose holds."""
        dose, done = self.dose, self.case.delivered
        if done is None:
            return dose
        rest = self.case.remaining_share * dose.values if self.is_clinical else dose.values - done.dose.values
        return Image(dose.grid, rest)

    @cached_property
    def beams(self) -> tuple[TreatmentBeam, ...]:
        """What a machine delivers. A clinic's dose and a matrix of your own have none."""
        return () if self.variables is None else self.case.technique.beams(self.variables)

    @property
    def evaluator(self) -> Evaluator:
        return self.workspace.evaluator

    @property
    def clinical(self) -> ClinicalBaseline | None:
        """The clinic's dose, if that is the baseline."""
        return self.baseline if isinstance(self.baseline, ClinicalBaseline) else None

    @property
    def is_clinical(self) -> bool:
        """Whether its dose is the clinic's own, unchanged."""
        return self.variables is None

    @property
    def has_clinical_gaps(self) -> bool:
        """Whether its dose ends where the clinic's does."""
        return self.is_clinical or self.case.is_anchored

    @cached_property
    def original(self) -> Baseline:
        """The plan before any adaptation, which for a baseline plan is itself."""
        if self.baseline:
            return self.baseline
        assert self.variables is not None, "a plan has variables or a baseline"
        return Baseline(dose=self.dose, beams=self.beams, replan=self.variables)

    @property
    def weights(self) -> Floats:
        """One for each column of `matrix`, for the whole course: in 1e9 protons, or 100 MU of photons.

        A plan with leaves has the voxels' doses and its apertures here. For a clinical dose they are zero.
        """
        return self._or_zeros(self.variables)

    @property
    def baseline_weights(self) -> Floats | None:
        """Those of the plan before any adaptation; None for a baseline plan."""
        return self._or_zeros(self.original.replan) if self.is_adapted else None

    def _or_zeros(self, variables: Floats | None) -> Floats:
        return np.zeros(self.matrix.variables) if variables is None else variables

    @property
    def monitor_units(self) -> float | None:
        """The MU of one fraction. None for ideal fluences, a clinical dose and a matrix of your own."""
        return sum(beam.monitor_units or 0 for beam in self.beams) / self.case.protocol.fractions or None

    @property
    def modality(self) -> str:
        """That of its dose."""
        return self.clinical.modality if self.clinical and self.is_clinical else self.case.technique.engine.modality

    def with_given(self, treatment: Treatment) -> Treatment:
        """The dose of its RT Plan by another system, plus the fractions and earlier courses that it has as given."""
        return given.with_given(self, treatment)

    def metric(self, structure: str, metric: str) -> float:
        """A dose metric of a structure, such as `plan.metric("Lungs-GTV", "V20")`."""
        return self.evaluator.measure(Feature(structure, Metric.parse(metric)), self.dose)

    def in_fractions(self, fractions: int | None) -> "Plan":
        """The same total dose in another number of fractions, if one is given."""
        check_fractions(fractions)
        if fractions is None or fractions == self.case.protocol.fractions:
            return self
        if self.case.delivered or self.case.earlier:
            raise InputError(
                "The plan counts dose already given, each part in its own fractions. Leave out --fractions."
            )
        baseline = self.clinical and replace(self.clinical, dose=CourseDose.of(self.clinical.dose).evenly())
        mimicked = baseline.dose if baseline else None
        case = replace(self.case, protocol=replace(self.case.protocol, fractions=fractions), mimicked=mimicked)
        return replace(self, case=case, baseline=baseline or self.baseline)

    @property
    def coverage_gy(self) -> float:
        """The D98 of the main target."""
        return self.evaluator.measure(self.case.coverage, self.dose)

    def dvh(self, structure: str) -> tuple[Floats, Floats]:
        """Doses in Gy, and the percentage of the structure that receives at least each."""
        return self.evaluator.dvh(structure, self.dose).curve()

    def _features(self) -> list[Feature]:
        """What the plan is judged by."""
        protocol = self.case.protocol
        goals = (*protocol.goals, *protocol.soft_goals, *protocol.goals_under_errors, *protocol.robust_goals)
        goals += self.clinical.protocol_goals if self.clinical else ()
        read = [each.feature for result in self.risks for each in result.model.dose.values()]
        return [*(goal.feature for goal in goals), *read]

    def measure_targets(self, dose: Image) -> dict[Feature, float]:
        """Beside `metrics`: each target's near-minimum dose and, in a stereotactic course, the dose around it."""
        protocol, main = self.case.protocol, self.case.coverage.structure
        features = [Feature(name, NEAR_MINIMUM) for name in self.case.patient.targets if name != "GTV" or name == main]
        if main in protocol.targets and protocol.is_stereotactic:
            features += [Feature(main, metric) for metric in STEREOTACTIC_METRICS]
        return {feature: self.evaluator.measure(feature, dose) for feature in features}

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
            metrics = dict.fromkeys([*STANDARD_METRICS, *(each.metric for each in features if each.structure == name)])
            return {str(each): self.evaluator.measure(Feature(name, each), dose) for each in metrics}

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
        goals = self.clinical.protocol_goals if self.clinical else ()

        def checked(goal: Goal, result: GoalResult) -> GoalResult:
            # The dose that is missing cannot mend a goal that too much dose has broken.
            is_open = (
                self.has_clinical_gaps and not goal.feature.metric.is_around and (result.met or not goal.caps_dose)
            )
            found = shortfall(self.evaluator, goal.feature, self.dose) if is_open else None
            return replace(result, met=False, unknown=str(found)) if found else result

        return list(map(checked, goals, self._results(goals)))

    @cached_property
    def indices(self) -> dict[str, dict[str, float]]:
        """The conformity and homogeneity of each target, at 95% of its dose or at the dose that a goal asks for."""
        return self.indices_of(self.dose)

    def indices_of(self, dose: Image) -> dict[str, dict[str, float]]:
        """The same for another dose."""
        evaluator, protocol, indices = self.evaluator.on(dose.grid), self.case.protocol, {}
        targets = {name: gy for name, gy in protocol.targets.items() if name != "GTV"} or protocol.targets
        for name, gy in targets.items():
            parts = [other for other in targets if targets[other] >= gy]
            if len(parts) > 1:
                evaluator.derive(" + ".join(parts), partial(algebra.union, [evaluator.structures[p] for p in parts]))
            floors = [
                goal.physical(protocol.fractions).dose
                for goal in protocol.goals
                if goal.feature.structure == name and not goal.caps_dose and goal.feature.metric.kind != "Dmean"
            ]
            level_gy, whole = min(max([0.95 * gy, *floors]), gy), evaluator.sampler(" + ".join(parts))
            indices[name] = target_indices(evaluator, dose, name, whole, round(level_gy, 4))
        return indices

    @cached_property
    def review(self) -> tuple[Finding, ...]:
        """For an adapted plan, each `check` against the baseline, with `before`, `after` and whether it is `worse`."""
        return review_of(self) if self.is_adapted else ()

    @property
    def does_harm(self) -> bool:
        """Whether its review finds a dose worse. The conformity and the other risks do not count."""
        return any(each.worse and each.is_imposed for each in self.review)

    def labelled(self, label: str) -> "Plan":
        """The same plan with a name for its case. The report shows it, so mind what it gives away."""
        if len(label := " ".join(label.split())) > _LONGEST_LABEL or not label.isprintable():
            raise InputError(f"A label is one line of text, of at most {_LONGEST_LABEL} letters. Shorten it.")
        return replace(self, label=label)

    @property
    def case_name(self) -> str:
        """Its label, if any, and a code that the plans of one patient share. That is made from the body's outline."""
        shape = " ".join(f"{value:z.2f}" for value in shape_of(self.case.patient.structure("Body")))
        code = hashlib.sha256(shape.encode()).hexdigest()[:6]
        return f"{self.label} (case {code})" if self.label else f"Case {code}"

    @property
    def caveats(self) -> list[str]:
        """What is known to limit the dose calculation and the plan."""
        technique, of_earlier = self.case.technique, [_EARLIER] if self.case.earlier else []
        if self.is_clinical:
            return of_earlier
        if self.case.is_anchored:
            return [*technique.caveats, *([_SPOTS_NOT_ROBUST] if self.modality == "proton" else []), *of_earlier]
        caveats = [
            *technique.caveats,
            *(technique.engine.lung_caveats if LUNGS in self.case.patient.structures else ()),
        ]
        if self.modality == "proton" and self.beams and not self.case.robust:
            caveats.append(
                "This proton plan is not robust: set-up and range errors can move its dose by tens of Gy. "
                "rtocl verify shows by how much, and --robust plans for them."
            )
        if self.clinical:
            caveats.append(
                "Another dose engine and another machine made the clinical dose. So part of any gain may come from "
                "those, and only a plan in the clinic's own system can confirm it."
            )
        return [*caveats, *of_earlier]

    @property
    def baseline_dose(self) -> Image | None:
        return self.original.dose if self.is_adapted else None

    @property
    def baseline_name(self) -> str:
        return self.original.name

    @property
    def original_dose(self) -> Image:
        return self.original.dose

    @cached_property
    def baseline_metrics(self) -> dict[str, dict[str, float]] | None:
        """The same table as `metrics`, before any adaptation."""
        return None if self.baseline_dose is None else self.measure(self.baseline_dose)

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_plan(self)

    @staticmethod
    def _folder() -> "Folder[Plan]":
        return outputs().plan
