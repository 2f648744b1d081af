"""From the result of a search to a plan, with what the models say of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.adaptation.adapter import Adapter
from rtocl.adaptation.decomposition.conditions import Condition, Conditions
from rtocl.adaptation.decomposition.space import FeatureSpace
from rtocl.adaptation.harm import Answer
from rtocl.adaptation.headroom import ScaledDose
from rtocl.adaptation.words import in_words
from rtocl.optimisation.solution import relative_gap
from rtocl.planning.given import uneven_rest
from rtocl.planning.plan import Plan
from rtocl.planning.solving import without_limits
from rtocl.risk.applied import Applied
from rtocl.risk.result import RiskResult


def assess(
    adapter: Adapter,
    conditions: Conditions,
    context: Mapping[str, Any],
    answer: Answer | None,
    warnings: Sequence[str] = (),
) -> Plan:
    """The plan of an answer or, without one, the plan as it is."""
    given, space = adapter.plan, adapter.space
    workspace, baseline = given.workspace, given.original
    x = answer.outcome.found.solution.weights if answer else None
    if x is not None and baseline.replan is None:
        baseline = replace(baseline, replan=without_limits(workspace, baseline, workspace.problem()).weights)
    is_replanned = given.clinical and not given.case.is_anchored
    if x is not None and is_replanned and baseline.replan is not None:
        value = workspace.problem().core.value
        if value(x) < value(baseline.replan):  # then it is the better plan without a limit too
            baseline = replace(baseline, replan=x)
    point = space.measure(given.variables if x is None else x)
    risks = tuple(risk_result(space, each, point) for each in conditions.applied)
    if is_replanned and baseline.replan is not None:
        replanned = space.measure(baseline.replan)
        risks = tuple(replace(r, replanned=r.applied.nominal.value(space.inputs(r.model, replanned))) for r in risks)
    if answer:
        risks = tuple(replace(each, without_harm=answer.without_harm.get(each.applied)) for each in risks)
    plan = replace(
        given, risks=risks, baseline=baseline, is_adapted=True, unchanged=x is None, facts=adapter.facts(context)
    )
    if answer and x is not None:
        charge = answer.outcome.found.solution.charge
        objective = workspace.problem().core.value(x) + charge + conditions.judge(point).cost
        plan = replace(
            plan,
            variables=x,
            objective=objective,
            gap=relative_gap(objective, answer.outcome.lower_bound),
            solver=answer.solver,
            robust_goals=workspace.robust_results(x),
            ideal_metrics=None,
        )
    every = [
        *adapter.baseline_warnings,
        *warnings,
        *(() if x is None else adapter.check_replanning()),
        *(
            text
            for each in conditions.applied
            for text in each.warnings_for(plan.evaluator, plan.dose, plan.case.protocol)
        ),
        *model_notes(conditions),
        *uneven_rest(plan),
        *_raised_again(given, plan),
    ]
    risks = tuple(_with_certainty(each, plan) for each in risks)
    return replace(plan, risks=risks, baseline_warnings=adapter.baseline_warnings, warnings=tuple(dict.fromkeys(every)))


def _raised_again(given: Plan, plan: Plan) -> list[str]:
    """The gain is against the baseline. But the patient is being treated with the plan that was given."""
    texts = []
    for result in plan.risks if given.is_adapted and plan.case.delivered else ():
        running = result.applied.nominal.value(result.applied.inputs(given.evaluator, given.dose))
        if result.request.sign * (result.risk - running) > 1e-4:
            texts.append(f"By {result.model.name}, the plan that is running is better: {result.model.show(running)}.")
    return texts


def _with_certainty(result: RiskResult, plan: Plan) -> RiskResult:
    applied, scaled = result.applied, ScaledDose(result.applied, plan.evaluator, plan.dose)
    before, after = (applied.inputs(plan.evaluator, dose) for dose in (plan.original_dose, plan.dose))
    return replace(
        result,
        risk_interval=applied.risk_interval(after),
        gain_interval=applied.gain_interval(before, after),
        headroom_percent=scaled.headroom_percent(),
        at_a_step=scaled.at_a_step(),
    )


def risk_result(space: FeatureSpace, applied: Applied, point: Floats) -> RiskResult:
    request, nominal = applied.request, applied.nominal
    values = [applied.value(space.inputs(applied.model, point, error)) for error in range(len(space.matrices))]
    error = int(np.argmax(request.sign * np.array(values)))
    before, after = (nominal.value(space.inputs(applied.model, each)) for each in (space.baseline, point))
    scenario = nominal.worst_scenario(space.inputs(applied.model, point, error))
    words = in_words(Condition(nominal, scenario, False, nominal.pruned(scenario), error), space, point)
    words += f", even if each feature is off by {request.margin:g}" if request.margin else ""
    return RiskResult(applied, before, after, words, values[error] if len(values) > 1 or request.margin else None)


def model_notes(conditions: Conditions) -> list[str]:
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
