"""The commands that verify and compare plans."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import rtocl
from rtocl.cli.options import Context, Facts, Figures, Force, Json, PlanFolder, check_out, read_facts
from rtocl.cli.results import show_result
from rtocl.cli.terminal import say, table, tell, working
from rtocl.errors import InputError

if TYPE_CHECKING:
    from rtocl.adaptation.verification import RiskCheck
    from rtocl.planning.case import GoalResult


def verify(
    plan: PlanFolder,
    out: Figures = None,
    monte_carlo: Annotated[bool, Option(help="Recompute a proton dose with MCsquare, if it is installed.")] = True,
    primaries: Annotated[int, Option(metavar="N", help="The protons to simulate.")] = 5_000_000,
    setup: Annotated[float | None, Option(metavar="MM", help="The set-up error; by default the protocol's.")] = None,
    range_: Annotated[float | None, Option("--range", metavar="PERCENT", help="The range error; likewise.")] = None,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Check a plan by Monte Carlo, and under set-up and range errors.

    Example: rtocl verify plans/lung --out plans/lung-verified
    """
    with working():
        check_out("verification", out, force=force)
        result = rtocl.verify(
            rtocl.load_plan(plan), monte_carlo=monte_carlo, primaries=primaries, setup_mm=setup, range_percent=range_
        )
        if out:
            result.save(out, force=force)
    show_result(result, _show_verification, out, as_json=as_json)


def _show_verification(result: "rtocl.Verification") -> None:
    from rtocl.report.tables import headlines, labelled

    plan, robustness = result.plan, result.robustness
    if recomputed := result.monte_carlo:
        say(
            f"Monte Carlo, {recomputed.primaries:,} protons: gamma 3%/3 mm passes at "
            f"{recomputed.gamma.pass_percent:.1f}%.\n"
        )
        values = [(n, m, plan.metrics[n][m], recomputed.metrics[n][m]) for n, m in headlines(plan, ("PTV", "Dmean"))]
        rows = [(n, labelled(m), f"{old:.2f}", f"{new:.2f}", f"{new - old:+.2f}") for n, m, old, new in values]
        table(("Structure", "Metric", "Planned", "Monte Carlo", "Change"), rows, text_columns=2)
        say()
        _show_checks("By Monte Carlo", recomputed.goals, recomputed.risks)
        say()
    _show_checks(f"Worst of {len(robustness.scenarios) - 1} error scenarios", robustness.goals, robustness.risks)


def _show_checks(title: str, goals: Sequence["GoalResult"], risks: Sequence["RiskCheck"]) -> None:
    named = [(goal.goal, f"{goal.value:.2f}", goal.met, goal.scenario) for goal in goals]
    named += [
        (f"{each.model}, planned {each.planned:.4g}, limit {each.limit}", f"{each.value:.4g}", each.met, each.scenario)
        for each in risks
    ]
    rows = [(name, value, "met" if met else "NOT MET", scenario) for name, value, met, scenario in named]
    table((title, "Value", "", "Scenario" * any(row[3] for row in rows)), rows)


def compare(
    plans: Annotated[list[Path], Argument(metavar="PLAN PLAN...", help="Plans of one patient; the first is the base.")],
    model: Annotated[
        list[str] | None, Option(metavar="NAME|FILE", help="A risk model; by default those that were adapted to.")
    ] = None,
    set_: Facts = None,
    context: Context = None,
    out: Figures = None,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Compare the metrics, DVHs and risks of plans, such as photons against protons.

    Example: rtocl compare plans/photons plans/lung --model rp-quantec-2010 --out plans/compared
    """
    with working():
        check_out("comparison", out, force=force)
        if len({path.resolve() for path in plans}) < len(plans):
            raise InputError("A plan is given twice. Give each once.")
        names = [path.resolve().name for path in plans]
        labels = names if len(set(names)) == len(names) else map(str, plans)
        models, facts = list(map(rtocl.load_model, model or ())), read_facts(context, set_)
        result = rtocl.compare(dict(zip(labels, map(rtocl.load_plan, plans), strict=True)), models, context=facts)
        if out:
            result.save(out, force=force)
    show_result(result, _show_comparison, out, as_json=as_json)


def _show_comparison(result: "rtocl.Comparison") -> None:
    from rtocl.report.tables import headlines, labelled

    first, *others = result.plans
    used = [
        (each.feature.structure, str(each.feature.metric)) for model in result.models for each in model.dose.values()
    ]
    shown = {pair for plan in result.plans.values() for pair in headlines(plan)} | set(used)
    rows = [
        (
            name,
            labelled(metric),
            *(f"{v:.2f}" for v in values.values()),
            *(f"{values[k] - values[first]:+.2f}" for k in others),
        )
        for name, metrics in result.metrics.items()
        for metric, values in metrics.items()
        if (name, metric) in shown
    ]
    for model in result.models:
        changes = (
            "not known" if change is None else f"{change:+.4f}" for change in result.differences[model.name].values()
        )
        rows.append((model.name, "risk", *map(model.show, result.risks[model.name].values()), *changes))
    table(("", "Metric", *result.plans, *(f"{label} - {first}" for label in others)), rows, text_columns=2)


def setup_opentps(
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Where; by default in your data folder.")] = None,
) -> None:
    """Install OpenTPS's Monte Carlo program, for --engine opentps and rtocl verify.

    Example: rtocl setup-opentps
    """
    tell("Installing OpenTPS (about 200 MB)...")
    with working():
        python = rtocl.setup_opentps(folder)
    say(f"export RTOCL_OPENTPS_PYTHON={python}" if folder else f"MCsquare is ready, in {python.parents[1]}.")
