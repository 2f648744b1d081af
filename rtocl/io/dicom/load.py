"""A patient to plan, or a treatment to measure, from DICOM."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rtocl import _progress
from rtocl.dose.treatment import Treatment
from rtocl.errors import InputError, located
from rtocl.io.dicom.contours import StructureSet
from rtocl.io.dicom.ct import Series
from rtocl.io.dicom.doses import PlanDose, total
from rtocl.io.dicom.export import Export, on_slices
from rtocl.io.dicom.files import DicomFile, open_file, reading, scan
from rtocl.patient.checks import agreement
from rtocl.patient.grid import Image
from rtocl.patient.names import Choices, map_names
from rtocl.patient.patient import NEEDED, SYNTHETIC_WARNING, Patient, Study, assemble, standardise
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
_LEAST_COURSE_GY = 10.0


@dataclass(frozen=True)
class Selection:
    """The user's choices among an export's objects, each by its number in the list or by a label."""

    structures: Choices | None = None
    series: str | int | None = None
    structure_set: str | int | None = None
    doses: Sequence[str | int] = ()


def read_patient(export: Export, chosen: Selection, plan: DicomFile | None = None) -> Patient:
    """With a plan to recompute, no target or organ is needed."""
    export.found.need("CT", "CT slices", "Export the planning CT with its RT Structure Set.")
    drawn = export.structure_set(chosen.structure_set, plan)
    series = export.series_for(drawn, chosen.series)
    ct, first = series.scan, series.first
    _progress.report("Reading structures")
    structures = _usable(drawn, chosen, ct.image.grid.spacing_mm[2])
    warnings = [*export.found.warnings, *ct.warnings, *drawn.warnings]
    if first.text("PatientComments") == SYNTHETIC_MARK:
        warnings.append(SYNTHETIC_WARNING)
    if not (position := first.text("PatientPosition").upper()):
        warnings.append("The CT gives no patient position. Gantry angles assume head first, supine.")
    warnings += _match(drawn, structures, series, chosen)
    with located(drawn.file.name):
        return assemble(
            ct.image,
            structures,
            position=position or "HFS",
            external=[roi.name for roi in drawn.rois if roi.external],
            chosen=chosen.structures,
            warnings=warnings,
            study=Study(
                {key: first.text(key) for key in STUDY_ATTRIBUTES},
                first.text("SeriesInstanceUID"),
                ct.slices,
                ct.uneven,
            ),
            needed=() if plan else NEEDED,
        )


def _usable(drawn: StructureSet, chosen: Selection, slice_mm: float | None) -> dict[str, Structure]:
    """The structures, unless a part of a standard one would be lost."""
    faults = {roi.name: roi.fault for roi in drawn.rois if roi.fault}
    with located(drawn.file.name):
        mapping = map_names(
            [roi.name for roi in drawn.rois if roi.rings or roi.fault], chosen=chosen.structures, strict=False
        )
        if lost := [part for parts in mapping.values() for part in parts if part in faults]:
            raise InputError(
                f"'{lost[0]}' {faults[lost[0]]}. Export axial contours, or choose others with --structure."
            )
    return drawn.structures(slice_mm)


def _match(drawn: StructureSet, structures: dict[str, Structure], series: Series, chosen: Selection) -> list[str]:
    """Where the identifiers do not show that the structures were drawn on this CT, the geometry has to."""
    frame, ids = (
        series.first.text("FrameOfReferenceUID"),
        {each.text("PatientID") for each in (series.first, drawn.file)},
    )
    others = len(ids - {""}) > 1
    if frame in drawn.frames and not others:
        return []
    contradicted = bool(frame and drawn.frames - {frame})
    what = (
        "different patient IDs"
        if others
        else "different frames of reference"
        if contradicted
        else "no shared frame of reference"
    )
    lungs = [
        structures[name] for name in map_names(structures, chosen=chosen.structures, strict=False).get("Lungs", ())
    ]
    shown = min((agreement(series.scan.image, lung) for lung in lungs), default=0.0) >= _CLOSE_AGREEMENT
    if not (shown and (on_slices(drawn, series) > 0.9 or not contradicted)) and (contradicted or others):
        raise InputError(
            f"{drawn.file.name}: the structures and the CT ({series.first.name}) have {what}, and the contours do not "
            "show that they match. Use the structure set of this planning CT."
        )
    return [
        f"The structures and the CT have {what}. They are matched by their coordinates: check the contours in dose.png."
    ]


def read_treatment(export: Export, chosen: Selection) -> Treatment:
    """A dose that was planned elsewhere, with the structures under standard names. No CT is needed."""
    doses = export.plan_doses(chosen.doses)
    drawn = export.structure_set(chosen.structure_set, doses[0].plan, doses[0].files[0].text("FrameOfReferenceUID"))
    dose, warnings = _dose_for(drawn, doses)
    if dose.values.max() < _LEAST_COURSE_GY:
        warnings.append(
            f"The highest dose is {dose.values.max():.2f} Gy. If that is one fraction, export the whole course."
        )
    external, structures = [roi.name for roi in drawn.rois if roi.external], _usable(drawn, chosen, None)
    with located(drawn.file.name):
        named, origins, doubts = standardise(structures, external, chosen.structures)
    warnings = [*export.found.warnings, *warnings, *doubts]
    warnings += [SYNTHETIC_WARNING] * (drawn.file.text("PatientComments") == SYNTHETIC_MARK)
    fractions = _fractions(doses[0].plan) if len(doses) == 1 and doses[0].plan else None
    return Treatment(dose, named, origins, fractions, tuple(warnings), drawn.file.text("PatientID"))


def _fractions(plan: DicomFile) -> int | None:
    with reading(plan.name):
        groups = plan.header.get("FractionGroupSequence") or []
        return int(groups[0].get("NumberOfFractionsPlanned") or 0) or None if len(groups) == 1 else None


def read_dose_and_structures(structure_path: Path, dose_path: Path, wanted: Sequence[str | int] = ()) -> Treatment:
    """Under the file's own names. The dose may be a folder or an archive, such as of a plan's beams."""
    drawn = StructureSet(open_file(structure_path, "RTSTRUCT"))
    if dose_path.is_dir() or dose_path.suffix.lower() == ".zip":
        with scan(dose_path) as found:
            dose, warnings = _dose_for(drawn, Export(found).plan_doses(wanted))
            warnings += found.warnings
    else:
        dose, warnings = _dose_for(drawn, [PlanDose([open_file(dose_path, "RTDOSE")], None)])
    return Treatment(dose, drawn.structures(), {}, None, tuple(warnings))


def _dose_for(drawn: StructureSet, doses: Sequence[PlanDose]) -> tuple[Image, list[str]]:
    first = doses[0].files[0]
    if (frame := first.text("FrameOfReferenceUID")) and drawn.frames and frame not in drawn.frames:
        raise InputError(
            f"{drawn.file.name}: the structures and the dose ({first.name}) have different frames of reference, so "
            "their coordinates need not match. Use files of the same planning CT."
        )
    return total(doses), [*drawn.warnings, *dict.fromkeys(doubt for dose in doses for doubt in dose.doubts())]
