"""report.html: one file that needs no network, with the verdict first."""

import base64
import hashlib
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from plotly.offline import get_plotlyjs

from rtocl._version import RESEARCH_NOTICE, __version__
from rtocl.adaptation.sweep import Point, Sweep
from rtocl.io.model_file import model_text
from rtocl.io.protocol_file import protocol_text
from rtocl.planning.commands import PROTOCOL_FILE, model_argument
from rtocl.planning.plan import Plan
from rtocl.report import charts, clinical, comparisons, given, review, tables, verdict, volumes
from rtocl.report.shown import labelled_doses, provenance, shown_structures
from rtocl.report.slider import slider_data, stops_of
from rtocl.report.verdict import Card, cards_of
from rtocl.risk.model import RiskModel, file_of
from rtocl.risk.published import is_published

if TYPE_CHECKING:
    from rtocl.analysis.modalities import ModalitySelection

_LIBRARIES = ("numpy", "scipy", "numba", "shapely", "pydicom")
# A text with one of these words is set off.
_MISSED = "NOT MET|MISSED|HARM"


def write_plan_report(plan: Plan, folder: Path) -> None:
    title = "Adapted plan" if plan.risks else "Baseline plan"
    _write(folder, title, plan, [result.model for result in plan.risks], plan.warnings, plan.commands, [])


def write_sweep_report(sweep: Sweep, folder: Path) -> None:
    """It starts with the point that gives up most."""
    model, table, stops = sweep.limit.model, tables.sweep_table(sweep), stops_of(sweep)
    reached = [(row[0], point.plan) for row, point in zip(table.rows, sweep.points, strict=True) if point.plan]
    count, lowest = len(reached), min(point.risk for point in sweep.points)
    cards = [
        Card("Points with a plan", f"{count} of {len(sweep.points)}", f"the lowest risk of them: {model.show(lowest)}")
    ]
    if reached:
        label, plan = reached[0] if stops else max(reached, key=lambda each: each[1].objective)
        shown = (
            "the limit that is chosen" if stops else f"the point that gives up most ({table.header[0].lower()} {label})"
        )
    else:
        plan, shown = sweep.plan, "the plan that was swept, as no point has one"
    models = list({each.name: each for each in (*(result.model for result in plan.risks), model)}.values())
    section = {"marks_harm": sweep.harm_begins is not None} | {
        "table": table,
        "harm": review.harm_in_sweep(sweep),
        "shown": shown,
        "charts": charts.sweep_charts(sweep),
    }
    _write(folder, f"Sweep of {model.name}", plan, models, sweep.warnings, sweep.commands, cards, section, stops)


def write_modalities_report(result: "ModalitySelection", folder: Path) -> None:
    """It holds the folder's figures."""
    files = {"Dose-volume histograms and risks": "comparison.png", "The doses on two planes": "doses.png"}
    page = _template("selection.html").render(
        result=result,
        notice=RESEARCH_NOTICE,
        provenance=provenance(result.warnings, simulated=any(model.simulated for model in result.comparison.models)),
        words=comparisons,
        tables=tables,
        pictures={text: base64.b64encode((folder / name).read_bytes()).decode() for text, name in files.items()},
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rtocl.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.tests["missed"] = re.compile(_MISSED).search
    return environment.get_template(name)


def _write(
    folder: Path,
    title: str,
    plan: Plan,
    models: Sequence[RiskModel],
    warnings: Sequence[str],
    commands: Sequence[str],
    cards: Sequence[Card],
    sweep: dict[str, Any] | None = None,
    stops: Sequence[Point] = (),
) -> None:
    doses = labelled_doses(plan)
    page = _template("report.html").generate(
        title=title,
        notice=RESEARCH_NOTICE,
        provenance=provenance(plan.warnings, simulated=any(model.simulated for model in models)),
        fixed_cards=cards,
        cards=cards_of(plan),
        plan=plan,
        tables=tables,
        clinical=clinical,
        given=given,
        more=[] if stops else _more(plan, folder),
        review=review,
        verdict=verdict,
        sweep=sweep,
        models=models,
        warnings=warnings,
        colours=shown_structures(plan),
        commands=commands,
        protocol_file=PROTOCOL_FILE,
        protocol=protocol_text(plan.case.protocol),
        checksums={model_argument(model): _checksum(model) for model in models if not is_published(model)},
        versions={"rtocl": __version__, "Python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
        data={
            "dvh": charts.dvh_chart(plan, doses),
            "sweep": sweep["charts"] if sweep else [],
            "viewer": volumes.viewer(plan, doses, [point.plan for point in stops if point.plan]),
            "slider": slider_data(stops),
            "missed": _MISSED,
        },
        plotly=get_plotlyjs(),
    )
    with (folder / "report.html").open("w", encoding="utf-8") as file:
        file.writelines(page)


def _more(plan: Plan, folder: Path) -> list[tuple[str, tables.TextTable, str]]:
    """Further sections, each with its title, its table, and its figure if the folder has that."""
    changed = "spots" if plan.modality == "proton" else "leaves"
    sections = [
        (f"The {changed} before and after", clinical.changes_table(plan), folder / f"{changed}.png"),
        ("The earlier, the new and the total dose", given.courses_table(plan), folder / "courses.png"),
    ]
    return [
        (title, table, base64.b64encode(path.read_bytes()).decode() if path.is_file() else "")
        for title, table, path in sections
        if table.rows
    ]


def _checksum(model: RiskModel) -> str:
    return file[1] if (file := file_of(model)) else hashlib.sha256(model_text(model).encode()).hexdigest()
