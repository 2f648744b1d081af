"""What the plans and the dose of an export say of the dose levels of its targets."""

from collections.abc import Callable, Sequence

from rtocl.errors import InputError
from rtocl.io.dicom.contours import StructureSet
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.selection import Selection
from rtocl.io.dicom.stated_doses import course_totals, readings, references
from rtocl.patient.grid import Image
from rtocl.patient.levels import LevelEvidence
from rtocl.patient.names import spelling


def of_course(course: Course, drawn: StructureSet) -> LevelEvidence:
    """For a dose that is to be measured or adapted."""
    return _evidence(course.own_plans, drawn, lambda: course.image, is_subject=True)


def of_export(export: Export, drawn: StructureSet) -> LevelEvidence:
    """For a new plan. That needs neither the folder's plans nor its dose, so nothing in them can stop it."""

    def dose() -> Image | None:
        try:
            course = Course.of(export, Selection())
            course.check()
            return course.image if _is_in_frame(course.doses[0].first.file.text("FrameOfReferenceUID"), drawn) else None
        except InputError:
            return None

    try:
        plans = [
            plan
            for plan in export.plans
            if plan.is_for_treatment
            and not plan.is_rejected
            and _is_in_frame(plan.file.text("FrameOfReferenceUID"), drawn)
        ]
        return _evidence(plans, drawn, dose, is_subject=False)
    except InputError:
        return LevelEvidence(dose=dose)


def _is_in_frame(frame: str, drawn: StructureSet) -> bool:
    return not (frame and drawn.frames) or frame in drawn.frames


def _evidence(
    plans: Sequence[PlanFacts], drawn: StructureSet, dose: Callable[[], Image | None], *, is_subject: bool
) -> LevelEvidence:
    names, stated, known = {roi.number: roi.name for roi in drawn.rois}, dict[str, float](), list[float]()
    for plan in plans:
        own: dict[str, float] = {}
        for each in references(plan):
            known.append(each.dose_gy)
            name = spelling(each.description, list(names.values())) or names.get(each.roi_number)
            if name and not each.is_point:
                own[name] = max(each.dose_gy, own.get(name, 0.0))
        stated |= {name: round(gy + stated.get(name, 0.0), 4) for name, gy in own.items()}
    if plans and all(each_plan := list(map(readings, plans))):
        known += course_totals(each_plan)
    return LevelEvidence(stated, sum(len(plan.groups) for plan in plans) < 2, known, dose, is_subject)
