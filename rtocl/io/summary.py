"""What a plan folder says about its plan: summary.json and metrics.csv."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rtocl._version import RESEARCH_NOTICE, __version__
from rtocl.evaluation.metrics import Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.io.text import write_csv
from rtocl.planning.plan import Plan
from rtocl.risk.requests import settings
from rtocl.risk.result import RiskResult
from rtocl.techniques.clinic.plan import ClinicPlan

FORMAT = 1


def heading() -> dict[str, Any]:
    """How every file of results starts."""
    return {"format": FORMAT, "rtocl": __version__, "notice": RESEARCH_NOTICE}


def summarise(plan: Plan) -> dict[str, Any]:
    """A plan's results as plain data, without the patient's identity."""
    case, technique, engine = plan.case, plan.case.technique, plan.case.technique.engine
    summary = {
        **heading(),
        "case": plan.case_name,
        "status": plan.status,
        "objective": plan.objective,
        "gap": plan.gap,
        "protocol": case.protocol.name,
        "prescription": {"fractions": case.protocol.fractions, "targets": case.protocol.targets},
        "solver": plan.solver,
        "modality": engine.modality,
        "engine": technique.describe_dose(),
        "machine": engine.machine_name,
        "calibration": engine.calibration.name,
        "caveats": plan.caveats,
        "gantry_deg": technique.gantry_deg,
        "grid_mm": case.protocol.beams.grid_mm,
        "beamlets": technique.beamlets,
        "monitor_units": plan.monitor_units,
        "structures": dict(case.patient.origins) | {name: case.patient.origin(name) for name in plan.structures},
        "metrics": plan.metrics,
        "goals": [goal.summary() for goal in plan.goals],
        "soft_goals": [goal.summary() for goal in plan.soft_goals],
        "indices": plan.indices,
        "target_metrics": {str(feature): value for feature, value in plan.measure_targets(plan.dose).items()},
        "robust": case.robust,
        "risks": [
            {
                "model": result.model.name,
                "simulated": result.model.simulated,
                "max_risk": result.max_risk,
                **settings(result.request),
                "baseline": result.baseline,
                "risk": result.risk,
                **({} if result.worst_risk is None else {"worst_risk": result.worst_risk}),
                **({} if result.replanned is None else {"replanned": result.replanned}),
                **({} if result.without_harm is None else {"without_harm": result.without_harm}),
                **certainty_of(result),
                "risk_is_ceiling": result.risk in result.model.ceilings,
                "constraint": result.constraint,
                "context": {key: list(v) if isinstance(v, tuple) else v for key, v in result.applied.context.items()},
            }
            for result in plan.risks
        ],
        "seconds": {stage: round(seconds, 3) for stage, seconds in plan.seconds.items()},
        "warnings": list(plan.warnings),
        "commands": list(plan.commands),
    }
    if limits := technique.limits(case.protocol):
        summary["delivery"] = limits | {"ideal_metrics": plan.ideal_metrics}
    if isinstance(technique, ClinicPlan) and plan.variables is not None:
        summary["delivery"]["beams"] = [each.summary() for each in technique.changes(plan.variables)]
    if case.delivered:
        summary["delivered"] = {"fractions": case.delivered.fractions, "remaining": case.remaining_fractions}
    if case.earlier:
        courses = [{"fractions": each.fractions, "registered": each.is_registered} for each in case.earlier.courses]
        alone = {"earlier": case.earlier.on(case.grid), "new": CourseDose.of(plan.dose).alone()}
        summary["prior"] = {"courses": courses} | {f"{key}_metrics": plan.measure(dose) for key, dose in alone.items()}
    if plan.clinical:
        summary["clinical"] = {
            "tolerance_gy": plan.clinical.tolerance_gy,
            "notes": list(plan.clinical.notes),
            "gaps": list(plan.clinical.gaps),
            "protocol_goals": [goal.summary() for goal in plan.protocol_goals],
        }
    if case.robust:
        summary["robustness"] = asdict(case.protocol.uncertainty) | {"goals": [g.summary() for g in plan.robust_goals]}
    if plan.baseline_metrics:
        summary |= {"unchanged": plan.unchanged, "baseline_metrics": plan.baseline_metrics}
        summary["review"] = [each.summary() for each in plan.review]
    return summary


def certainty_of(result: RiskResult) -> dict[str, Any]:
    """Only what is known."""
    intervals = {key: list(own) for key in ("risk_interval", "gain_interval") if (own := getattr(result, key))}
    headroom = {} if result.headroom_percent is None else {"headroom_percent": result.headroom_percent}
    step = dict(zip(("risk_at_1_percent_more", "margin_needed"), result.at_a_step or (), strict=False))
    return intervals | headroom | step


def metric_columns(metrics: Mapping[str, Mapping[str, float]], prefix: str = "") -> dict[str, float]:
    """The dose metrics as one row, with headers such as "PTV D98"."""
    return {f"{prefix}{name} {key}": v for name, own in metrics.items() for key, v in own.items() if key != "Volume"}


def write_metrics(plan: Plan, path: Path) -> None:
    tables = {"value": plan.metrics} | ({"baseline": plan.baseline_metrics} if plan.baseline_metrics else {})
    rows = [
        [name, metric, Metric.parse(metric).unit, *(round(table[name][metric], 4) for table in tables.values())]
        for name, metrics in plan.metrics.items()
        for metric in metrics
    ]
    write_csv(path, [["structure", "metric", "unit", *tables], *rows])
