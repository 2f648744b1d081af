"""A cohort: each patient's risk against coverage, before and after adapting."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rtocl.cohorts.results import Cohort, LimitResult, PatientResult
from rtocl.report.canvas import canvas
from rtocl.report.charts import HARM_COLOUR
from rtocl.report.shown import provenance

_MOST_NAMES = 30
_MARKS: dict[str, dict] = {
    "baseline": {"marker": "o", "color": "0.35", "markerfacecolor": "white"},
    "adapted": {"marker": "o", "color": "#1f77b4"},
    "adapted; a dose is worse": {"marker": "^", "color": HARM_COLOUR, "markersize": 8},
    "limit": {"marker": "_", "color": "black", "markersize": 16},
    "baseline; limit out of reach": {"marker": "X", "color": "#d62728", "markersize": 8},
}


def draw_cohort(cohort: Cohort) -> Figure:
    patients = cohort.patients
    models = list(dict.fromkeys(limit.model for each in patients for limit in each.risks)) or ["No patient has a plan"]
    note = provenance([text for each in patients for text in each.warnings], simulated=cohort.simulated)
    note += (
        "Some risks are upper bounds; see the warnings. "
        if any("'at most'" in w for p in patients for w in p.warnings)
        else ""
    )
    if absent := sum(not each.risks for each in patients):
        note += f"{absent} of {len(patients)} patients have no plan, and are not shown."
    with canvas("Risk against coverage", (3 + 6.5 * len(models), 6), note) as figure:
        for model, axes in zip(models, figure.subplots(1, len(models), squeeze=False)[0], strict=True):
            for patient in patients:
                for limit in (limit for limit in patient.risks if limit.model == model):
                    _draw_patient(axes, patient, limit, named=len(patients) <= _MOST_NAMES)
            axes.set(title=model, xlabel="D98 of the main target (Gy)", ylabel="Predicted risk")
            axes.margins(0.16)
            axes.ticklabel_format(useOffset=False)
            axes.grid(alpha=0.3)
        handles = [Line2D([], [], linestyle="none", label=label, **mark) for label, mark in _MARKS.items()]
        figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure


def _draw_patient(axes: Axes, patient: PatientResult, limit: LimitResult, *, named: bool) -> None:
    structure, metric = patient.target, "D98"
    before = after = patient.baseline_metrics[structure][metric], limit.baseline_risk
    if limit.risk is None:
        axes.vlines(before[0], limit.max_risk, before[1], color="0.6", linewidth=1, linestyle=":")
        axes.plot(*before, **_MARKS["baseline; limit out of reach"])
    else:
        after = patient.metrics[structure][metric], limit.risk
        axes.plot(*zip(before, after, strict=True), color="0.6", linewidth=1)
        axes.plot(*before, **_MARKS["baseline"])
        axes.plot(*after, **_MARKS["adapted; a dose is worse" if patient.does_harm else "adapted"])
    axes.plot(after[0], limit.max_risk, **_MARKS["limit"])
    if named:
        axes.annotate(patient.patient, before, (6, 5), textcoords="offset points", fontsize=8)
