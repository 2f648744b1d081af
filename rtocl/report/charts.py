"""The report's charts, as Plotly's traces and layouts."""

import html
import textwrap
from collections.abc import Mapping
from typing import Any

from rtocl.adaptation.sweep import Sweep
from rtocl.patient.grid import Image
from rtocl.planning.plan import Plan
from rtocl.report.shown import shown_structures
from rtocl.report.tables import swept_features, swept_values

Chart = dict[str, Any]
HARM_COLOUR = "#b91c1c"


def _text(name: object) -> str:
    """Plotly reads tags in a label."""
    return html.escape(str(name), quote=False)


def dvh_chart(plan: Plan, doses: Mapping[str, Image]) -> Chart:
    traces = []
    for dash, (label, dose) in zip(("solid", "dash"), doses.items(), strict=False):
        for name, colour in shown_structures(plan).items():
            gy, percent = plan.evaluator.dvh(name, dose).curve()
            traces.append(
                {
                    "x": gy.round(2).tolist(),
                    "y": percent.round(3).tolist(),
                    "mode": "lines",
                    "line": {"color": colour, "dash": dash, "width": 2},
                    "name": _text(f"{name}, {label.lower()}"),
                    "meta": {"structure": name, "adapted": dash == "dash"},
                    "hovertemplate": "%{fullData.name}<br>%{y:.1f}% gets at least %{x:.1f} Gy<extra></extra>",
                }
            )
    axes = {"xaxis": _axis("Dose (Gy)", rangemode="tozero"), "yaxis": _axis("Volume (%)", range=[0, 101])}
    return {"data": traces, "layout": axes | {"height": 430}}


def sweep_charts(sweep: Sweep) -> list[Chart]:
    """Coverage and the model's dose features, against the limit or each fact. Points out of reach are gaps."""
    model, charts = sweep.limit.model, []
    kinds = {each.name: each for each in model.context}
    for name in dict.fromkeys(point.feature for point in sweep.points):
        points, kind = [point for point in sweep.points if point.feature == name], kinds.get(name)
        worded = kind is not None and bool(kind.categories or kind.yes_no)
        xs = [p.max_risk if kind is None else _text(kind.show(p.value)) if worded else p.value for p in points]
        for feature in swept_features(sweep):
            before = sweep.plan.evaluator.measure(feature, sweep.plan.original_dose)
            adapted = {
                "y": swept_values(points, feature),
                "mode": "lines+markers",
                "line": {"color": "#1f77b4"},
                "marker": {
                    "color": [HARM_COLOUR if point.does_harm else "#1f77b4" for point in points],
                    "symbol": ["triangle-up" if point.does_harm else "circle" for point in points],
                    "size": [13 if point.does_harm else 8 for point in points],
                    "opacity": 1,
                },
                "text": [model.show(point.risk) for point in points],
                "hovertemplate": "%{y:.2f} at %{x}; risk %{text}<extra></extra>",
            }
            baseline = {
                "y": [before] * len(xs),
                "mode": "lines",
                "line": {"color": "#666", "dash": "dot"},
                "hovertemplate": "Baseline: %{y:.2f}<extra></extra>",
            }
            layout = {
                "xaxis": _axis(name or "Risk limit", type="category" if worded else "linear"),
                "yaxis": _axis(f"{feature} ({feature.metric.unit})"),
                "height": 280,
            }
            if (begins := sweep.harm_begins) is not None:
                ends = {"x0": begins, "x1": begins, "y0": 0, "y1": 1, "yref": "paper"}
                layout["shapes"] = [{"type": "line", "line": {"color": HARM_COLOUR, "width": 1.5}} | ends]
            charts.append({"data": [{"x": xs} | trace for trace in (baseline, adapted)], "layout": layout})
    return charts


def _axis(title: str, **settings: Any) -> dict[str, Any]:
    return {
        "title": {"text": "<br>".join(map(_text, textwrap.wrap(title, 28, break_long_words=False)))},
        "automargin": True,
        "zeroline": False,
        **settings,
    }
