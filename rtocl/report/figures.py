"""The figures of a plan folder."""

from pathlib import Path

from rtocl.adaptation.limit import AssessedPlan
from rtocl.patient.patient import SYNTHETIC_WARNING
from rtocl.report.dvh import draw_dvh
from rtocl.report.slices import draw_difference, draw_dose


def draw_plan(plan: AssessedPlan, folder: Path) -> None:
    note = "Synthetic patient. " if SYNTHETIC_WARNING in plan.warnings else ""
    note += "Risk model of simulated patients. " * any(result.model.simulated for result in plan.risks)
    note += f"Dose of the whole course: {plan.case.matrix.engine}."
    draw_dvh(plan, folder / "dvh.png", note)
    draw_dose(plan, folder / "dose.png", note)
    if plan.baseline_dose is not None:
        draw_difference(plan, plan.baseline_dose, folder / "dose_difference.png", note)
