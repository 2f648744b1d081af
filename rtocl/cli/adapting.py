"""The commands that adapt plans."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rtocl
from rtocl._runtime.quantities import excerpt, read_number, read_whole_number
from rtocl.cli.baselines import FromDicom, with_dicom_options
from rtocl.cli.options import (
    Context,
    Delivered,
    Facts,
    Force,
    Label,
    MaxRisks,
    Models,
    NoHarm,
    Out,
    Robust,
    TimeLimit,
    check_out,
    labelled,
    number_or_word,
    paired,
    read_facts,
)
from rtocl.cli.results import say_written, show, show_and_save
from rtocl.cli.terminal import warn, working
from rtocl.errors import InputError

Subject = Annotated[Path, Argument(metavar="PLAN|DICOM", help="A plan, or a folder with a CT, structures and a dose.")]
Alpha = Annotated[
    float | None,
    Option(metavar="SHARE", help="The share of an ensemble, a forest or an interval that may break a limit."),
]
Trust = Annotated[bool, Option("--trust-region", help="Stay within the training data of the models that hold it.")]


@with_dicom_options
def adapt(
    plan: Subject,
    source: FromDicom,
    out: Out,
    model: Models = None,
    max_risk: MaxRisks = None,
    no_harm: NoHarm = False,
    delivered: Delivered = None,
    benefit: Annotated[list[str] | None, Option(metavar="FILE", help="A model of a good outcome.")] = None,
    min_benefit: Annotated[list[float] | None, Option(metavar="P", help="Its least probability.")] = None,
    term: Annotated[list[str] | None, Option(metavar="NAME|FILE", help="A model to add to the objective.")] = None,
    weight: Annotated[list[float] | None, Option(metavar="W", help="Its weight; negative for a benefit.")] = None,
    set_: Facts = None,
    context: Context = None,
    alpha: Alpha = None,
    trust_region: Trust = False,
    margin: Annotated[
        float, Option(metavar="GY|%", help="The limits hold even if each dose feature is off by this much.")
    ] = 0.0,
    robust: Robust = False,
    method: Annotated[
        str, Option(metavar="NAME", help="decomposition, or mip for one mixed-integer model.")
    ] = "decomposition",
    solver: Annotated[str | None, Option(metavar="NAME", help="As for plan; for mip, gurobi or scip.")] = None,
    time_limit: TimeLimit = None,
    label: Label = None,
    force: Force = False,
) -> None:
    """Adapt a plan, or a clinic's own dose, so that a model's predicted risk stays within a limit.

    Example: rtocl adapt plans/lung --model rp2-maragno-2024 --max-risk 0.5 --set fev1=2.1 --out plans/lung-adapted
    """
    with working():
        check_out(rtocl.Plan, out, force=force)
        limits = [(rtocl.RiskLimit, *pair) for pair in paired(model, max_risk, "--model", "--max-risk")]
        benefits = [(rtocl.BenefitLimit, *pair) for pair in paired(benefit, min_benefit, "--benefit", "--min-benefit")]
        models = [each for _, each, _ in (*limits, *benefits)]
        # An option goes to the models that can take it. If none can, it goes to all, which then say why not.
        voting = [each for each in models if len(each.voters) > 1] or models
        trusting = [each for each in models if each.trust_points] or models
        requests: list[Any] = [
            kind(
                each,
                bound,
                alpha=alpha if each in voting else None,
                trust_region=trust_region and each in trusting,
                margin=margin,
            )
            for kind, each, bound in (*limits, *benefits)
        ]
        requests += [rtocl.RiskTerm(*pair) for pair in paired(term, weight, "--term", "--weight")]
        facts = read_facts(context, set_)
        result = rtocl.adapt(
            labelled(source.open(plan), label),
            requests,
            context=facts,
            robust=robust,
            solver=solver,
            method=method,
            time_limit_s=time_limit,
            accept=source.accept or (),
            no_harm=no_harm,
            delivered=delivered,
            **source.earlier(plan),
        )
    show_and_save(result, out, force=force)


@with_dicom_options
def sweep(
    plan: Subject,
    source: FromDicom,
    model: Annotated[list[str], Option(metavar="NAME|FILE", help="A risk model; see rtocl models.")],
    out: Out,
    max_risk: Annotated[
        list[str] | None,
        Option(metavar="LO:HI:N|P", help="N limits, by default from the lowest; or one, to vary the context under."),
    ] = None,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY[=LO:HI:N]", help="A fact to vary; by default the three that matter most.")
    ] = None,
    no_harm: NoHarm = False,
    delivered: Delivered = None,
    set_: Facts = None,
    context: Context = None,
    alpha: Alpha = None,
    trust_region: Trust = False,
    time_limit: TimeLimit = None,
    label: Label = None,
    force: Force = False,
) -> None:
    """Show how the adapted plan follows the risk limit, or a fact about the patient.

    Example: rtocl sweep plans/lung --model rp-quantec-2010 --max-risk 0.045:0.062:12 --out plans/by-limit
    """
    with working():
        if len(model) > 1 or len(max_risk or ()) > 1:
            raise InputError("A sweep takes one --model and --max-risk. Adapt the plan to the other limits first.")
        check_out(rtocl.Sweep, out, force=force)
        limits = None
        if max_risk:
            limits = (
                _steps(max_risk[0], "--max-risk", "fraction") if ":" in max_risk[0] else number_or_word(max_risk[0])
            )
        varied = {
            key.strip(): _steps(steps, "--vary") if steps else None
            for key, _, steps in (v.partition("=") for v in vary or ())
        }
        swept, facts = rtocl.load_model(model[0]), read_facts(context, set_)
        result = rtocl.sweep(
            labelled(source.open(plan), label),
            swept,
            limits,
            vary=varied,
            context=facts,
            alpha=alpha,
            trust_region=trust_region,
            time_limit_s=time_limit,
            accept=source.accept or (),
            no_harm=no_harm,
            delivered=delivered,
            **source.earlier(plan),
        )
        result.save(out, force=force)
    show(result)
    warn(result.warnings)
    say_written(out)


def _steps(text: str, option: str, unit: str = "") -> list[float]:
    """N even steps from LO to HI, or one number."""
    from rtocl.adaptation.sweep import MOST_POINTS

    parts = text.split(":")
    if len(parts) == 1:
        return [read_number(text, option, unit)]
    if len(parts) == 3:
        low, high = (read_number(each, f"A bound of {option}", unit) for each in parts[:2])
        count = read_whole_number(parts[2], f"The number of steps of {option}")
        if math.isfinite(high - low) and low < high and 2 <= count <= MOST_POINTS:
            return [round(low + (high - low) * i / (count - 1), 12) for i in range(count)]
    raise InputError(
        f"{option} {excerpt(text)} is not understood. Write LO:HI:N, with LO below HI and N from 2 to {MOST_POINTS}."
    )
