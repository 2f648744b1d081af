"""The error for a limit that is out of reach."""

import numpy as np

from rtocl._runtime import deadline
from rtocl.adaptation.adapter import Adapter, usable
from rtocl.adaptation.assessment import model_notes, risk_result
from rtocl.adaptation.decomposition.conditions import Conditions
from rtocl.adaptation.decomposition.search import Outcome
from rtocl.adaptation.harm import HarmAvoider
from rtocl.errors import InfeasibleError
from rtocl.planning.given import given_alone


def refusal(adapter: Adapter, conditions: Conditions, outcome: Outcome, *, no_harm: bool = False) -> InfeasibleError:
    """Why no plan meets the requests, and how near one comes."""
    plan, space = adapter.plan, adapter.space
    verdict, found, proven = outcome.verdict, outcome.found, bool(np.isinf(outcome.lower_bound))
    if deadline.has_passed() and not proven:
        return deadline.ran_out("any plan met the limits")
    worst = int(np.argmax(verdict.excess))
    applied, binding = conditions.applied[worst], found.solution.binding
    request, model, value = applied.request, applied.model, usable(applied, verdict.values[worst])
    lines = []
    if verdict.excess[worst] > 0:
        noun, side, best = ("risk", "most", "lowest") if request.sign > 0 else ("benefit", "least", "highest")
        together = " together with the other limits" if len(conditions.applied) > 1 else ""
        together += " under set-up and range errors" if plan.case.robust else ""
        together += f" with a margin of {request.margin:g}" if request.margin else ""
        together += " without harm" if no_harm else ""
        trusted = " within the trust region" if conditions.trust else ""
        reached = dict(zip(space.features[::-1], found.point[::-1], strict=True))  # those without error stay
        features = ", ".join(f"{f} {reached[f]:.2f} {f.metric.unit}" for f in dict.fromkeys(space.features))
        if (alone := given_alone(plan.workspace)) and request.sign > 0:
            risk = applied.value(applied.inputs(plan.evaluator, alone))
            if risk > (request.bound or 0):
                lines.append(f"The dose already given alone breaks the limit, with a risk of {model.show(risk)}.")
        lines += [
            f"No plan has a {noun} of at {side} {request.bound:g} by {model.name}{together}{trusted}.",
            f"For this patient: {risk_result(space, applied, found.point).constraint}.",
            f"The {best} reachable {noun} found is {model.show(value)}, at {features}.",
        ]
        if any(each.request is request for each in plan.risks):
            lines.append("That limit is one which the plan was adapted to before. To change it, give its model again.")
    if not verdict.trusted:
        lines.append("No plan found lies within the trust region without more dose to an organ.")
    lines += [f"Goals that bind: {'; '.join(binding)}."] if binding else []
    lines += [
        *model_notes(conditions),
        *applied.warnings_for(plan.evaluator, found.solution.dose, plan.case.protocol),
    ]
    remedy = "give a larger --tolerance" if plan.clinical else "plan again with looser goals or other beams"
    remedy += " or another --delivery" if plan.case.is_anchored else ""
    remedy = "leave out --no-harm to see the price" if no_harm else remedy
    lines += [
        "That this is out of reach is proven." if proven else "The search gave up; infeasibility is not proven.",
        f"Loosen the limit, give --max-risk lowest, or {remedy}.",
    ]
    return InfeasibleError(
        "\n".join(lines), proven=proven, goals=binding, lowest_risk=value if verdict.excess[worst] > 0 else None
    )


def harm_refusal(adapter: Adapter, avoider: HarmAvoider, conditions: Conditions) -> InfeasibleError:
    """The same where no harm is allowed."""
    harmless = avoider.harmless(conditions)
    if deadline.has_passed():
        return deadline.ran_out("any plan met the limits without harm")
    if harmless and not harmless.verdict.met and avoider.nearest(conditions, harmless) is harmless.verdict:
        return refusal(adapter, conditions, harmless, no_harm=True)
    worse = avoider.worse(avoider.start.dose)
    listed = "; ".join(f"{check.feature} from {check.before:.1f} to {value:.1f} Gy" for check, value in worse.items())
    lines = [
        "No plan was found that meets the limits without harm.",
        f"Even without a limit, the nearest plan takes {listed}."
        if worse
        else "No harmless plan with these beams has a lower risk than the clinical dose.",
        "Leave out --no-harm to see the price, or plan on a finer --grid or with other beams.",
    ]
    lowest = next(iter(avoider.without_harm(conditions, harmless).values()), None)
    return InfeasibleError("\n".join(lines), goals=tuple(str(check.goal) for check in worse), lowest_risk=lowest)
