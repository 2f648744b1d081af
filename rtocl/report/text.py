"""Each result as sentences and tables: what a command prints, and what Python and a notebook show."""

import html
import itertools
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from rtocl._runtime.result import Printable
from rtocl.evaluation.treatment import Treatment
from rtocl.patient.patient import Patient
from rtocl.planning.goal_result import GoalResult
from rtocl.planning.plan import Plan
from rtocl.report import clinical, comparisons, given, machines, review, tables, verdict
from rtocl.report.spots import Spots
from rtocl.report.tables import TextTable
from rtocl.risk.model import RiskModel

if TYPE_CHECKING:
    from rtocl.adaptation.sweep import Sweep
    from rtocl.analysis.comparison import Comparison
    from rtocl.analysis.explanation import Explanation
    from rtocl.analysis.modalities import ModalitySelection
    from rtocl.analysis.verification import RiskCheck, Verification
    from rtocl.commissioning.result import Commissioning
    from rtocl.risk.recalibration import Recalibration
    from rtocl.risk.training import Training
    from rtocl.risk.validation import Validation

Block = str | TextTable
_FOR_A_FAIR_PAIR = "For a fair pair, use rtocl select."


def blocks(result: Printable) -> list[Block]:
    return list(result._blocks())


def plain_text(result: Printable) -> str:
    return "\n".join(block if isinstance(block, str) else _aligned(block) for block in _with_warnings(result))


def html_text(result: Printable) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "".join(
        f'<div style="white-space: pre-wrap">{html.escape(block)}</div>'
        if isinstance(block, str)
        else f"<table>{row(block.header, 'th')}{''.join(row(cells, 'td') for cells in block.rows)}</table>"
        for block in _with_warnings(result)
    )


def _with_warnings(result: Printable) -> list[Block]:
    return [*blocks(result), *(f"Warning: {text}" for text in getattr(result, "warnings", ()))]


def _aligned(table: TextTable) -> str:
    columns = list(itertools.zip_longest(table.header, *table.rows, fillvalue=""))
    padded = [
        [(cell.ljust if table.is_text(number) else cell.rjust)(max(map(len, cells))) for cell in cells]
        for number, cells in enumerate(columns)
    ]
    return "".join("  ".join(cells).rstrip() + "\n" for cells in zip(*padded, strict=True))


def of_structures(subject: Patient | Treatment) -> Iterator[Block]:
    rows = [(name, subject.origins.get(name, ""), f"{each.volume_cc:.1f}") for name, each in subject.structures.items()]
    yield TextTable(("Structure", "From", "Volume (cc)"), rows)
    yield from subject.notes


def _leading(plan: Plan) -> list[str]:
    """What all other figures rest on."""
    return list(filter(None, [given.broken_first(plan), clinical.agreement(plan), given.describe_given(plan)]))


def of_plan(plan: Plan) -> Iterator[Block]:
    yield f"{verdict.case_line(plan)} {plan.case.protocol.describe()}\n"
    yield from (f"{text}\n" for text in _leading(plan))
    if heading := review.heading(plan):
        lines = [*(f"- {text}" for text in review.worse_sentences(plan)), review.without_harm(plan)]
        lines += map(str, Spots(plan).largest_rise(plan))
        yield "\n  ".join([heading, *filter(None, lines)]) + "\n"
    for result in plan.risks:
        show, context = result.model.show, tables.risk_context(result)
        yield verdict.gain(result)
        yield from [f"  {text}"] if (text := verdict.certainty(result)) else ()
        change = f"{show(result.baseline)} -> {show(result.risk)}"
        yield f"  {tables.risk_noun(result)}: {change} ({tables.risk_terms(result)})"
        yield from [f"  context: {context}"] if context else ()
        yield from [f"  {text}"] if (text := tables.headroom(result)) else ()
        yield f"  for this patient: {result.constraint}\n"
    yield from (f"{text}\n" for text in clinical.gains(plan))
    yield f"Goals: {verdict.goals_line(plan)}\nDelivery: {verdict.delivery_line(plan)}\n"
    yield tables.metric_table(plan)
    others = tables.missed_table(plan), given.courses_table(plan), clinical.changes_table(plan)
    yield from (table for table in others if table.rows)
    yield tables.index_table(plan)
    if plan.ideal_metrics:
        yield tables.delivery_table(plan)
    yield tables.structure_table(plan)
    yield from tables.plan_facts(plan)
    if steps := clinical.next_steps(plan):
        yield "\n  ".join(["\nWhat to do next:", *steps])


def of_model(model: RiskModel) -> Iterator[Block]:
    yield model.name + (" (SIMULATED patients; not clinical)" if model.simulated else "")
    yield from (labelled_text(label, text) for label, text in tables.model_entries(model))


def labelled_text(label: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=f"  {label:9}", subsequent_indent=" " * 11)


