"""A dose that was planned elsewhere, with its structures. No CT is needed."""

from collections.abc import Mapping
from pathlib import Path

from rtocl.errors import InputError, located
from rtocl.evaluation.prescribed import TargetDose, check_prescription
from rtocl.evaluation.treatment import Treatment
from rtocl.io.dicom import level_evidence
from rtocl.io.dicom.contours import StructureSet
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.drawings import different_patients, read_anatomy, read_drawing
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import Found, open_file, scan
from rtocl.io.dicom.load import SYNTHETIC_MARK
from rtocl.io.dicom.selection import Selection
from rtocl.patient.acceptance import ask
from rtocl.patient.anatomy import bridge_gaps
from rtocl.patient.patient import SYNTHETIC_WARNING
from rtocl.patient.structure import Structure

_LEAST_COURSE_GY = 10.0
# Even low-dose courses for benign disease give 0.5 Gy a fraction.
_LEAST_FRACTION_GY = 0.3


def read_treatment(export: Export, chosen: Selection) -> Treatment:
    """The dose of the whole course, with the structures under standard names."""
    course = Course.of(export, chosen)
    drawn, frame = structure_set_of(export, course), course.doses[0].first.file.text("FrameOfReferenceUID")
    warnings = [*export.found.warnings, *_check_match(drawn, course), *course.check()]
    if not course.image.values.any():
        raise InputError(f"{course.file_name}: the dose is zero everywhere. Export the plan with its dose computed.")
    drawing, remarks = read_drawing(drawn, chosen, frame)
    anatomy = read_anatomy(drawn, drawing, chosen, level_evidence.of_course(course, drawn))
    warnings += [*_check_level(course, anatomy.likely_targets), *remarks, *anatomy.warnings]
    if drawn.file.text("PatientComments") == SYNTHETIC_MARK:
        warnings.append(SYNTHETIC_WARNING)
    gaps = course.gaps
    is_short = course.fractions == 1 or (course.stated and course.stated.readings_gy[0] < _LEAST_COURSE_GY)
    if course.image.values.max() < _LEAST_COURSE_GY and not is_short:
        gaps.append("it may be of one fraction")
    return Treatment(
        course.image,
        anatomy.structures,
        anatomy.origins,
        course.fractions,
        tuple(warnings),
        drawn.file.text("PatientID"),
        (*course.notes, *anatomy.notes),
        (export.found.path.absolute(), chosen),
        course.modality,
        tuple(gaps),
        course.fractionation.doubt,
        chosen.accepted,
        course.dose_type,
    ).in_fractions(chosen.fractions)


def structure_set_of(export: Export, course: Course) -> StructureSet:
    first = course.doses[0]
    plan, frame = first.plans[0].file if first.plans else None, first.first.file.text("FrameOfReferenceUID")
    return export.structure_set(course.chosen.structure_set, plan, frame)


def read_dose_and_structures(structure_path: Path, dose_path: Path, chosen: Selection) -> Treatment:
    """Under the file's own names. The dose may be a folder or an archive, such as of a plan's beams."""
    drawn = StructureSet(open_file(structure_path, "RTSTRUCT"))

    def read(found: Found) -> Treatment:
        course = Course.of(Export(found), chosen)
        warnings = [*found.warnings, *_check_match(drawn, course), *course.check(needs_course=False)]
        if not course.image.values.any():
            warnings.append("The dose is zero everywhere.")
        drawing, remarks = read_drawing(drawn, chosen, course.doses[0].first.file.text("FrameOfReferenceUID"))
        structures, gaps = bridge_gaps(drawing, {})
        warnings += [*remarks, *(warning for own in gaps.values() for warning in own)]
        dose, fractions, doubt = course.fractionation
        whole = Treatment(dose, structures, {}, fractions, tuple(warnings), fraction_doubt=doubt)
        return whole.in_fractions(chosen.fractions)

    if dose_path.is_dir() or dose_path.suffix.lower() == ".zip":
        with scan(dose_path) as found:
            return read(found)
    return read(Found(dose_path, {"RTDOSE": [open_file(dose_path, "RTDOSE")]}))


def _check_match(drawn: StructureSet, course: Course) -> list[str]:
    files, accepted = [each.file for dose in course.doses for each in dose.files], course.chosen.accepted
    warnings = []
    with located(f"{drawn.file.name} and {course.file_name}"):
        if different_patients(*(file.text("PatientID") for file in (drawn.file, *files))):
            finding = "The structures and the dose have different patient IDs."
            warnings.append(ask("patient", accepted, finding, "Use the files of one patient."))
        if (frame := files[0].text("FrameOfReferenceUID")) and drawn.frames and frame not in drawn.frames:
            finding = (
                "The structures and the dose have different frames of reference, so their coordinates need not match."
            )
            warnings.append(ask("frame", accepted, finding, "Use files of the same planning CT."))
    return warnings


def _check_level(course: Course, targets: Mapping[str, Structure]) -> list[str]:
    """The dose in the target against the plan's prescription or, without one, against the rest of the dose."""
    found, highest_gy, warnings = TargetDose.of(course.image, targets), course.image.values.max(), []
    if stated := course.stated:
        advice = " ".join(course.plans_without_dose) or "Check the choice of dose with rtocl inspect."
        with located(course.file_name):
            warnings += check_prescription(found, stated, course.chosen.accepted, advice)
    if not stated and (count := course.fractions or 1) > 1 and highest_gy < _LEAST_FRACTION_GY * count:
        finding = f"The highest dose is {highest_gy:.2f} Gy, for a plan of {count} fractions."
        remedy = f"If this is one of them, add --dose-scale {count}."
        with located(course.file_name):
            warnings.append(ask("prescription", course.chosen.accepted, finding, remedy))
    elif highest_gy < _LEAST_COURSE_GY:
        warnings.append(f"The highest dose is {highest_gy:.2f} Gy. If that is one fraction, give --dose-scale N.")
    if found.hottest_gy < 0.6 * highest_gy:
        warnings.append(
            f"The dose reaches {highest_gy:.1f} Gy, but its median in {found.name} is only {found.median_gy:.1f} Gy. "
            "Check that the dose and the targets belong together."
        )
    return warnings
