"""A patient, or a dose with its structures, from DICOM."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from pydicom.dataset import Dataset

from rtocl import _progress
from rtocl.errors import InputError, located
from rtocl.io.dicom.contours import StructureSet, read_structures
from rtocl.io.dicom.files import open_file, reading, scan
from rtocl.io.dicom.volumes import read_ct, read_dose
from rtocl.patient.grid import Image
from rtocl.patient.patient import SYNTHETIC_WARNING, Patient, Study, assemble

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


def read_patient(folder: Path, chosen: Mapping[str, str | Sequence[str]] | None = None) -> Patient:
    """Read the one CT series and the one structure set at or below a folder."""
    found = scan(folder)
    with reading(folder):
        structure_file = _only_structure_set(found, folder)
        slices = _series_for(structure_file, found, folder)
        header = slices[0]
        ct = read_ct(slices, folder)
        _progress.report("Reading structures")
        drawn = read_structures(structure_file, ct.grid.spacing_mm[2])
        _check_frame(drawn, structure_file, header, "CT")
        warnings = list(drawn.warnings)
        if header.get("PatientComments") == SYNTHETIC_MARK:
            warnings.append(SYNTHETIC_WARNING)
        if not (position := str(header.get("PatientPosition") or "")):
            warnings.append("The CT gives no patient position. Gantry angles assume head first, supine.")
        study = Study(
            {key: str(header.get(key) or "") for key in STUDY_ATTRIBUTES},
            str(header.get("SeriesInstanceUID", "")),
            tuple(sorted((float(s.ImagePositionPatient[2]), str(s.get("SOPInstanceUID", ""))) for s in slices)),
        )
    with located(structure_file.filename):
        return assemble(
            ct,
            drawn.structures,
            position=position or "HFS",
            external=drawn.external,
            chosen=chosen,
            warnings=warnings,
            study=study,
        )


def read_dose_and_structures(structure_path: Path, dose_path: Path) -> tuple[Image, StructureSet]:
    structure_file, dose_file = open_file(structure_path, "RTSTRUCT"), open_file(dose_path, "RTDOSE")
    dose, drawn = read_dose(dose_file), read_structures(structure_file)
    if not drawn.structures:
        raise InputError(f"{structure_path}: no structure has a volume. Export the set with its contours.")
    _check_frame(drawn, structure_file, dose_file, "dose")
    if (summation := dose_file.get("DoseSummationType")) not in (None, "", "PLAN", "MULTI_PLAN"):
        drawn.warnings.append(f"{dose_path} holds the dose of type {summation}, which may be only part of a course.")
    return dose, drawn


def _check_frame(drawn: StructureSet, structure_file: Dataset, other: Dataset, noun: str) -> None:
    frame = other.get("FrameOfReferenceUID")
    if frame and drawn.frames and frame not in drawn.frames:
        raise InputError(
            f"{structure_file.filename}: the structures and the {noun} ({other.filename}) have different frames of "
            "reference, so their coordinates need not match. Use files of the same planning CT."
        )


def _only_structure_set(found: Mapping[str, list[Dataset]], folder: Path) -> Dataset:
    for modality, noun in (("CT", "CT slices"), ("RTSTRUCT", "structure set")):
        if modality not in found:
            held = ", ".join(f"{len(files)} {name}" for name, files in found.items()) or "no DICOM file"
            raise InputError(f"{folder}: no {noun} (found {held}). Export the planning CT with its RT Structure Set.")
    if len(sets := found["RTSTRUCT"]) > 1:
        listed = ", ".join(str(dataset.filename) for dataset in sets)
        raise InputError(f"{folder}: there are {len(sets)} structure sets ({listed}). Keep one in the folder.")
    return sets[0]


def _series_for(structure_file: Dataset, found: Mapping[str, list[Dataset]], folder: Path) -> list[Dataset]:
    """The only CT series, or the one that the structure set refers to."""
    series: dict[str, list[Dataset]] = {}
    for dataset in found["CT"]:
        if "LOCALIZER" not in (dataset.get("ImageType") or ()):
            series.setdefault(str(dataset.get("SeriesInstanceUID")), []).append(dataset)
    referenced = {
        str(each.get("SeriesInstanceUID"))
        for frame in structure_file.get("ReferencedFrameOfReferenceSequence") or []
        for study in frame.get("RTReferencedStudySequence") or []
        for each in study.get("RTReferencedSeriesSequence") or []
    }
    candidates = [slices for uid, slices in series.items() if uid in referenced] or list(series.values())
    if len(candidates) != 1:
        listed = ", ".join(f"{len(slices)} slices from {slices[0].filename}" for slices in candidates) or "only scouts"
        raise InputError(f"{folder}: it is unclear which CT series to plan on ({listed}). Keep one in the folder.")
    return candidates[0]