def of_training(training: "Training") -> Iterator[Block]:
    best = min(training.brier_scores.values())
    rows = [(name, f"{error:.4f}", "chosen" if error == best else "") for name, error in training.brier_scores.items()]
    yield TextTable(("Candidate", "Brier score in selection", ""), rows, 1)
    yield f"{training.model.name}: {training.model.source}."
    yield f"Inputs: {', '.join([*training.model.dose, *(each.name for each in training.model.context)])}."
    yield training.model.validation.replace(": ", ":\n  ").replace("; ", "\n  ")
    if ratios := training.odds_ratios:
        shown = [
            (term, *(f"{value:.4g}" for value in (each.model, each.value, *each.interval)))
            for term, each in ratios.items()
        ]
        yield ""
        yield TextTable(("Odds ratio for each unit of", "In the model", "Unshrunk", "2.5%", "97.5%"), shown, 1)


def of_validation(validation: "Validation") -> Iterator[Block]:
    yield f"{validation.patients}:\n  " + validation.measures.replace("; ", "\n  ")


def of_recalibration(update: "Recalibration") -> Iterator[Block]:
    yield "Before the update, on " + str(next(of_validation(update.before)))
    kept = "; the data show no need for another slope" if update.slope == 1 else ""
    yield f"New score = {update.intercept:.4g} + {update.slope:.4g} x old score{kept}."
    yield f"Brier score on the same patients: {update.before.brier:.3f} -> {update.after.brier:.3f}."


def of_verification(result: "Verification") -> Iterator[Block]:
    plan, robustness = result.plan, result.robustness
    if recomputed := result.monte_carlo:
        passing = recomputed.gamma.pass_percent
        yield f"Monte Carlo, {recomputed.primaries:,} {plan.modality}s: gamma 3%/3 mm passes at {passing:.1f}%.\n"
        shown = tables.headlines(plan, (plan.case.coverage.structure, "Dmean"))
        values = [(n, m, plan.metrics[n][m], recomputed.metrics[n][m]) for n, m in shown]
        rows = [(n, tables.labelled(m), f"{old:.2f}", f"{new:.2f}", f"{new - old:+z.2f}") for n, m, old, new in values]
        yield TextTable(("Structure", "Metric", "Planned", "Monte Carlo", "Change"), rows)
        yield _checks("By Monte Carlo", recomputed.goals, recomputed.risks)
    yield _checks(f"Worst of {len(robustness.scenarios) - 1} error scenarios", robustness.goals, robustness.risks)


def _checks(title: str, goals: Sequence[GoalResult], risks: Sequence["RiskCheck"]) -> TextTable:
    named = [(goal.goal, f"{goal.value:.2f}", goal.met, goal.scenario) for goal in goals]
    named += [
        (
            f"{each.model}, planned {each.planned:.4g}" + ("" if each.limit is None else f", limit {each.limit:g}"),
            f"{each.value:.4g}",
            each.met,
            each.scenario,
        )
        for each in risks
    ]
    rows = [(name, value, "met" if met else "NOT MET", scenario) for name, value, met, scenario in named]
    return TextTable((title, "Value", "", "Scenario" if any(row[3] for row in rows) else ""), rows, 1)


def of_comparison(result: "Comparison") -> Iterator[Block]:
    if selection := result.selection:
        yield "\n".join([comparisons.verdict_line(selection), *comparisons.doubts(selection, _FOR_A_FAIR_PAIR), ""])
        yield comparisons.gain_table(result, selection)
    yield comparisons.metric_table(result)
    yield from (comparisons.intervals(result, model) for model in result.models)


def of_modalities(result: "ModalitySelection") -> Iterator[Block]:
    selection, comparison = result.selection, result.comparison
    yield f"{comparisons.case_line(result)}\n"
    yield "\n".join([comparisons.verdict_line(selection), *comparisons.doubts(selection), ""])
    yield comparisons.gain_table(comparison, selection)
    yield from (f"{text}\n" for text in comparisons.prices(result))
    for name, plan in result.arms.items():
        yield f"The {name} plan, from its baseline to its lowest risks without harm:"
        yield from (labelled_text(*entry) for entry in comparisons.arm_entries(plan).items())
        yield ""
    yield comparisons.metric_table(comparison)
    yield from (comparisons.intervals(comparison, model) for model in comparison.models)


def of_commissioning(result: "Commissioning") -> Iterator[Block]:
    return machines.of_commissioning(result)


def of_explanation(result: "Explanation") -> Iterator[Block]:
    summary, side = result.summary(), "within" if result.risk <= result.max_risk else "over"
    yield f"{result.model.name}: risk {result.model.show(result.risk)}, {side} the limit of {result.max_risk:g}"
    yield "\n  ".join(["\nThe model for this patient:", *summary["pruned_model"]])
    for number, option in enumerate(summary["options"], 1):
        yield "\n  ".join([f"\nOption {number}:", *option["words"]])
    yield from (f"\n{text}" for text in (result.obstacle, summary["caveat"]) if text)


def of_sweep(sweep: "Sweep") -> list[Block]:
    lines = filter(None, [verdict.case_line(sweep.plan), *_leading(sweep.plan), review.harm_in_sweep(sweep)])
    return ["\n".join(lines) + "\n", tables.sweep_table(sweep)]
