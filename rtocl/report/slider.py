"""What a sweep's report needs to show each of its plans, as the risk limit is moved."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtocl.adaptation.sweep import Point, Sweep
from rtocl.planning.plan import Plan
from rtocl.report import clinical, given, review, tables
from rtocl.report.shown import shown_structures
from rtocl.report.verdict import answers, cards_of

_MOST_STOPS, _STEPS, _BIN_GY = 40, 5, 0.2
# A limit binds if its plan's risk is within this share of the step to the next limit.
_BINDS = 0.1


def stops_of(sweep: Sweep) -> list[Point]:
    """The points with a plan, by ascending limit; of very many, an even choice. None in a sweep of the context."""
    points = [point for point in sweep.points if point.plan and not point.feature]
    chosen = np.linspace(0, len(points) - 1, min(len(points), _MOST_STOPS)).round().astype(int)
    return [points[number] for number in chosen] if len(points) > 1 else []


def slider_data(stops: Sequence[Point]) -> dict[str, Any] | None:
    described = [
        _stop(point, point.plan) | {"blends": looser is not None and _blends(point, looser)}
        for point, looser in itertools.zip_longest(stops, stops[1:])
        if point.plan
    ]
    return {"stops": described, "steps": _STEPS, "bin_gy": _BIN_GY} if described else None


def _blends(tighter: Point, looser: Point) -> bool:
    """Whether the plans of the limits between them lie between theirs. From a clinical dose to a plan is a jump."""
    room = _BINDS * (looser.max_risk - tighter.max_risk)
    return all(p.plan and not p.plan.is_clinical and p.max_risk - p.risk <= room for p in (tighter, looser))


def _stop(point: Point, plan: Plan) -> dict[str, Any]:
    cells = {
        f"card {number} {part}": getattr(card, part)
        for number, card in enumerate(cards_of(plan))
        for part in ("value", "remark")
    }
    for name, table in (("metrics", tables.metric_table(plan)), ("indices", tables.index_table(plan))):
        cells |= {f"{name} {i} {j}": cell for i, row in enumerate(table.rows) for j, cell in enumerate(row)}
    cells |= {f"constraint {number}": result.constraint for number, result in enumerate(plan.risks)}
    texts = {f"headroom {number}": tables.headroom(result).capitalize() for number, result in enumerate(plan.risks)}
    texts |= {f"answer {name}": text for name, text in answers(plan).items()} | {
        "review": review.heading(plan),
        "without harm": review.without_harm(plan),
        "given": given.describe_given(plan),
        "gains": " ".join(clinical.gains(plan)),
        "next": "\n".join(clinical.next_steps(plan)),
        "facts": " ".join(tables.plan_facts(plan)),
    }
    curves = {name: plan.evaluator.dvh(name, plan.dose).curve(_BIN_GY)[1] for name in shown_structures(plan)}
    return {
        "max_risk": point.max_risk,
        "status": point.status,
        "command": re.sub(r"(.*--max-risk )\S+", r"\1LIMIT", "\n".join(plan.commands), count=1, flags=re.DOTALL),
        "cells": cells,
        "texts": texts,
        "worse": review.worse_sentences(plan),
        "curves": {name: curve.round(2).tolist() for name, curve in curves.items()},
    }
