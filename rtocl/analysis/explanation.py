"""What would have to change for a patient's risk to be within a limit, and whether a plan can do it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.result import Folder, Result, outputs
from rtocl.adaptation.decomposition.explorer import Explorer
from rtocl.adaptation.decomposition.space import REACH, FeatureSpace, Region
from rtocl.errors import InfeasibleError, InputError, did_you_mean
from rtocl.ocl.internal import Counterfactual, Ensemble, Explainer, Rules
from rtocl.patient.names import is_target
from rtocl.planning.baseline import Baseline
from rtocl.planning.plan import Plan
from rtocl.planning.solving import without_limits
from rtocl.risk.applied import Applied
from rtocl.risk.context import Interval
from rtocl.risk.model import RiskModel
from rtocl.risk.requests import RiskLimit

ASSOCIATION = (
    "A model shows association, not cause. A change that lowers the predicted risk need not lower the true one."
)
_TIME_LIMIT_S = 120
# A feature that an option leaves alone may rise by this many steps in a plan, unless the risk then breaks the limit.
_ROOM = 1e-3


@dataclass(frozen=True)
class Reach:
    """Whether a plan within the protocol's goals has an option's doses, or lower ones to organs, and so its risk.

    Attributes:
        proven: False if a search gave up.
        ptv_d98: In Gy, of the plan that reaches it or comes nearest.
        binding: The goals that hold that plan back.
    """

    reachable: bool
    proven: bool
    ptv_d98: float
    binding: tuple[str, ...]


@dataclass(frozen=True)
class Option:
    """One way to get within the limit. Values are in the model's units.

    Attributes:
        ranges: With a radius, the doses of which any mix is within the limit.
        reach: None without a plan.
    """

    changes: dict[str, Any]
    ranges: dict[str, Interval]
    risk: float
    reach: Reach | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanation(Result):
    """The result of `explain`: a patient's `risk`, and the ways to bring it within a limit.

    Attributes:
        inputs: The patient's values of the model's inputs.
        obstacle: Why there is no option, if there is none.
        ptv_d98: The D98 of the plan's main `target`, if there is a plan.
        options: Each has `changes`, `ranges`, `risk` and `reach`.

    Example:
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> round(rtocl.explain({"mld": [20]}, model, 0.1).options[0].changes["mld"], 1)
        13.3
    """

    model: RiskModel
    max_risk: float
    inputs: dict[str, Any]
    options: tuple[Option, ...] = ()
    obstacle: str = ""
    ptv_d98: float | None = None
    target: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def risk(self) -> float:
        return float(self.model.predictor.predict(self.inputs)[0])

    @property
    def pruned(self) -> Ensemble:
        """The model of this patient's doses alone."""
        context = {name: value for name, value in self.inputs.items() if name not in self.model.dose}
        return Applied(RiskLimit(self.model, 1), context).pruned(())

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_explanation(self)

    @staticmethod
    def _folder() -> "Folder[Explanation]":
        return outputs().explanation


def explain(
    model: RiskModel,
    max_risk: float,
    inputs: Mapping[str, Any],
    allow: Mapping[str, Interval | None],
    radius: float,
    count: int,
    plan: Plan | None,
    warnings: Sequence[str],
) -> Explanation:
    RiskLimit(model, max_risk)  # checks the limit
    if not 0 <= radius < math.inf:
        raise InputError(f"A radius is 0 or more, not {radius:g}.")
    for name in [name for name, value in inputs.items() if isinstance(value, tuple)]:
        raise InputError(f"{name} is an interval. An explanation needs one value.")
    rules, warnings = _rules(model, inputs, allow), list(warnings)
    row = dict.fromkeys(model.predictor.inputs, 0) | dict(inputs)
    widths = {name: radius * each.scale for name, each in model.dose.items() if radius and name in model.predictor.used}
    found, obstacle = list[Counterfactual](), ""
    progress.report("Seeking the smallest changes")
    seconds = deadline.seconds_left() or _TIME_LIMIT_S
    try:
        explainer = Explainer(model.predictor, at_most=max_risk, rules=rules)
        found = explainer.several(row, count, radius=widths, time_limit_s=seconds)
    except InfeasibleError as error:
        obstacle = _obstacle(error, bool(allow))
    if not all(each.optimal for each in found):
        warnings.append(f"The search ended after {seconds:.3g} s. Its last option may not be the best, or as wide.")
    options = [
        Option(each.changes, {name: (max(low, 0), high) for name, (low, high) in each.ranges.items()}, each.outcome)
        for each in found
    ]
    for option in options:
        warnings += [warning for warning in model.warnings_for(option.changes) if warning not in warnings]
    if plan is not None:
        options = progress.each(_Reacher(plan, model, max_risk, inputs), options, "Planning each change")
        warnings += deadline.warnings()
    return Explanation(
        model=model,
        max_risk=max_risk,
        inputs=dict(inputs),
        options=tuple(options),
        obstacle=obstacle,
        ptv_d98=None if plan is None else plan.coverage_gy,
        target="" if plan is None else plan.case.coverage.structure,
        warnings=tuple(warnings),
    )


