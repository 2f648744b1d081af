"""Adapting a plan to limits on learned models."""

import decimal
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rtocl._runtime import deadline
from rtocl._runtime.arrays import Floats
from rtocl.adaptation.baseline_checks import check_equal_fractions, check_inputs
from rtocl.adaptation.decomposition.conditions import Condition, Conditions
from rtocl.adaptation.decomposition.explorer import Explorer, Found
from rtocl.adaptation.decomposition.lowest import lowest
from rtocl.adaptation.decomposition.search import Outcome, Search
from rtocl.adaptation.decomposition.space import Space
from rtocl.adaptation.words import in_words
from rtocl.errors import InfeasibleError, InputError
from rtocl.optimisation.problem import check_solver, keeps_machine_limits
from rtocl.optimisation.solution import Solution, relative_gap
from rtocl.planning.plan import Plan
from rtocl.planning.solving import start_for
from rtocl.risk.applied import Applied, apply
from rtocl.risk.requests import Request, RiskTerm, wants_lowest, with_bound
from rtocl.risk.result import RiskResult

_DEFAULT_SOLVERS = {"decomposition": "native", "mip": "gurobi"}
# Below this share of the prescription, a PTV's D95 is worth a warning.
_COVERAGE = 0.9
_AT_THE_LIMIT = 1e-4


