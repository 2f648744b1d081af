"""Reading the dose of earlier courses, and placing it in a patient's frame of reference."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from itertools import combinations
from pathlib import Path

import numpy as np

from rtocl._runtime import size_caps
from rtocl._runtime.arrays import Floats
from rtocl.errors import InputError, located
from rtocl.evaluation.fractionation import check_fractions
from rtocl.evaluation.given import Earlier, EarlierCourse
from rtocl.evaluation.phases import CourseDose, high_dose_gy
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.doses import DoseFile
from rtocl.io.dicom.drawings import different_patients
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import DicomFile, Found, is_archive, scan
from rtocl.io.dicom.registration import transform_between
from rtocl.io.dicom.selection import Selection
from rtocl.patient.acceptance import ask
from rtocl.patient.patient import Patient

_LEAST_COURSE_GY = 10.0
# What the readers of a clinic's dose offer, and what stands for it here.
_OPTIONS = {"--dose-scale": "--prior-scale", "--fractions": "--prior-fractions", r"--rtdose \w+": "--prior FILE"}


def read_earlier(paths: Sequence[Path], patient: Patient, fractions: int | None, scale: float | None) -> Earlier:
    """Each path with a dose is one course. A registration may be in any of them, or beside a file."""
    check_fractions(fractions)
    with ExitStack() as stack:
        given = [stack.enter_context(scan(path)) for path in paths]
        beside = [each for path in paths if path.is_file() and not is_archive(path) for each in _beside(path, stack)]
        plans, registrations = ([f for each in (*given, *beside) for f in each[kind]] for kind in ("RTPLAN", "REG"))
        for each in given:
            if not (each["REG"] or each["RTPLAN"]) or not any(other["RTDOSE"] for other in given):
                each.need("RTDOSE", "dose", "Give --prior the earlier course's RT Dose, or a folder with it.")
        try:
            chosen = Selection(doses=["all"], accept=patient.accepted, dose_scale=scale, fractions=fractions)
            read = [_course(each, plans, registrations, patient, chosen) for each in given if each["RTDOSE"]]
        except InputError as error:
            raise InputError(f"Of the earlier course: {_reworded(str(error))}") from None
    courses = tuple(course for course, _ in read)
    if any(np.array_equal(a.dose.values, b.dose.values) for a, b in combinations(courses, 2)):
        raise InputError("Two of the earlier doses are the same, and would count twice. Give each once.")
    if len(courses) > 1 and (fractions or scale):
        raise InputError("--prior-fractions and --prior-scale are for one earlier course. Export each with its plan.")
    return Earlier(courses, warnings=tuple(f"Of the earlier course: {_reworded(t)}" for _, own in read for t in own))


def _reworded(text: str) -> str:
    for theirs, own in _OPTIONS.items():
        text = re.sub(theirs, own, text)
    return text


def _beside(path: Path, stack: ExitStack) -> list[Found]:
    """The other files in its folder, but not those below."""
    found = []
    for each in sorted(path.parent.iterdir())[: size_caps.FILES]:
        with suppress(InputError, OSError):
            if each != path and each.is_file() and not is_archive(each):
                found.append(stack.enter_context(scan(each)))
    return found


def _course(
    found: Found, plans: Sequence[DicomFile], registrations: Sequence[DicomFile], patient: Patient, chosen: Selection
) -> tuple[EarlierCourse, list[str]]:
    linked = {each for file in found["RTDOSE"] for each in DoseFile(file).plans}
    own = {each.text("SOPInstanceUID"): each for each in plans if each.text("SOPInstanceUID") in linked}
    modalities = {"RTDOSE": found["RTDOSE"], "RTPLAN": found["RTPLAN"] or list(own.values())}
    course = Course.of(Export(Found(found.path, modalities)), chosen)
    warnings, file, study = [*found.warnings, *course.check()], course.doses[0].first.file, patient.study.attributes
    dose = CourseDose.of(course.image)
    transform: Floats = np.eye(4)
    with located(file.name):
        if not dose.values.any():
            raise InputError("the dose is zero everywhere. Export the plan with its dose computed.")
        if different_patients(file.text("PatientID"), study["PatientID"]):
            finding = "The earlier dose and the CT have different patient IDs."
            warnings.append(ask("patient", chosen.accepted, finding, "Use the files of one patient."))
    if (frame := file.text("FrameOfReferenceUID")) != study["FrameOfReferenceUID"] or not frame:
        if frame and (matrix := transform_between(registrations, study["FrameOfReferenceUID"], frame)) is not None:
            transform = matrix
        else:
            deformable = any("DeformableRegistrationSequence" in each.header for each in registrations)
            finding = (
                "The earlier dose is in another frame of reference than the CT, and no rigid registration joins them."
            )
            remedy = (
                "A deformable one is not read: export the earlier dose as your system has mapped it onto the new CT."
                if deformable
                else "Put the DICOM registration beside the dose, or give it as a second --prior."
            )
            with located(file.name):
                warnings.append(ask("frame", chosen.accepted, finding, remedy))
    lower, upper = patient.structure("Body").bounds_mm
    peak = dose.grid.centres(np.array([dose.values.argmax()]))[0]
    if np.any((place := np.linalg.solve(transform, np.r_[peak, 1])[:3]) < lower - 10) or np.any(place > upper + 10):
        warnings.append("Its highest dose lies outside the body on this CT. Check that it is in the right place.")
    if (highest_gy := dose.values.max()) < _LEAST_COURSE_GY and course.fractions != 1 and chosen.dose_scale is None:
        warnings.append(f"Its highest dose is {highest_gy:.2f} Gy. If that is one fraction, give --dose-scale N.")
    count = chosen.fractions or course.fractions
    warnings += filter(None, ["" if chosen.fractions else course.fractionation.doubt])
    dose = dose if count == course.fractions else dose.evenly()
    assumed = max(round(high_dose_gy(dose.values) / 2), 1)
    return EarlierCourse(dose, count or assumed, not count, transform), warnings
