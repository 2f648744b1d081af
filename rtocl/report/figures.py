"""The figures of a plan folder."""

from pathlib import Path

from rtocl.adaptation.assessed import AssessedPlan
from rtocl.report.canvas import provenance
from rtocl.report.dvh import draw_dvh
from rtocl.report.fluence import draw_fluence
from rtocl.report.slices import draw_difference, draw_dose


def plan_note(plan: AssessedPlan) -> str:
    origin = provenance(plan.warnings, simulated=any(result.model.simulated for result in plan.risks))
    return f"{origin}Dose of the whole course: {plan.case.matrix.engine}."


def draw_plan(plan: AssessedPlan, folder: Path) -> None:
    note = plan_note(plan)
    draw_dvh(plan, folder / "dvh.png", note)
    draw_dose(plan, folder / "dose.png", note)
    if plan.case.matrix.engine.modality == "photon":
        draw_fluence(plan, folder / "fluence.png", note)
    if plan.baseline_dose is not None:
        draw_difference(plan, plan.baseline_dose, folder / "dose_difference.png", note)