class Adapter:
    """Adapts one plan under one set of models, as often as wanted, each time with what the earlier ones found."""

    def __init__(self, plan: Plan, requests: Sequence[Request], solver: str) -> None:
        self.plan, self._solver = plan, solver
        self._earlier = [result.applied for result in plan.risks]
        self._baseline = plan.weights if plan.baseline_weights is None else plan.baseline_weights
        self.baseline_warnings = plan.warnings if plan.baseline_weights is None else plan.baseline_warnings
        self._lowest_found: dict[str, Found] = {}
        self._models = [*(each.model for each in self._earlier), *(request.model for request in requests)]

    @cached_property
    def space(self) -> Space:
        return Space.of(self.plan.case, self._models, self._baseline)

    @cached_property
    def explorer(self) -> Explorer:
        """The case keeps it, so that the next question about this plan starts from what is known."""
        check_solver(self._solver)
        case, key = self.plan.case, (self.space.features, self._baseline.tobytes(), self._solver)
        if (explorer := case.explored.get(key)) is None:
            explorer = Explorer(self.space, self._baseline, case.problem(self._solver), is_gentle=True)
            case.explored.clear()
            case.explored[key] = explorer
        else:
            explorer.forget()
        return explorer

    @cached_property
    def _edge(self) -> Explorer:
        """For the lowest risk. It starts from nothing but the baseline."""
        check_solver(self._solver)
        return Explorer(self.space, self._baseline, self.plan.case.problem(self._solver).restarted())

    @cached_property
    def _input_warnings(self) -> list[str]:
        return check_inputs(self.plan.case, self._models)

    @cached_property
    def _replanning_warnings(self) -> list[str]:
        return check_equal_fractions(self.plan.case, self._models)

    def check_replanning(self) -> list[str]:
        """Before any new plan is sought."""
        return self._replanning_warnings

    def conditions(self, requests: Sequence[Request], context: Mapping[str, Any]) -> tuple[Conditions, list[str]]:
        """A limit that asks for the lowest risk gets that number."""
        applied, warnings = apply(self.plan.case.evaluator, self._earlier, requests, context)
        warnings += self._input_warnings
        if wanted := [each for each in applied if wants_lowest(each.request)]:
            values = self._lowest(Conditions(self.space, applied), wanted).verdict.values
            applied = [
                replace(each, request=with_bound(each.request, usable(each, value))) if each in wanted else each
                for each, value in zip(applied, values, strict=True)
            ]
        return Conditions(self.space, applied), warnings

    def _lowest(self, conditions: Conditions, chosen: Sequence[Applied]) -> Outcome:
        self.check_replanning()
        key = repr([(each.context, None if each in chosen else each.request.bound) for each in conditions.applied])
        if key not in self._lowest_found:
            self._lowest_found[key] = lowest(self._edge, conditions, chosen).found
        found = self._lowest_found[key]
        return Outcome(found, conditions.settle(found.point), 0.0)

    def search(self, conditions: Conditions) -> Outcome:
        """The best plan within the limits. If there is none, the plan of the lowest risk."""
        self.check_replanning()
        for found in self._lowest_found.values() if not self.explorer.is_exact else ():
            if (verdict := conditions.settle(found.point)).met and max(verdict.excess) > -_AT_THE_LIMIT:
                return Outcome(found, verdict, 0.0)  # a slow solver need not find the same plan again
        usual = Search(self.explorer, conditions).run()
        if usual.verdict.met or deadline.has_passed():
            return usual
        nearest, excess = usual, usual.verdict.excess
        if max(excess) > 0:
            worst = conditions.applied[int(np.argmax(excess))]
            nearest = replace(self._lowest(conditions, [worst]), lower_bound=usual.lower_bound)
            is_alone = sum(each.request.bound is not None for each in conditions.applied) == 1
            if np.isinf(usual.lower_bound) or (is_alone and max(nearest.verdict.excess) > 0):
                return nearest
        harder = Search(self.explorer.joined(self._edge), conditions).run()
        if not harder.verdict.met:
            return replace(nearest, lower_bound=harder.lower_bound)
        self.explorer.found.append(harder.found)
        return harder

    def stays(self, conditions: Conditions) -> bool:
        """Whether the plan is the answer as it is: it meets the limits, and none that shaped it has changed."""
        kept = [(each.request, each.context) for each in conditions.applied]
        if any(isinstance(request, RiskTerm) for request, _ in kept):
            return False
        unshaped = np.array_equal(self.plan.weights, self._baseline)
        same = unshaped or all((each.request, each.context) in kept for each in self._earlier)
        robust = all(goal.met for goal in self.plan.robust_goals)
        return same and robust and conditions.settle(self.space.measure(self.plan.weights)).met

    def assess(
        self, conditions: Conditions, weights: Floats | None, lower_bound: float, warnings: Sequence[str]
    ) -> Plan:
        """The plan with these weights, or without any the plan as it is, and what the models say of it."""
        case, space = self.plan.case, self.space
        chosen = self.plan.weights if weights is None else weights
        dose, point, baseline = case.dose(chosen), space.measure(chosen), self._baseline
        if weights is not None and isinstance(start := start_for(case, baseline), Solution):
            baseline = start.weights
        warnings = [*self.baseline_warnings, *warnings, *(() if weights is None else self.check_replanning())]
        risks = tuple(self._result(each, point) for each in conditions.applied)
        warnings += [
            warning for each in conditions.applied for warning in each.warnings_for(case.evaluator, dose, case.protocol)
        ] + _notes(conditions)
        if case.clinical and baseline.any():
            replanned = space.measure(baseline)
            risks = tuple(
                replace(r, replanned=r.applied.nominal.value(space.inputs(r.model, replanned))) for r in risks
            )
        plan = replace(self.plan, risks=risks, baseline_weights=baseline, unchanged=weights is None)
        if weights is not None:
            objective = case.problem("native").core.value(weights) + conditions.judge(point).cost
            gap = relative_gap(objective, lower_bound)
            plan = replace(plan, weights=weights, objective=objective, gap=gap, solver=self._solver)
            plan = replace(plan, robust_goals=case.robust_results(weights), ideal_metrics=None)
        for name in dict.fromkeys([case.coverage.structure, *(own for own in case.protocol.targets if own != "GTV")]):
            coverage, before = (
                case.evaluator.dvh(name, each).dose_at(0.95) for each in (dose, self.plan.original_dose)
            )
            if coverage < min(_COVERAGE * case.protocol.dose_of(name), before - 0.5):
                warnings.append(
                    f"{name} D95 falls to {coverage:.1f} Gy. A coverage goal in the protocol prevents that."
                )
            now, was = (case.evaluator.dvh(name, each).dose_at(0.999) for each in (dose, self.plan.original_dose))
            if case.clinical and now < 0.95 * was:
                warnings.append(f"The coldest 0.1% of {name} falls from {was:.1f} to {now:.1f} Gy. No goal holds it.")
        return replace(plan, baseline_warnings=self.baseline_warnings, warnings=tuple(dict.fromkeys(warnings)))

    def _result(self, applied: Applied, point: Floats) -> RiskResult:
        space, request, nominal = self.space, applied.request, applied.nominal
        values = [applied.value(space.inputs(applied.model, point, error)) for error in range(len(space.matrices))]
        error = int(np.argmax(request.sign * np.array(values)))
        before, after = (nominal.value(space.inputs(applied.model, each)) for each in (space.baseline, point))
        scenario = nominal.worst_scenario(space.inputs(applied.model, point, error))
        words = in_words(Condition(nominal, scenario, False, nominal.pruned(scenario), error), space, point)
        words += f", even if each feature is off by {request.margin:g}" if request.margin else ""
        return RiskResult(applied, before, after, words, values[error] if space.case.robust or request.margin else None)

    def refusal(self, conditions: Conditions, outcome: Outcome) -> InfeasibleError:
        """Why no plan meets the requests, and how near one comes."""
        verdict, found, proven = outcome.verdict, outcome.found, bool(np.isinf(outcome.lower_bound))
        worst = int(np.argmax(verdict.excess))
        applied, binding = conditions.applied[worst], found.solution.binding
        request, model, value = applied.request, applied.model, usable(applied, verdict.values[worst])
        lines = []
        if verdict.excess[worst] > 0:
            noun, side, best = ("risk", "most", "lowest") if request.sign > 0 else ("benefit", "least", "highest")
            together = " together with the other limits" if len(conditions.applied) > 1 else ""
            together += " under set-up and range errors" if self.plan.case.robust else ""
            together += f" with a margin of {request.margin:g}" if request.margin else ""
            trusted = " within the trust region" if conditions.trust else ""
            reached = dict(zip(self.space.features[::-1], found.point[::-1], strict=True))  # those without error stay
            features = ", ".join(f"{f} {reached[f]:.2f} {f.metric.unit}" for f in dict.fromkeys(self.space.features))
            lines += [
                f"No plan has a {noun} of at {side} {request.bound:g} by {model.name}{together}{trusted}.",
                f"For this patient: {self._result(applied, found.point).constraint}.",
                f"The {best} reachable {noun} found is {model.show(value)}, at {features}.",
            ]
        if not verdict.trusted:
            lines.append("No plan found lies within the trust region without more dose to an organ.")
        lines += [f"Goals that bind: {'; '.join(binding)}."] if binding else []
        lines += [
            *_notes(conditions),
            *applied.warnings_for(self.plan.case.evaluator, found.solution.dose, self.plan.case.protocol),
        ]
        if deadline.has_passed() and not proven:
            lines[:1] = ["The time limit ran out before any plan met the limits. Give a longer --time-limit."]
        else:
            lines += [
                "That this is out of reach is proven."
                if proven
                else "The search gave up; infeasibility is not proven.",
                "Loosen the limit, give --max-risk lowest, or "
                + (
                    "give a larger --tolerance."
                    if self.plan.case.clinical
                    else "plan again with looser goals or other beams."
                ),
            ]
        return InfeasibleError(
            "\n".join(lines), proven=proven, goals=binding, lowest_risk=value if verdict.excess[worst] > 0 else None
        )


