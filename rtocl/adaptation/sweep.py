"""How the adapted plan follows the risk limit, or a fact about the patient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtocl import _progress
from rtocl.adaptation.adapt import Adapter
from rtocl.adaptation.applied import Applied
from rtocl.adaptation.assessed import AssessedPlan
from rtocl.adaptation.conditions import Conditions
from rtocl.adaptation.requests import RiskLimit
from rtocl.adaptation.search import Search
from rtocl.errors import InputError, did_you_mean
from rtocl.ocl._types import Category
from rtocl.risk.context import ContextInput, Interval
from rtocl.risk.published import GTV_CC

MOST_POINTS = 1000
_DEFAULT_FEATURES = 3
_DEFAULT_POINTS = 7
# Without a training range, a number is varied by this share of itself either way.
_DEFAULT_SPREAD = 0.3


@dataclass(frozen=True, eq=False)
class Point:
    """One adaptation.

    Attributes:
        feature: The fact that is varied, and its `value`; empty in a sweep of the limit.
        plan: None if the limit is out of reach. `risk` is then the lowest that was found.
        baseline_risk: The risk of the baseline plan in this point's context.
        price: The Gy of PTV D98 lost for each percentage point of risk gained, against the baseline.
    """

    feature: str
    value: Category
    max_risk: float
    plan: AssessedPlan | None
    risk: float
    baseline_risk: float
    price: float | None

    @property
    def status(self) -> str:
        return "infeasible" if self.plan is None else self.plan.status


@dataclass(frozen=True, eq=False)
class Sweep:
    """The points of a sweep, and the plan that was swept.

    Attributes:
        context: What is known of the patient. A fact that was only varied is not in it.
    """

    plan: AssessedPlan
    limit: RiskLimit
    context: Mapping[str, Category | Interval]
    points: tuple[Point, ...]
    warnings: tuple[str, ...]
    commands: tuple[str, ...] = ()


def sweep(
    plan: AssessedPlan,
    limit: RiskLimit,
    max_risks: Sequence[float] | None,
    vary: Mapping[str, Sequence[Any] | None] | None,
    context: Mapping[str, Any],
) -> Sweep:
    """Over `max_risks` if given; else over each fact of `vary` in turn, by default the three that matter most."""
    adapter = Adapter(plan, [limit], "native")
    # A fact that is varied needs no value of its own, unless another is varied too.
    stand_ins = {name: values[0] for name, values in vary.items() if values} if vary and len(vary) == 1 else {}
    known = {key for result in plan.risks for key in result.applied.context} | {GTV_CC.name}
    conditions, warnings = adapter.conditions(
        [limit], {k: v for k, v in stand_ins.items() if k not in known} | dict(context)
    )
    applied = conditions.applied[-1]
    cases: list[tuple[str, Category, RiskLimit]]
    if max_risks is not None:
        cases = [("", None, replace(limit, max_risk=value)) for value in sorted(set(max_risks), reverse=True)]
    else:
        inputs = adapter.space.inputs(applied.model, adapter.space.baseline)
        cases = [(name, value, limit) for name, values in _varied(applied, inputs, vary).items() for value in values]
    if not 0 < len(cases) <= MOST_POINTS:
        raise InputError(f"A sweep of {len(cases)} points is not usable. Give 1 to {MOST_POINTS}.")

    def run(case: tuple[str, Category, RiskLimit]) -> tuple[Conditions, Search | None, float]:
        name, value, request = case
        own = adapter.conditions([request], {**context, **({name: value} if name else {})})[0]
        search = None if adapter.stays(own) else Search(adapter.explorer, own)
        return own, search, search.run().lower_bound if search else 0.0

    searches = _progress.each(run, cases, "Sweeping")

    points, coverage = [], plan.case.evaluator.dvh("PTV", plan.original_dose).dose_at(0.98)
    for (name, value, request), (own, search, bound) in zip(cases, searches, strict=True):
        # Choosing afterwards lets each point use the plans of all, so a looser limit never has a worse one.
        outcome = search.best(bound) if search else None
        before = own.applied[-1].value(adapter.space.inputs(applied.model, adapter.space.baseline))
        if outcome and not outcome.verdict.met:
            points.append(Point(name, value, request.max_risk, None, outcome.verdict.values[-1], before, None))
            continue
        adapted = adapter.assess(own, outcome.found.solution.weights if outcome else None, bound, ())
        risk, warnings = adapted.risks[-1].risk, [*warnings, *adapted.warnings]
        price = (coverage - adapted.metric("PTV", "D98")) / (100 * (before - risk)) if risk < before else None
        points.append(Point(name, value, request.max_risk, adapted, risk, before, price))
    warnings = [*adapter.baseline_warnings, *applied.doubts(plan.case, plan.dose), *warnings]
    given = {key: value for key, value in applied.context.items() if key in {*known, *context}}
    return Sweep(plan, limit, given, tuple(points[::-1] if max_risks else points), _distinct(warnings))


def _distinct(warnings: Sequence[str]) -> tuple[str, ...]:
    """The first of the warnings that differ only in their numbers."""
    first: dict[str, str] = {}
    for warning in warnings:
        first.setdefault("".join(c for c in warning.rpartition(", at ")[0] or warning if not c.isdigit()), warning)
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
