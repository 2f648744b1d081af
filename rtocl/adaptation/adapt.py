"""Adapting a plan to limits on learned models."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats
from rtocl.adaptation.adapter import Adapter
from rtocl.adaptation.assessment import assess
from rtocl.adaptation.decomposition.conditions import Conditions
from rtocl.adaptation.decomposition.explorer import KnownPlan
from rtocl.adaptation.decomposition.search import Outcome
from rtocl.adaptation.harm import Answer, HarmAvoider
from rtocl.adaptation.refusal import harm_refusal, refusal
from rtocl.errors import InputError
from rtocl.planning.plan import Plan
from rtocl.risk.applied import role
from rtocl.risk.requests import Request, wants_lowest

_DEFAULT_SOLVERS = {"decomposition": "native", "mip": "gurobi"}


def adapt_plan(
    plan: Plan,
    requests: Sequence[Request],
    context: Mapping[str, Any],
    solver: str | None,
    method: str,
    robust: bool,
    no_harm: bool = False,
) -> Plan:
    """The best plan that meets the protocol's goals, the limits that `plan` was adapted to, and these."""
    if method not in _DEFAULT_SOLVERS:
        raise InputError(f"There is no method '{method}'. Use {' or '.join(_DEFAULT_SOLVERS)}.")
    started, solver = time.perf_counter(), solver or _DEFAULT_SOLVERS[method]
    plan.case.technique.check(solver, single_model=method == "mip")
    if robust and not plan.case.robust:
        plan = replace(plan, case=replace(plan.case, robust=True))
        plan = replace(plan, robust_goals=plan.workspace.robust_results(plan.variables))
    adapter = Adapter(plan, requests, "native" if method == "mip" else solver)
    avoider, is_lowest = HarmAvoider(adapter, is_strict=no_harm), any(map(wants_lowest, requests))
    conditions, warnings = avoider.conditions(requests, context)
    answer = None
    if avoider.stays(conditions):
        warnings += deadline.warnings() if is_lowest else []
    else:
        if no_harm and is_lowest:
            harmless = avoider.harmless(conditions)
            answer = Answer(harmless, "native") if harmless and harmless.verdict.met else None
        elif not (answer := avoider.from_harmless_start(conditions, is_lowest=is_lowest)):
            plain = _as_one_model(adapter, conditions, solver) if method == "mip" else adapter.search(conditions)
            if not (plain.verdict.met or no_harm):
                raise refusal(adapter, conditions, plain)
            answer = avoider.answer(conditions, plain, solver, is_lowest=is_lowest) if plain.verdict.met else None
        if answer is None or not avoider.allows(answer):
            raise harm_refusal(adapter, avoider, conditions)
        warnings += answer.outcome.found.solution.warnings
    adapted = assess(adapter, conditions, context, answer, warnings)
    lowest = {role(each) for each in requests if wants_lowest(each) and not deadline.has_passed()}
    risks = tuple(replace(each, is_lowest=role(each.request) in lowest) for each in adapted.risks)
    return replace(adapted, risks=risks, seconds={"read": 0.0, "dose": 0.0, "optimise": time.perf_counter() - started})


def _as_one_model(adapter: Adapter, conditions: Conditions, solver: str) -> Outcome:
    """Where the solver finds no plan, the decomposition has the last word."""
    from rtocl.adaptation.monolithic import solve_whole

    adapter.check_replanning()
    weights, bound = solve_whole(conditions, solver)
    if weights is not None:
        return _outcome(adapter, conditions, weights, bound)
    outcome = adapter.search(conditions)
    return outcome if outcome.verdict.met else replace(outcome, lower_bound=max(bound, outcome.lower_bound))


def _outcome(adapter: Adapter, conditions: Conditions, weights: Floats, bound: float) -> Outcome:
    solution, point = adapter.plan.workspace.problem().as_it_is(weights), adapter.space.measure(weights)
    return Outcome(KnownPlan(solution, point), conditions.settle(point), bound)