def _obstacle(error: InfeasibleError, allowed: bool) -> str:
    if not error.proven:
        return str(error)
    if error.goals == ("the radius",):
        return "No range of doses of that radius is within the limit. Give a smaller radius."
    if any(goal.startswith("decreasing") for goal in error.goals):
        return "No allowed change reaches the limit. The model offers it only with more dose to an organ."
    return (
        f"No dose reaches the limit{' with the allowed facts' if allowed else ', unless facts of the patient change'}."
    )


def _rules(model: RiskModel, inputs: Mapping[str, Any], allow: Mapping[str, Interval | None]) -> Rules:
    """An organ's dose may only fall. Each change counts in its input's range in training, or else in its bounds."""
    facts = {each.name: each for each in model.context}
    bounds: dict[str, Interval] = {}
    for name, each in model.dose.items():
        whole = 100 * each.scale if each.feature.metric.unit == "%" else math.inf
        bounds[name] = 0.0, max(min(REACH * inputs[name], whole), inputs[name], 1e-6)
    for name, ends in allow.items():
        if name not in facts:
            raise InputError(
                f"{model.name} has no fact '{name}'{did_you_mean(name, facts)}. It has: {', '.join(facts) or 'none'}."
            )
        fact, value = facts[name], inputs[name]
        if value is None or (ends and (fact.categories or fact.yes_no)):
            raise InputError(f"{name} cannot change {'within a range' if value else 'from NA'}. Give {fact.expects}.")
        if fact.categories:
            continue
        if (ends := (0.0, 1.0) if fact.yes_no else ends or model.ranges.get(name)) is None:
            raise InputError(f"{model.name} has no training range for {name}. Write --allow {name}=LOW..HIGH.")
        bounds[name] = min(ends[0], value), max(ends[1], value)
    fixed = [name for name, each in model.dose.items() if each.feature.metric.kind == "Volume"]
    return Rules(
        bounds={name: ends for name, ends in bounds.items() if name not in fixed},
        scales={name: high - low for name, (low, high) in model.ranges.items() if name in bounds and high > low},
        immutable=[*fixed, *(name for name in facts if name not in allow)],
        decreasing=[name for name, each in model.dose.items() if not is_target(each.feature.structure)],
        integer=[name for name in allow if facts[name].yes_no],
        sparsity=0.01,
    )


class _Reacher:
    def __init__(self, plan: Plan, model: RiskModel, max_risk: float, inputs: Mapping[str, Any]) -> None:
        self._plan, self._model, self._max_risk, self._inputs = plan, model, max_risk, inputs
        # The options are counted from this plan, or from the clinic's dose behind it.
        self._start = replace(plan.clinical or Baseline(dose=plan.dose), replan=plan.variables)
        self._space = FeatureSpace.of(plan.workspace, [model], self._start)
        self._explorer: Explorer | None = None

    def __call__(self, option: Option) -> Option:
        space, model, plan = self._space, self._model, self._plan
        if not set(option.changes) & set(model.dose):
            return replace(option, reach=Reach(True, True, plan.coverage_gy, ()))
        if self._explorer is None:
            problem = plan.workspace.problem()
            self._explorer = Explorer(space, problem, without_limits(plan.workspace, self._start, problem))
        wanted, reader = {**self._inputs, **option.changes}, space.reader(model, list(model.dose))
        values = np.array([wanted[name] for name in model.dose])
        changed = np.isin(list(model.dose), list(option.changes))
        targets = reader @ space.organs == 0
        rising = values > np.array([self._inputs[name] for name in model.dose])
        signs = np.where(rising | (targets & ~changed), -1.0, 1.0)
        region = Region(signs[:, None] * reader, signs * values + ~changed * _ROOM * (reader @ space.units))
        # First with only the changes: a plan may then use the other features' room, as adapting would.
        for attempt in [region] if changed.all() else [region[changed], region]:
            solution, point = self._explorer.explore(space.tidy(attempt))
            risk = model.predict(wanted | space.inputs(model, point))[0]
            if (reached := bool(solution.satisfied and risk <= self._max_risk)) or not solution.satisfied:
                break
        coverage = plan.evaluator.measure(plan.case.coverage, solution.dose)
        return replace(
            option, reach=Reach(reached, reached or math.isinf(solution.lower_bound), coverage, solution.binding)
        )
