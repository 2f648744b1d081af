"""How the adapted plan follows the risk limit, or a fact about the patient."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtocl._runtime import deadline, progress
from rtocl._runtime.result import Folder, Result, outputs
from rtocl.adaptation.adapter import Adapter, usable
from rtocl.adaptation.assessment import assess
from rtocl.adaptation.decomposition.conditions import Conditions
from rtocl.adaptation.decomposition.search import Outcome, Search
from rtocl.adaptation.harm import Answer, HarmAvoider
from rtocl.errors import InputError, did_you_mean
from rtocl.ocl.internal import Category
from rtocl.planning.plan import Plan
from rtocl.risk.applied import Applied
from rtocl.risk.context import GTV_CC, ContextInput, Interval
from rtocl.risk.requests import RiskLimit

MOST_POINTS = 1000
_DEFAULT_FEATURES = 3
_DEFAULT_POINTS, _DEFAULT_LIMITS = 7, 9
# Without a training range, a number is varied by this share of itself either way.
_DEFAULT_SPREAD = 0.3
_NUMBER = re.compile(r"(?<=\s)-?\d[\d.]*(e[-+]?\d+)?(?![\w.])|(?<=\s)-?\d[\d.]*(?=\.(\s|$))")


@dataclass(frozen=True, eq=False)
class Point:
    """One adaptation.

    Attributes:
        feature: The fact that is varied, and its `value`; empty in a sweep of the limit.
        plan: None if the limit is out of reach. `risk` is then the lowest that was found.
        baseline_risk: The risk of the baseline plan in this point's context.
        price: The Gy of the main target's D98 lost for each percentage point of risk removed, against the baseline.
    """

    feature: str
    value: Category
    max_risk: float
    plan: Plan | None
    risk: float
    baseline_risk: float
    price: float | None

    @property
    def status(self) -> str:
        return "infeasible" if self.plan is None else self.plan.status

    @property
    def does_harm(self) -> bool:
        return self.plan is not None and self.plan.does_harm


@dataclass(frozen=True, eq=False)
class Sweep(Result):
    """The result of `sweep`.

    Attributes:
        context: What is known of the patient. A fact that was only varied is not in it.
        points: Each has `max_risk`, `feature`, `value`, `status`, `risk`, `does_harm`, and a `plan` or None.
        plan: The plan that was swept.
        warnings: Those of all points.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> rtocl.sweep(plan, model, [0.055, 0.06]).rows()[0]["max_risk"]
        0.055
    """

    plan: Plan
    limit: RiskLimit
    context: Mapping[str, Category | Interval]
    points: tuple[Point, ...]
    warnings: tuple[str, ...]
    commands: tuple[str, ...] = ()

    @property
    def harm_begins(self) -> float | None:
        """In a sweep of the limit, the one below which plans do harm. None if no point does."""
        harmful = [point.plan for point in self.points if point.plan and point.does_harm and not point.feature]
        if not harmful:
            return None
        loosest = max(plan.risks[-1].risk for plan in harmful)
        harmless = [each.max_risk for each in self.points if each.plan and not each.does_harm and each.risk > loosest]
        found = [value for plan in harmful if (value := plan.risks[-1].without_harm) is not None]
        return min([*harmless, *found], default=self.points[0].baseline_risk)

    def rows(self) -> list[dict[str, Any]]:
        """The content of sweep.csv."""
        return outputs().sweep_rows(self)

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_sweep(self)

    @staticmethod
    def _folder() -> "Folder[Sweep]":
        return outputs().sweep


def sweep_plan(
    plan: Plan,
    limit: RiskLimit,
    max_risks: Sequence[float] | None,
    vary: Mapping[str, Sequence[Any] | None] | None,
    context: Mapping[str, Any],
    no_harm: bool = False,
) -> Sweep:
    """Over `max_risks` if given, and if they are empty from the lowest risk to the baseline's.

    Otherwise over each fact of `vary` in turn, by default the three that matter most.
    """
    adapter = Adapter(plan, [limit], "native")
    avoider = HarmAvoider(adapter, is_strict=no_harm)
    # A fact that is varied needs no value of its own, unless another is varied too.
    stand_ins = {name: values[0] for name, values in vary.items() if values} if vary and len(vary) == 1 else {}
    known = {key for result in plan.risks for key in result.applied.context} | {GTV_CC.name}
    conditions, warnings = avoider.conditions(
        [limit], {k: v for k, v in stand_ins.items() if k not in known} | dict(context)
    )
    applied = conditions.applied[-1]
    cases: list[tuple[str, Category, RiskLimit]]
    if max_risks is not None:
        if not max_risks:
            top = usable(applied, conditions.settle(adapter.space.baseline).values[-1])
            steps = np.linspace(applied.request.bound or 0.0, top, _DEFAULT_LIMITS)
            max_risks = [usable(applied, round(float(each), 12)) for each in steps]
        cases = [("", None, replace(limit, max_risk=value)) for value in sorted(set(max_risks), reverse=True)]
    else:
        inputs = adapter.space.inputs(applied.model, adapter.space.baseline)
        cases = [(name, value, limit) for name, values in _varied(applied, inputs, vary).items() for value in values]
    if not 0 < len(cases) <= MOST_POINTS:
        raise InputError(f"A sweep of {len(cases)} points is not usable. Give 1 to {MOST_POINTS}.")

    def run(case: tuple[str, Category, RiskLimit]) -> tuple[Conditions, Outcome | None]:
        name, value, request = case
        own = avoider.conditions([request], {**context, **({name: value} if name else {})})[0]
        return own, None if avoider.stays(own) else adapter.search(own)

    def harmless(search: tuple[Conditions, Outcome | None]) -> Answer | None:
        own, outcome = search
        if outcome is None:
            return None
        # Choosing afterwards lets each point use the plans of all, so a looser limit never has a worse one.
        if (best := Search(adapter.explorer, own).best(outcome.lower_bound)).verdict.met:
            outcome = best
        return avoider.answer(own, outcome, "native") if outcome.verdict.met else Answer(outcome, "native")

    searches = progress.each(run, cases, "Sweeping")
    answers = progress.each(harmless, searches, "Reviewing")
    warnings += deadline.warnings()

    points, coverage = [], plan.evaluator.measure(plan.case.coverage, plan.original_dose)
    for (name, value, _), (own, _), answer in zip(cases, searches, answers, strict=True):
        last, answer = own.applied[-1], answer and avoider.best_known(own, answer)
        max_risk, before = (
            last.request.bound or 0.0,
            last.value(adapter.space.inputs(last.model, adapter.space.baseline)),
        )
        if answer and not (answer.outcome.verdict.met and avoider.allows(answer)):
            nearest = (no_harm and avoider.nearest(own, avoider.harmless(own))) or answer.outcome.verdict
            points.append(Point(name, value, max_risk, None, usable(last, nearest.values[-1]), before, None))
            continue
        adapted = assess(adapter, own, context, answer)
        risk, warnings = adapted.risks[-1].risk, [*warnings, *adapted.warnings]
        price = (coverage - adapted.coverage_gy) / (100 * (before - risk)) if risk < before else None
        points.append(Point(name, value, max_risk, adapted, risk, before, price))
    warnings = [
        *adapter.baseline_warnings,
        *applied.warnings_for(plan.evaluator, plan.dose, plan.case.protocol),
        *warnings,
    ]
    given = {key: value for key, value in applied.context.items() if key in {*known, *context}}
    points = _with_least_harmless(points[::-1]) if max_risks else points
    return Sweep(plan, limit, given, tuple(points), _distinct(warnings))


def _with_least_harmless(points: Sequence[Point]) -> list[Point]:
    """A point may pass its review at a lower risk than the search without harm has reached."""
    least = min((point.max_risk for point in points if point.plan and not point.does_harm), default=np.inf)

    def told(point: Point) -> Point:
        if point.plan is None or (own := point.plan.risks[-1]).without_harm is None or own.without_harm <= least:
            return point
        risks = (*point.plan.risks[:-1], replace(own, without_harm=least))
        return replace(point, plan=replace(point.plan, risks=risks))

    return list(map(told, points))


def _distinct(warnings: Sequence[str]) -> tuple[str, ...]:
    """The first of the warnings that differ only in their numbers. Digits within a name, as in v20, are no number."""
    first: dict[str, str] = {}
    for warning in warnings:
        first.setdefault(_NUMBER.sub("", warning.rpartition(", at ")[0] or warning), warning)
    return tuple(first.values())


def _varied(
    applied: Applied, inputs: Mapping[str, float], vary: Mapping[str, Sequence[Any] | None] | None
) -> dict[str, list[Category]]:
    kinds = {each.name: each for each in applied.model.context}
    for name in [name for name in vary or () if name not in kinds]:
        raise InputError(
            f"'{name}' is not context of {applied.model.name}{did_you_mean(name, kinds)}, so it cannot be varied."
        )
    if vary:
        return {
            name: list(map(kinds[name].parse, values or _usual(kinds[name], applied))) for name, values in vary.items()
        }

    def swing(name: str) -> float:
        contexts = ({**applied.context, name: value} for value in _usual(kinds[name], applied))
        return float(np.ptp([Applied(applied.request, context).value(inputs) for context in contexts]))

    if not kinds:
        raise InputError(f"{applied.model.name} has no context to vary. Sweep its limit: --max-risk LO:HI:N.")
    swings = {name: swing(name) for name in kinds}
    ranked = sorted(swings, key=swings.__getitem__, reverse=True)[:_DEFAULT_FEATURES]
    return {name: _usual(kinds[name], applied) for name in ranked if swings[name] > 0 or name == ranked[0]}


def _usual(kind: ContextInput, applied: Applied) -> list[Category]:
    """The values to try: every category, or even steps over the training range."""
    if kind.categories or kind.yes_no:
        return [category for category in kind.categories if category is not None] or [0.0, 1.0]
    if kind.name in applied.model.ranges:
        low, high = applied.model.ranges[kind.name]
    elif (own := applied.context[kind.name]) is None:
        raise InputError(f"{kind.name} has no value and no training range. Give one: --vary {kind.name}=LO:HI:N.")
    else:
        ends = np.mean(np.array(own, dtype=float)) * (1 + np.array([-_DEFAULT_SPREAD, _DEFAULT_SPREAD]))
        low, high = np.clip(ends, *(kind.plausible or (-np.inf, np.inf)))
    return list(np.unique(np.linspace(low, high, _DEFAULT_POINTS)).tolist())
