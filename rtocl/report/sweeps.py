"""A sweep: coverage and the model's dose features, against the limit or against each fact."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtocl.adaptation.sweep import Point, Sweep
from rtocl.report.canvas import canvas
from rtocl.report.charts import HARM_COLOUR
from rtocl.report.shown import provenance
from rtocl.report.tables import swept_features, swept_values


def draw_sweep(sweep: Sweep) -> dict[str, Figure]:
    model, plan = sweep.limit.model, sweep.plan
    features = swept_features(sweep)
    names = list(dict.fromkeys(point.feature for point in sweep.points))
    title = f"{model.name}: the adapted plan by " + (
        f"context, at a limit of {sweep.points[0].max_risk:g}" if names[0] else "risk limit"
    )
    size = (max(9, 4.5 * len(names)), 2.1 * (len(features) + 1) + 1.2)
    note = f"{provenance(plan.warnings, simulated=model.simulated)}{plan.case_name}."
    with canvas(title, size, note) as figure:
        panels = figure.subplots(len(features) + 1, len(names), sharex="col", sharey="row", squeeze=False)
        for name, column in zip(names, panels.T, strict=True):
            points = [point for point in sweep.points if point.feature == name]
            xs = _positions(sweep, name, points, column)
            for feature, axes in zip(features, column, strict=False):
                before = plan.evaluator.measure(feature, plan.original_dose)
                _curves(
                    axes,
                    xs,
                    points,
                    swept_values(points, feature),
                    [before] * len(xs),
                    f"{feature} ({feature.metric.unit})",
                )
            risks = [point.risk if point.plan else None for point in points]
            _curves(column[-1], xs, points, risks, [point.baseline_risk for point in points], "Risk")
            for axes in column if (begins := sweep.harm_begins) is not None else ():
                axes.axvline(begins, color=HARM_COLOUR, linestyle=":", label=f"harm begins, at {begins:.4g}")
            if out := [(x, point.risk) for x, point in zip(xs, points, strict=True) if not point.plan]:
                column[-1].plot(
                    *zip(*out, strict=True), "x", color="#d62728", label="infeasible: the lowest risk found"
                )
                half = np.diff(np.sort(xs)).min() / 2 if len(xs) > 1 else 0.01
                for axes in column:
                    for x, _ in out:
                        axes.axvspan(x - half, x + half, color="#d62728", alpha=0.1, linewidth=0)
        handles = {label: h for axes in panels[-1] for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        panels[0, -1].legend(handles.values(), handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    return {"sweep": figure}


def _positions(sweep: Sweep, name: str, points: list[Point], column: np.ndarray) -> list[float]:
    """Where the points go along the axis, which this labels, with a mark at the patient's own value."""
    if not name:
        column[-1].set_xlabel("Risk limit")
        return [point.max_risk for point in points]
    kind, own = next(each for each in sweep.limit.model.context if each.name == name), sweep.context.get(name)
    column[-1].set_xlabel(name + (f" ({kind.unit})" if kind.unit else ""))
    values = [point.value for point in points]
    if kind.categories or kind.yes_no:
        xs, marks = np.arange(len(points), dtype=float), [i for i, value in enumerate(values) if value == own]
        column[-1].set_xticks(xs, map(kind.show, values))
    else:
        xs, marks = np.array(values, dtype=float), [] if own is None else np.atleast_1d(own).tolist()
    for axes in column:
        for mark in marks:
            axes.axvline(mark, color="black", linestyle="-.", linewidth=0.9, label="this patient")
    return list(xs.tolist())


def _curves(
    axes: Axes, xs: list[float], points: list[Point], adapted: list[float | None], baseline: list[float], label: str
) -> None:
    axes.plot(xs, np.array(adapted, dtype=float), "o-", color="#1f77b4", markersize=4, label="adapted")
    if harmful := [(x, y) for x, y, point in zip(xs, adapted, points, strict=True) if point.does_harm]:
        axes.plot(*zip(*harmful, strict=True), "^", color=HARM_COLOUR, markersize=8, label="a dose is worse")
    axes.plot(xs, baseline, "--", color="0.4", label="baseline")
    axes.set_ylabel(textwrap.fill(label, 24, break_long_words=False))
    axes.label_outer()
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)
