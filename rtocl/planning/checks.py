"""The doses that an adapted plan is held to: those of its baseline, each with an allowance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

from rtocl._runtime.threads import in_threads
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.metrics import NEAR_MINIMUM, Feature, Metric
from rtocl.patient import algebra
from rtocl.patient.grid import Image
from rtocl.planning.baseline import Baseline, ClinicalBaseline
from rtocl.planning.case import Case
from rtocl.planning.organs import organs_and_helpers, shape_of
from rtocl.protocol.goals import Goal

OUTSIDE = "Body-Targets"
_MEAN, _COVERAGE, _NEAR_MAXIMUM = Metric("Dmean"), Metric("D", 98), Metric("Dcc", 0.1)
# In a smaller organ, the mean says as much as the hottest 0.1 cc.
_LEAST_CC = 0.2
# A mean is not known if more of the organ than this lies beyond a clinical dose grid.
_UNCOVERED = 0.02
# As a goal, a check leaves this share of its allowance unused, so that another system's DVH agrees with the verdict.
# Two systems differ most in the tails.
_RESERVE, _TAIL_RESERVE = 0.1, 0.35
# A plan would spend the share that a coverage check lets off, and so put the check on a cliff of the DVH. A system that
# interpolates contours in another way would then find it far lower. So a colder point of the DVH is held too.
_COLDER = {_COVERAGE: Metric("D", 99), NEAR_MINIMUM: Metric("D", 99.98)}

Role = Literal["target", "outside", "organ"]


@dataclass(frozen=True)
class Check:
    """A dose is worse beyond `bound`, which is above `before` if the check is `upper`. `allowance` is in Gy too."""

    feature: Feature
    role: Role
    upper: bool
    before: float
    allowance: float
    bound: float

    def excess(self, value: float) -> float:
        return value - self.bound if self.upper else self.bound - value

    @property
    def goal(self) -> Goal:
        is_tail = self.feature.metric in (NEAR_MINIMUM, *_COLDER.values(), _NEAR_MAXIMUM)
        reserve = self.allowance * (_TAIL_RESERVE if is_tail else _RESERVE)
        return Goal(self.feature, self.upper, round(self.bound - reserve if self.upper else self.bound + reserve, 2))


class Checks:
    """Those of one baseline, whose dose is `dose`."""

    def __init__(self, case: Case, evaluator: Evaluator, baseline: Baseline) -> None:
        self.dose, self._case, self._evaluator, self._baseline = baseline.dose, case, evaluator, baseline
        patient = case.patient
        outside = evaluator.derive(OUTSIDE, partial(algebra.difference, patient.structure("Body"), patient.treated))
        roles: dict[str, Role] = dict.fromkeys(_targets(case), "target")
        roles |= {OUTSIDE: "outside"} if outside.slabs else {}
        organs, _ = organs_and_helpers(patient, case.protocol.structures, self.dose)
        roles |= {name: "organ" for name in organs if name not in roles}
        self._by_structure = in_threads([partial(list[Check], self._checks_of(*each)) for each in roles.items()])
        self.all = tuple(check for own in self._by_structure for check in own)

    @cached_property
    def goals(self) -> tuple[Goal, ...]:
        """Those that keep a plan harmless."""
        colder = []
        for check in (check for check in self.all if check.feature.metric in _COLDER):
            feature = replace(check.feature, metric=_COLDER[check.feature.metric])
            before = self._evaluator.measure(feature, self.dose)
            colder.append(replace(check, feature=feature, before=before, bound=before - check.allowance))
        return tuple(check.goal for check in (*self.all, *colder) if check.bound > 0)

    def measure(self, dose: Image) -> dict[Check, float]:
        def values(own: list[Check]) -> dict[Check, float]:
            return {check: self._evaluator.measure(check.feature, dose) for check in own}

        parts = in_threads([partial(values, own) for own in self._by_structure])
        return {check: value for own in parts for check, value in own.items()}

    def worse(self, dose: Image) -> dict[Check, float]:
        """The checks that a dose fails, with its values."""
        return {check: value for check, value in self.measure(dose).items() if check.excess(value) > 0}

    def _checks_of(self, name: str, role: Role) -> Iterator[Check]:
        protocol, settings = self._case.protocol, self._case.protocol.review

        def check(metric: Metric, percent: float, *, upper: bool = True, least: float = 0.0) -> Check:
            before = self._evaluator.measure(feature := Feature(name, metric), self.dose)
            allowance = percent / 100 * protocol.dose_of(name)
            bound = max(before + allowance, least) if upper else before - allowance
            return Check(feature, role, upper, before, allowance, bound)

        if role == "target":
            yield check(_COVERAGE, settings.coverage_percent, upper=False)
            yield check(NEAR_MINIMUM, settings.coverage_percent, upper=False)
            yield check(Metric("D", 2), settings.hot_spot_percent)
        elif role == "outside":
            yield check(_NEAR_MAXIMUM, settings.hot_spot_percent)
        else:
            sampler = self._evaluator.on(self.dose.grid).sampler(name)
            if self.dose.grid == self._case.grid or sampler.uncovered <= _UNCOVERED:
                yield check(_MEAN, settings.organ_mean_percent)
            if sampler.structure.volume_cc > _LEAST_CC:
                yield check(_NEAR_MAXIMUM, settings.organ_maximum_percent, least=self._harmless_gy(name))
            yield from self._limits_of(name)

    def _limits_of(self, organ: str) -> Iterator[Check]:
        """The protocol's limits on its maximum that a clinical dose keeps. In our own plans they are goals already."""
        goals = self._baseline.protocol_goals if isinstance(self._baseline, ClinicalBaseline) else ()
        own = [goal for goal in goals if goal.feature.structure == organ and goal.is_near_maximum]
        own = [goal for goal in own if goal.feature.metric != _NEAR_MAXIMUM]  # that has its check
        for feature in dict.fromkeys(goal.feature for goal in own if goal.feature.metric.unit == "Gy"):
            before = self._evaluator.measure(feature, self.dose)
            if kept := [goal.limit for goal in own if goal.feature == feature and goal.limit > before]:
                yield Check(feature, "organ", True, before, min(kept) - before, min(kept))

    def _harmless_gy(self, organ: str) -> float:
        """A hot spot up to a third of the prescription does no harm, unless that is over half of the organ's goal."""
        protocol, baseline = self._case.protocol, self._baseline
        goals = (*protocol.goals, *protocol.soft_goals)
        goals = baseline.protocol_goals if isinstance(baseline, ClinicalBaseline) else goals
        own = (goal for goal in goals if goal.feature.structure == organ and goal.is_near_maximum)
        return min([protocol.prescription_gy / 3, *(goal.physical(protocol.fractions).dose / 2 for goal in own)])


def _targets(case: Case) -> list[str]:
    """Those with a prescription, and the drawn ones within them, each shape once."""
    patient, shapes = case.patient, dict[tuple[float, ...], str]()
    aimed = dict.fromkeys([case.coverage.structure, *case.protocol.targets, *patient.targets])
    for name in (
        name for name in dict.fromkeys([*aimed, "GTV", *patient.likely_targets]) if name in patient.structures
    ):
        each = patient.structures[name]
        if each.slabs and (name in aimed or algebra.share_within(each, patient.treated) >= 0.95):
            shapes.setdefault(shape_of(each), name)
    return list(shapes.values())
