"""The figures of a plan folder."""

from collections.abc import Iterable
from pathlib import Path

from rtocl.adaptation.assessed import AssessedPlan
from rtocl.patient.patient import SYNTHETIC_WARNING
from rtocl.report.dvh import draw_dvh
from rtocl.report.fluence import draw_fluence
from rtocl.report.slices import draw_difference, draw_dose
from rtocl.risk.model import RiskModel


def provenance(plan: AssessedPlan, models: Iterable[RiskModel]) -> str:
    """What every figure must say if its patient or a model is not real."""
    synthetic = "Synthetic patient. " * (SYNTHETIC_WARNING in plan.warnings)
    return synthetic + "Risk model of simulated patients. " * any(model.simulated for model in models)


def plan_note(plan: AssessedPlan) -> str:
    return (
        provenance(plan, (result.model for result in plan.risks))
        + f"Dose of the whole course: {plan.case.matrix.engine}."
    )


def draw_plan(plan: AssessedPlan, folder: Path) -> None:
    note = plan_note(plan)
    draw_dvh(plan, folder / "dvh.png", note)
    draw_dose(plan, folder / "dose.png", note)
    if plan.case.matrix.engine.modality == "photon":
        draw_fluence(plan, folder / "fluence.png", note)
    if plan.baseline_dose is not None:
        draw_difference(plan, plan.baseline_dose, folder / "dose_difference.png", note)
