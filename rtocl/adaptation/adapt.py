"""Adapting a plan to limits on learned models."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rtocl._runtime import deadline
from rtocl.adaptation.adapter import Adapter
from rtocl.adaptation.assessment import assess
from rtocl.adaptation.refusal import refusal
from rtocl.errors import InputError
from rtocl.planning.plan import Plan
from rtocl.risk.requests import Request, wants_lowest

_DEFAULT_SOLVERS = {"decomposition": "native", "mip": "gurobi"}


def adapt_plan(
    plan: Plan,
    requests: Sequence[Request],
    context: Mapping[str, Any],
    solver: str | None,
    method: str,
    robust: bool,
) -> Plan:
    """The best plan that meets the protocol's goals, the limits that `plan` was adapted to, and these."""
    if method not in _DEFAULT_SOLVERS:
        raise InputError(f"There is no method '{method}'. Use {' or '.join(_DEFAULT_SOLVERS)}.")
    started, solver = time.perf_counter(), solver or _DEFAULT_SOLVERS[method]
    plan.case.technique.check(solver, single_model=method == "mip")
    if robust and not plan.case.robust:
        plan = replace(plan, case=replace(plan.case, robust=True))
        plan = replace(plan, robust_goals=plan.workspace.robust_results(plan.variables))
    adapter, native = Adapter(plan, requests, solver), Adapter(plan, requests, "native")
    conditions, warnings = (native if method == "mip" else adapter).conditions(requests, context)
    charge = 0.0
    if adapter.stays(conditions):
        weights, bound = None, 0.0
        warnings += deadline.warnings() if any(map(wants_lowest, requests)) else []
    elif method == "mip":
        from rtocl.adaptation.monolithic import solve_whole

        adapter.check_replanning()
        weights, bound = solve_whole(conditions, solver)
        if weights is None:
            if not (outcome := native.search(conditions)).verdict.met:
                raise refusal(native, conditions, replace(outcome, lower_bound=max(bound, outcome.lower_bound)))
            weights, bound = outcome.found.solution.weights, outcome.lower_bound
        warnings += deadline.warnings()
    else:
        outcome = adapter.search(conditions)
        if not outcome.verdict.met:
            raise refusal(adapter, conditions, outcome)
        weights, bound = outcome.found.solution.weights, outcome.lower_bound
        warnings, charge = warnings + outcome.found.solution.warnings, outcome.found.solution.charge
    adapted = assess(adapter, conditions, weights, bound, warnings, charge)
    return replace(adapted, seconds={"read": 0.0, "dose": 0.0, "optimise": time.perf_counter() - started})
