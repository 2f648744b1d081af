"""What a plan folder says about its plan: summary.json and metrics.csv."""

import csv
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rtocl._version import RESEARCH_NOTICE, __version__
from rtocl.adaptation.assessed import AssessedPlan
from rtocl.adaptation.requests import settings
from rtocl.dose.metrics import Metric

FORMAT = 1


def summarise(plan: AssessedPlan) -> dict[str, Any]:
    """A plan's results as plain data, without the patient's identity."""
    case = plan.case
    summary = {
        "format": FORMAT,
        "rtocl": __version__,
        "notice": RESEARCH_NOTICE,
        "status": plan.status,
        "objective": plan.objective,
        "gap": plan.gap,
        "protocol": case.protocol.name,
        "solver": plan.solver,
        "engine": case.matrix.engine,
        "caveats": list(case.matrix.caveats),
        "gantry_deg": [field.beam.gantry_deg for field in case.matrix.fields],
        "grid_mm": case.protocol.beams.grid_mm,
        "beamlets": case.matrix.beamlets,
        "structures": dict(case.patient.origins),
        "metrics": plan.metrics,
        "goals": [asdict(goal) for goal in plan.goals],
        "risks": [
            {
                "model": result.model.name,
                "simulated": result.model.simulated,
                "max_risk": result.max_risk,
                **settings(result.request),
                "baseline": result.baseline,
                "risk": result.risk,
                "risk_is_ceiling": result.risk in result.model.ceilings,
                "constraint": result.constraint,
                "context": {key: list(v) if isinstance(v, tuple) else v for key, v in result.applied.context.items()},
            }
            for result in plan.risks
        ],
        "seconds": {stage: round(seconds, 3) for stage, seconds in plan.seconds.items()},
        "warnings": list(plan.warnings),
    }
    if plan.baseline_metrics:
        summary |= {"unchanged": plan.unchanged, "baseline_metrics": plan.baseline_metrics}
    return summary


def write_metrics(plan: AssessedPlan, path: Path) -> None:
    before = plan.baseline_metrics
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["structure", "metric", "unit", "value", *(["baseline"] if before else [])])
        for name, metrics in plan.metrics.items():
            for metric, value in metrics.items():
                values = [value, before[name][metric]] if before else [value]
                writer.writerow([as_text(name), metric, Metric.parse(metric).unit, *(f"{v:.4f}" for v in values)])


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
