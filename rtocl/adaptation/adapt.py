"""Adapting a plan: prune each model for the patient, and re-solve in each region where the limits hold."""

import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from rtocl.adaptation.limit import AssessedPlan, PatientLimit, RiskLimit, RiskResult
from rtocl.adaptation.patient_limits import for_patient
from rtocl.adaptation.regions import Choices, Region, choices
from rtocl.errors import InfeasibleError
from rtocl.planning.limits import MeanLimit
from rtocl.planning.plan import Case
from rtocl.planning.problem import Solution, relative_gap

# Below this share of the prescription, a PTV's D95 is worth a warning.
_COVERAGE = 0.9


def adapt(
    plan: AssessedPlan, limits: Sequence[RiskLimit], context: Mapping[str, Any], solver: str | None = None
) -> AssessedPlan:
    """The best plan that meets the protocol's goals, the limits that `plan` was adapted to, and these."""
    started = time.perf_counter()
    case, solver = plan.case, solver or plan.solver
    applied, warnings = for_patient(plan, limits, context)
    baseline_weights = plan.weights if plan.baseline_weights is None else plan.baseline_weights
    baseline = case.matrix.dose(baseline_weights)
    options = [choices(each, each.inputs(case, baseline)) for each in applied]
    for each, option in zip(applied, options, strict=True):
        warnings += [
            f"The model {each.model.name} offers a lower risk at a higher {feature}. That offer is not taken."
            for feature in option.refused
        ]

    replaced = {result.model.name: result.max_risk for result in plan.risks}
    loosened = any(each.limit.max_risk > replaced.get(each.model.name, 1) for each in applied)
    unchanged = not loosened and all(each.risk(case, plan.dose) <= each.limit.max_risk for each in applied)
    changes: dict[str, Any] = {}
    dose = plan.dose
    if not unchanged:
        solution, bound = _search(plan, applied, options, solver)
        dose, gap = solution.dose, relative_gap(solution.objective, bound)
        changes = {"weights": solution.weights, "objective": solution.objective, "gap": gap, "solver": solver}
    changes |= {
        "risks": tuple(
            RiskResult(each, each.risk(case, baseline), each.risk(case, dose), str(option))
            for each, option in zip(applied, options, strict=True)
        ),
        "baseline_weights": baseline_weights,
        "unchanged": unchanged,
        "seconds": {"read": 0.0, "dose": 0.0, "optimise": time.perf_counter() - started},
    }
    warnings += [doubt for each in applied for doubt in each.model.doubts({**each.context, **each.inputs(case, dose)})]
    coverage = case.evaluator.dvh("PTV", dose).dose_at(0.95)
    if not unchanged and coverage < min(_COVERAGE * case.protocol.prescription_gy, plan.metric("PTV", "D95") - 0.5):
        warnings.append(f"PTV D95 falls to {coverage:.1f} Gy. Add a coverage goal to the protocol to prevent that.")
    changes["warnings"] = tuple(dict.fromkeys([*plan.warnings, *warnings]))
    return type(plan)(**{field.name: getattr(plan, field.name) for field in fields(plan)} | changes)


def _search(
    plan: AssessedPlan, applied: Sequence[PatientLimit], options: Sequence[Choices], solver: str
) -> tuple[Solution, float]:
    """The best solution over all combinations of regions, and a lower bound on the objective over all of them."""
    case = plan.case
    problem = case.problem(solver)
    solutions = [
        problem.solve(_rows(case, sum(regions, ())), plan.weights)
        for regions in itertools.product(*(option.regions or [option.fallback] for option in options))
    ]
    valid = [solution for solution in solutions if not solution.conflict]
    bound = min(solution.lower_bound for solution in solutions)
    possible = all(option.regions for option in options)
    good = [s for s in valid if all(each.risk(case, s.dose) <= each.limit.max_risk for each in applied)]
    if good := [solution for solution in good if solution.granted and possible]:
        return min(good, key=lambda solution: solution.objective), bound

    attempts = [*((solution.dose, solution.binding) for solution in valid), (plan.dose, ())]
    risks = np.array([[each.risk(case, dose) for each in applied] for dose, _ in attempts])
    excess = risks - [each.limit.max_risk for each in applied]
    nearest = int(np.maximum(excess, 0).sum(axis=1).argmin())
    worst = int(excess[nearest].argmax())
    each, lowest = applied[worst], float(risks[nearest, worst])
    dose, binding = attempts[nearest]
    binding = binding or next((solution.binding for solution in valid), ())
    features = ", ".join(
        f"{d.feature} {case.evaluator.measure(d.feature, dose):.2f} {d.feature.metric.unit}"
        for d in each.model.dose.values()
    )
    proven = not possible or bool(np.isinf(bound))
    verdict = "That this is out of reach is proven." if proven else "The search gave up; infeasibility is not proven."
    shown = each.model.show(lowest if lowest in each.model.ceilings else np.ceil(lowest * 1e4 - 1e-9) / 1e4)
    raise InfeasibleError(
        f"No plan has a risk of at most {each.limit.max_risk:g} by {each.model.name}. For this patient: "
        f"{options[worst]}. {verdict}\n"
        f"The lowest reachable risk found is {shown}, at {features}."
        + (f" Goals that bind: {'; '.join(binding)}." if binding else "")
        + "".join(f"\nA lower risk at a higher {feature} is not accepted." for feature in options[worst].refused)
        + "\nRaise --max-risk, or plan again with looser goals or other beams.",
        proven=proven,
        goals=binding,
        lowest_risk=lowest,
    )


def _rows(case: Case, region: Region) -> list[MeanLimit]:
    return [
        MeanLimit(str(half), {f.structure: c for f, c in half.factors.items()}, half.bound, case.matrix, case.evaluator)
        for half in region
    ]
