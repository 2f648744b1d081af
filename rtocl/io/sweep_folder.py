"""Sweep folders: sweep.csv and what it was made from."""

from pathlib import Path
from typing import Any

from rtocl.adaptation.sweep import Sweep
from rtocl.io.summary import heading, metric_columns
from rtocl.io.text import aligned, write_json, write_rows

CONTENTS = ("sweep.csv", "sweep.png", "sweep.json", "report.html")


def sweep_rows(sweep: Sweep) -> list[dict[str, Any]]:
    """One row a point. Where no plan exists, only the limit, the status and the lowest risk have a value."""
    rows = []
    for point in sweep.points:
        plan = point.plan
        row: dict[str, Any] = {"feature": point.feature, "value": point.value} if point.feature else {}
        row |= {
            "max_risk": point.max_risk,
            "status": point.status,
            "risk": point.risk if plan else None,
            "objective": plan.objective if plan else None,
            "gap": plan.gap if plan else None,
            "baseline_risk": point.baseline_risk,
            "lowest_risk": None if plan else point.risk,
            "d98_lost_per_point": point.price,
            "does_harm": point.does_harm if plan else None,
            "worse": "; ".join(each.check for each in plan.review if each.worse) if plan else None,
        }
        for key in ("risk_interval", "gain_interval"):
            if plan and (ends := getattr(plan.risks[-1], key)):
                row |= dict(zip((f"{key}_low", f"{key}_high"), ends, strict=True))
        row["headroom_percent"] = plan.risks[-1].headroom_percent if plan else None
        if sweep.plan.case.robust:
            row["worst_risk"] = plan.risks[-1].worst_risk if plan else None
        rows.append(row | (metric_columns(plan.metrics) if plan else {}))
    return aligned(rows)


def summarise_sweep(sweep: Sweep) -> dict[str, Any]:
    return {
        **heading(),
        "case": sweep.plan.case_name,
        "protocol": sweep.plan.case.protocol.name,
        "model": sweep.limit.model.name,
        "simulated": sweep.limit.model.simulated,
        "alpha": sweep.limit.alpha,
        "trust_region": sweep.limit.trust_region,
        "context": dict(sweep.context),
        "harm_begins": sweep.harm_begins,
        "reviews": [[each.summary() for each in point.plan.review] if point.plan else None for point in sweep.points],
        "warnings": list(sweep.warnings),
        "commands": list(sweep.commands),
    }


def write_sweep(sweep: Sweep, folder: Path) -> None:
    write_rows(folder / "sweep.csv", sweep_rows(sweep))
    write_json(folder / "sweep.json", summarise_sweep(sweep))
