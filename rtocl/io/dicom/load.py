"""A patient to plan, from DICOM."""

from dataclasses import replace

from rtocl._runtime import progress
from rtocl.errors import located
from rtocl.io.dicom import level_evidence
from rtocl.io.dicom.contours import StructureSet
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.ct import Series
from rtocl.io.dicom.drawings import different_patients, read_anatomy, read_drawing
from rtocl.io.dicom.export import Export, on_slices
from rtocl.io.dicom.files import DicomFile
from rtocl.io.dicom.selection import Selection
from rtocl.patient.acceptance import ask
from rtocl.patient.checks import agreement
from rtocl.patient.densities import choose_overrides
from rtocl.patient.patient import SYNTHETIC_WARNING, Patient, Study, assemble
from rtocl.patient.structure import Structure

STUDY_ATTRIBUTES = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
    "FrameOfReferenceUID",
    "PositionReferenceIndicator",
)
SYNTHETIC_MARK = "rtocl synthetic patient"
# Without a shared frame of reference, this much of the lungs' contours must hold lung on the CT.
_CLOSE_AGREEMENT = 0.9


def read_patient(
    export: Export, chosen: Selection, plan: DicomFile | None = None, course: Course | None = None
) -> Patient:
    """With a plan to recompute, no target or organ is needed. With a course, its dose is to be adapted."""
    export.found.need("CT", "CT slices", "Export the planning CT with its RT Structure Set.")
    drawn = export.structure_set(chosen.structure_set, plan)
    series = export.series_for(drawn, chosen.series)
    ct, first = series.scan, series.first
    progress.report("Reading structures")
    drawing, remarks = read_drawing(drawn, chosen, first.text("FrameOfReferenceUID"), ct.image.grid.spacing_mm[2])
    evidence = level_evidence.of_course(course, drawn) if course else level_evidence.of_export(export, drawn)
    anatomy = read_anatomy(drawn, drawing, chosen, None if plan else evidence)
    warnings = [*export.found.warnings, *ct.warnings, *remarks]
    if first.text("PatientComments") == SYNTHETIC_MARK:
        warnings.append(SYNTHETIC_WARNING)
    if not (position := first.text("PatientPosition").upper()):
        warnings.append("The CT gives no patient position. Gantry angles assume head first, supine.")
    warnings += _check_match(drawn, anatomy.structures.get("Lungs"), series, chosen)
    study = Study(
        {key: first.text(key) for key in STUDY_ATTRIBUTES}, first.text("SeriesInstanceUID"), ct.slices, ct.uneven
    )
    with located(drawn.file.name):
        stated = {roi.name: roi.density for roi in drawn.rois if roi.density}
        overrides, not_applied = choose_overrides(anatomy.drawn, drawing.types, stated, chosen.overrides)
        patient = assemble(
            ct.image,
            anatomy,
            position=position or "HFS",
            warnings=warnings,
            study=study,
            accepted=chosen.accepted,
            for_planning=plan is None,
        )
    return replace(patient, overrides=overrides, warnings=(*patient.warnings, *not_applied))


def _check_match(drawn: StructureSet, lungs: Structure | None, series: Series, chosen: Selection) -> list[str]:
    """Where the identifiers do not show that the structures were drawn on this CT, the geometry has to."""
    frame, findings = series.first.text("FrameOfReferenceUID"), {}
    if different_patients(series.first.text("PatientID"), drawn.file.text("PatientID")):
        findings["patient"] = "different patient IDs"
    if frame and drawn.frames and frame not in drawn.frames:
        findings["frame"] = "different frames of reference"
    if frame in drawn.frames and not findings:
        return []
    fits = lungs is not None and agreement(series.scan.image, lungs) >= _CLOSE_AGREEMENT
    if findings and not (fits and (on_slices(drawn, series) > 0.9 or "frame" not in findings)):
        with located(f"{drawn.file.name} and {series.first.name}"):
            return [
                ask(
                    check,
                    chosen.accepted,
                    f"The structures and the CT have {what}, and the contours do not show that they match.",
                    "Use the structure set of this planning CT.",
                )
                for check, what in findings.items()
            ]
    what = " and ".join(findings.values()) or "no shared frame of reference"
    return [
        f"The structures and the CT have {what}. They are matched by their coordinates: check the contours in dose.png."
    ]