def usable(applied: Applied, value: float) -> float:
    """A risk in four digits, rounded to the safe side, so that it works as a limit."""
    if value in applied.model.ceilings or not 0 < value < 1:
        return value
    rounding = decimal.ROUND_CEILING if applied.request.sign > 0 else decimal.ROUND_FLOOR
    return float(decimal.Context(prec=4, rounding=rounding).create_decimal(repr(float(value))))


def _notes(conditions: Conditions) -> list[str]:
    return [
        *(
            f"The model {applied.model.name} offers a better outcome at a higher {feature}. That offer is not taken."
            for applied, features in conditions.refused.items()
            for feature in features
        ),
        *(
            f"The patient is unlike any mixture of those that {trust.applied.model.name} was trained on, so its trust "
            "region is of the doses alone."
            for trust in conditions.trust
            if trust.doses_only
        ),
    ]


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
    if method == "mip" and keeps_machine_limits(plan.matrix.engine, plan.case.protocol):
        raise InputError("One mixed-integer model cannot keep a machine's limits. Leave out --method.")
    started = time.perf_counter()
    solver = solver or _DEFAULT_SOLVERS[method]
    if robust and not plan.case.robust:
        case = replace(plan.case, robust=True)
        plan = replace(plan, case=case, robust_goals=case.robust_results(plan.weights))
    adapter, native = Adapter(plan, requests, solver), Adapter(plan, requests, "native")
    conditions, warnings = (native if method == "mip" else adapter).conditions(requests, context)
    if adapter.stays(conditions):
        weights, bound = None, 0.0
        warnings += deadline.warnings() if any(map(wants_lowest, requests)) else []
    elif method == "mip":
        from rtocl.adaptation.monolithic import solve_whole

        adapter.check_replanning()
        weights, bound = solve_whole(conditions, solver)
        if weights is None:
            if not (outcome := native.search(conditions)).verdict.met:
                raise native.refusal(conditions, replace(outcome, lower_bound=max(bound, outcome.lower_bound)))
            weights, bound = outcome.found.solution.weights, outcome.lower_bound
        warnings += deadline.warnings()
    else:
        outcome = adapter.search(conditions)
        if not outcome.verdict.met:
            raise adapter.refusal(conditions, outcome)
        weights, bound = outcome.found.solution.weights, outcome.lower_bound
        warnings += outcome.found.solution.warnings
    adapted = adapter.assess(conditions, weights, bound, warnings)
    return replace(adapted, seconds={"read": 0.0, "dose": 0.0, "optimise": time.perf_counter() - started})
