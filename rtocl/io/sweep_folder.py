"""Sweep folders: sweep.csv and what it was made from."""

from pathlib import Path
from typing import Any

from rtocl.adaptation.sweep import Sweep
from rtocl.io.summary import heading
from rtocl.io.text import write_csv, write_json

CONTENTS = ("sweep.csv", "sweep.png", "sweep.json")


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
        }
        if sweep.plan.case.robust:
            row["worst_risk"] = plan.risks[-1].worst_risk if plan else None
        metrics = plan.metrics if plan else {}
        rows.append(
            row
            | {f"{name} {metric}": v for name in metrics for metric, v in metrics[name].items() if metric != "Volume"}
        )
    columns = dict.fromkeys(key for row in rows for key in row)
    return [columns | row for row in rows]


def write_sweep(sweep: Sweep, folder: Path) -> None:
    rows = sweep_rows(sweep)
    write_csv(folder / "sweep.csv", [rows[0], *(row.values() for row in rows)])
    about = {
        **heading(),
        "protocol": sweep.plan.case.protocol.name,
        "model": sweep.limit.model.name,
        "simulated": sweep.limit.model.simulated,
        "alpha": sweep.limit.alpha,
        "trust_region": sweep.limit.trust_region,
        "context": dict(sweep.context),
        "warnings": sweep.warnings,
    }
    write_json(folder / "sweep.json", about)
