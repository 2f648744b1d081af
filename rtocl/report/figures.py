"""The figures of a plan folder."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import Fluence
from rtocl.planning.plan import Plan
from rtocl.report.changes import draw_changes
from rtocl.report.dose_figures import draw_courses, draw_difference, draw_dose
from rtocl.report.dvh import draw_dvh
from rtocl.report.fluence import draw_apertures, draw_fluence
from rtocl.report.shown import provenance
from rtocl.report.spots import Spots
from rtocl.techniques.clinic.plan import ClinicPlan


def plan_note(plan: Plan) -> str:
    origin = provenance(plan.warnings, simulated=any(result.model.simulated for result in plan.risks))
    source = "as the clinic computed it" if plan.is_clinical else plan.case.technique.describe_dose()
    earlier = " Only the organs' DVHs, and what is named so, include the earlier course." if plan.case.earlier else ""
    return f"{origin}{plan.case_name}. Dose of the whole course: {source}.{earlier}"


def drawings_of(plan: Plan) -> list[Callable[[], dict[str, Figure]]]:
    """Jobs that together give its figures."""
    note, finder = plan_note(plan), Spots(plan)
    spots = finder.of(plan)

    def changes() -> dict[str, Figure]:
        figures = {}
        if plan.baseline_dose is not None:
            change = finder.change(plan)
            figures["dose_difference"] = draw_difference(plan, spots, (change.min(), change.max()), note)
        return figures | ({"courses": draw_courses(plan, note)} if plan.case.earlier else {})

    jobs = [lambda: {"dvh": draw_dvh(plan, note)}, lambda: {"dose": draw_dose(plan, spots, note)}]
    return [*jobs, changes, partial(_of_beams, plan, note)]


def _of_beams(plan: Plan, note: str) -> dict[str, Figure]:
    if isinstance(technique := plan.case.technique, ClinicPlan):
        return {} if plan.variables is None else draw_changes(technique, plan.variables, note)
    if fluences := [beam for beam in plan.beams if isinstance(beam, Fluence)]:
        return {"fluence": draw_fluence(fluences, plan.case.protocol.fractions, note)}
    shaped = [beam for beam in plan.beams if isinstance(beam, ControlPoints)]
    return {"fluence": draw_apertures(shaped, plan.case.protocol.fractions, note)} if shaped else {}
