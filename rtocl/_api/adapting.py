"""Adapting and sweeping, from a plan or from a clinic's own dose."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from rtocl._api.given import GivenOptions
from rtocl._runtime.arguments import AnyPath, as_list
from rtocl._runtime.flags import flags
from rtocl.adaptation.adapt import adapt_plan
from rtocl.adaptation.sweep import Point, Sweep, sweep_plan
from rtocl.errors import InputError
from rtocl.evaluation.treatment import Treatment
from rtocl.patient.acceptance import accepted_checks
from rtocl.planning import commands
from rtocl.planning.plan import Plan
from rtocl.risk.model import RiskModel
from rtocl.risk.requests import LOWEST, Request, RiskLimit


def _as_plan(subject: Plan | Treatment, accept: Sequence[str]) -> Plan:
    if isinstance(subject, Treatment):
        from rtocl._api.plans import plan  # adapting a plan needs none of the DICOM readers

        subject = plan(subject)
    patient = subject.case.patient
    if (checks := accepted_checks(accept)) <= patient.accepted:
        return subject
    return replace(subject, case=replace(subject.case, patient=replace(patient, accepted=patient.accepted | checks)))


def adapt(
    plan: Plan | Treatment,
    limits: Request | Sequence[Request],
    *,
    context: Mapping[str, Any] | None = None,
    robust: bool = False,
    solver: str | None = None,
    method: str = "decomposition",
    time_limit_s: float | None = None,
    accept: Sequence[str] = (),
    no_harm: bool = False,
    delivered: int | None = None,
    prior: AnyPath | Sequence[AnyPath] | None = None,
    prior_fractions: int | None = None,
    prior_scale: float | None = None,
) -> Plan:
    """The best plan that also keeps each model's risk within its limit. A plan that does so already is unchanged.

    The plan is reviewed against its baseline. It makes a dose worse only where the limits need that.
    An adapted plan keeps its earlier limits and context, except those that are given again.

    Args:
        plan: A plan, from `plan`, `adapt` or `load_plan`. Or a `Treatment`, whose dose is then the baseline; to give
            options for that, pass it through `plan` first.
        limits: One or more of `RiskLimit`, `BenefitLimit` and `RiskTerm`.
        context: What the models need to know of the patient. `gtv_cc` comes from the contours. A pair (low, high) is an
            uncertain number, for all of whose values the limits must hold.
        robust: Also keeps the protocol's robust goals, and any risk limit, under set-up and range errors. A robust plan
            stays robust without it.
        solver: "native", "clarabel" or "gurobi". By default "native", or "gurobi" for the method "mip".
        method: "decomposition", or "mip" for one mixed-integer model of mean doses, with "gurobi" or "scip".
        time_limit_s: Ends the search after so many seconds, with the best verified plan found by then.
        accept: Checks of a clinical dose that are to warn and not to stop, such as "grid". An error names its check.
        no_harm: Makes the checks of the review hard goals. The "lowest" risk is then the lowest without harm.
        delivered: The number of fractions that are given. Only the others change; goals and risks are of them all.
        prior: The RT Dose of an earlier course, or a folder with it; or a list of those. Organs count it, and targets
            do not. It is in the CT's frame of reference, or has a rigid DICOM registration beside it.
        prior_fractions: That course's number of fractions, in place of its plan's.
        prior_scale: A factor on its dose, such as 1.1 for a physical dose of protons.

    Returns:
        The adapted `Plan`. Its `risks` have the risk before and after, and its `review` the price.

    Raises:
        InfeasibleError: If a limit is out of reach. It gives the lowest risk reached.
        InputError: If context is missing or implausible.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> rtocl.adapt(plan, rtocl.RiskLimit(model, 0.055)).risks[0].risk <= 0.055
        True
    """
    given = GivenOptions(prior, prior_fractions, prior_scale, delivered)
    requests, facts, plan = as_list(limits), context or {}, given.applied(_as_plan(plan, accept))
    with plan.workspace.searching(time_limit_s):
        adapted = adapt_plan(plan, requests, facts, solver, method, robust, no_harm)
    options = flags(robust=bool(robust), solver=solver, method=None if method == "decomposition" else method)
    options += [*flags(accept=sorted(accepted_checks(accept)), no_harm=bool(no_harm)), *given.flags()]
    used = commands.used_facts(facts, (result.model for result in adapted.risks))
    return replace(adapted, commands=commands.adapt_commands(plan.commands, requests, used, options))


def sweep(
    plan: Plan | Treatment,
    model: RiskModel,
    max_risk: float | Literal["lowest"] | Sequence[float] | None = None,
    *,
    vary: Mapping[str, Sequence[Any] | None] | None = None,
    context: Mapping[str, Any] | None = None,
    alpha: float | None = None,
    trust_region: bool = False,
    time_limit_s: float | None = None,
    accept: Sequence[str] = (),
    no_harm: bool = False,
    delivered: int | None = None,
    prior: AnyPath | Sequence[AnyPath] | None = None,
    prior_fractions: int | None = None,
    prior_scale: float | None = None,
) -> Sweep:
    """Adapt a plan under each of several limits or, under one limit, for other values of the patient's context.

    Args:
        plan: A plan, from `plan`, `adapt` or `load_plan`. Or a `Treatment`, whose dose is then the baseline; to give
            options for that, pass it through `plan` first.
        model: A risk model, from `load_model`, `train` or `RiskModel.from_sklearn`.
        max_risk: Several limits to sweep; or one, under which the context is varied. Each is a probability. By
            default, nine limits from the lowest reachable risk to the baseline's.
        vary: The values to try for each fact, one fact at a time; None for its training range or its categories. By
            default, the three facts that move the risk most.
        context: Facts about the patient by name, in the units that the model states.
        alpha: The share of an ensemble's members, or a forest's trees, that may break the limit. Without it, the limit
            is on their mean.
        trust_region: Keeps the plan within the convex hull of the model's training data.
        time_limit_s: Ends the searches after so many seconds in all. Each point then has the best plan found by then.
        accept: Checks of a clinical dose that are to warn and not to stop, such as "grid". An error names its check.
        no_harm: Makes the checks of the review hard goals. The "lowest" risk is then the lowest without harm.
        delivered: The number of fractions that are given. Only the others change; goals and risks are of them all.
        prior: The RT Dose of an earlier course, or a folder with it; or a list of those. Organs count it, and targets
            do not. It is in the CT's frame of reference, or has a rigid DICOM registration beside it.
        prior_fractions: That course's number of fractions, in place of its plan's.
        prior_scale: A factor on its dose, such as 1.1 for a physical dose of protons.

    Returns:
        The `Sweep`. A limit that is out of reach gives a point without a plan, and no error.

    Raises:
        InputError: If context is missing, or both the limit and the context are to vary.

    Example:
        >>> plan = rtocl.load_plan("plans/lung")
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> [point.max_risk for point in rtocl.sweep(plan, model, [0.055, 0.06]).points]
        [0.055, 0.06]
    """
    several = max_risk is None or np.ndim(max_risk) > 0
    limits = [] if max_risk is None or isinstance(max_risk, str) else np.ravel(np.array(max_risk, float)).tolist()
    if several and (vary or (max_risk is not None and not limits)):
        raise InputError("Sweep either several limits, or the context under one limit.")
    first: Any = limits[0] if limits else max_risk or LOWEST
    limit = RiskLimit(model, first, alpha=alpha, trust_region=trust_region)
    lists = {name: None if values is None else list(values) for name, values in vary.items()} if vary else None
    given = GivenOptions(prior, prior_fractions, prior_scale, delivered)
    swept, plan = limits if several else None, given.applied(_as_plan(plan, accept))
    with plan.workspace.searching(time_limit_s):
        result = sweep_plan(plan, limit, swept, lists, context or {}, no_harm)
    options = [*flags(accept=sorted(accepted_checks(accept)), no_harm=bool(no_harm)), *given.flags()]
    facts = commands.used_facts(context or {}, [model, *(each.model for each in plan.risks)])

    def repeatable(point: Point) -> Point:
        own = facts | ({point.feature: point.value} if point.feature else {})
        steps = commands.adapt_commands(plan.commands, [replace(limit, max_risk=point.max_risk)], own, options)
        return replace(point, plan=point.plan and replace(point.plan, commands=steps))

    whole = commands.sweep_commands(plan.commands, limit, swept, lists or {}, facts, options)
    return replace(result, points=tuple(map(repeatable, result.points)), commands=whole)
