"""Writing CT, structures and dose."""

import struct
from bisect import bisect
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import shapely
from pydicom import uid
from pydicom.datadict import keyword_dict
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from rtocl._version import RESEARCH_NOTICE
from rtocl.io.dicom.elements import complete, decimal, header, item, reference, save
from rtocl.io.dicom.load import SYNTHETIC_MARK
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.plans import rest_note, rt_plan
from rtocl.io.dicom.radiation import Radiation
from rtocl.io.dicom.revised_plan import write_revised_plan
from rtocl.io.dicom.texts import distinct_names
from rtocl.patient.colours import colours_for
from rtocl.patient.grid import Image
from rtocl.patient.identifiers import SYNTHETIC_ID
from rtocl.patient.names import TARGETS
from rtocl.patient.patient import SYNTHETIC_WARNING, Study
from rtocl.patient.structure import Slab, Structure
from rtocl.patient.target_names import Evidence, read_target
from rtocl.planning.plan import Plan

_DETACHED_STUDY = "1.2.840.10008.3.1.2.3.1"


def write_plan_dicom(plan: Plan, folder: Path) -> None:
    patient = plan.case.patient
    study = complete(patient.study)
    folder.mkdir()
    structures = structure_set({name: patient.structures[name] for name in plan.structures}, study, patient.targets)
    if SYNTHETIC_WARNING in patient.warnings:
        structures.PatientComments = SYNTHETIC_MARK
    radiation = Radiation.of(plan)
    if plan.case.is_anchored:
        plan_uid = write_revised_plan(plan, folder / "RP.dcm")
    else:
        save(beams := rt_plan(plan, study, structures, radiation), folder / "RP.dcm")
        plan_uid = beams.SOPInstanceUID
    save(structures, folder / "RS.dcm")
    dose = dose_grid(plan.remaining_dose, study, radiation, plan_uid)
    dose.DoseComment = rest_note(plan) or dose.DoseComment
    save(dose, folder / "RD.dcm")


def write_recomputed(dose: Image, study: Study, plan: PlanFacts, path: Path) -> None:
    save(dose_grid(dose, complete(study), Radiation.computed(is_ion=plan.is_ion), plan.uid), path)


def write_synthetic_patient(ct: Image, structures: Mapping[str, Structure], folder: Path) -> None:
    """A CT series and its structure set, marked as synthetic."""
    slices = tuple((z, str(uid.generate_uid(None))) for z in ct.grid.axis(2).tolist())
    identity = {"PatientName": "Synthetic^Thorax", "PatientID": SYNTHETIC_ID, "StudyID": "1"}
    study = complete(Study(identity, uid.generate_uid(None), slices))
    for k, (z, instance) in enumerate(slices):
        dataset = header(uid.CTImageStorage, "CT", study)
        dataset.update(_pixels(ct, ct.values[k].astype("<i2"), z))
        dataset.update(
            item(
                SOPInstanceUID=instance,
                SeriesInstanceUID=study.series_uid,
                InstanceNumber=k + 1,
                ImageType=["DERIVED", "SECONDARY", "AXIAL"],
                PatientComments=SYNTHETIC_MARK,
                PatientPosition="HFS",
                BodyPartExamined="CHEST",
                RescaleSlope=1,
                RescaleIntercept=0,
                KVP=None,
                AcquisitionNumber=None,
            )
        )
        save(dataset, folder / f"synthetic-CT{k + 1:03}.dcm")
    drawn = structure_set(structures, study)
    drawn.PatientComments = SYNTHETIC_MARK
    save(drawn, folder / "synthetic-RS.dcm")


def structure_set(structures: Mapping[str, Structure], study: Study, targets: Collection[str] = ()) -> Dataset:
    dataset = header(uid.RTStructureSetStorage, "RTSTRUCT", study)
    frame = dataset.FrameOfReferenceUID
    frames = item(FrameOfReferenceUID=frame)
    if study.series_uid:
        images = [reference(uid.CTImageStorage, instance) for _, instance in study.slices]
        referenced = reference(_DETACHED_STUDY, dataset.StudyInstanceUID)
        referenced.RTReferencedSeriesSequence = [item(SeriesInstanceUID=study.series_uid, ContourImageSequence=images)]
        frames.RTReferencedStudySequence = [referenced]
    numbered = list(enumerate(structures, start=1))
    written = distinct_names(structures)
    colours = colours_for(structures)
    dataset.update(
        item(
            StructureSetLabel="RESEARCH ONLY",
            StructureSetDescription=RESEARCH_NOTICE,
            StructureSetDate=dataset.InstanceCreationDate,
            StructureSetTime=dataset.InstanceCreationTime,
            ApprovalStatus="UNAPPROVED",
            OperatorsName="",
            ReferencedFrameOfReferenceSequence=[frames],
            StructureSetROISequence=[
                item(ROINumber=n, ReferencedFrameOfReferenceUID=frame, ROIName=written[name], ROIGenerationAlgorithm="")
                for n, name in numbered
            ],
            ROIContourSequence=[_drawn(n, structures[name], colours[name], study) for n, name in numbered],
            RTROIObservationsSequence=[
                item(
                    ObservationNumber=n,
                    ReferencedROINumber=n,
                    RTROIInterpretedType=_roi_type(name, targets),
                    ROIInterpreter="",
                )
                for n, name in numbered
            ],
        )
    )
    return dataset


def _drawn(number: int, structure: Structure, colour: str, study: Study) -> Dataset:
    drawn = item(ReferencedROINumber=number, ROIDisplayColor=list(bytes.fromhex(colour[1:])))
    if contours := b"".join(contour for slab in structure.slabs for contour in _contours(slab, study)):
        # Raw bytes spare pydicom an object for each of some million numbers.
        tag = Tag("ContourSequence")
        drawn[tag] = RawDataElement(tag, None, len(contours), contours, 0, True, True)
        drawn.set_original_encoding(True, True, drawn._character_set)
    return drawn


def _roi_type(name: str, targets: Collection[str]) -> str:
    read = read_target(name)
    if name in targets or name in TARGETS:
        return read.kind if read and read.kind in TARGETS else "PTV"
    if name.endswith("_Inner") or (read and read.evidence == Evidence.HELPER):
        return "CONTROL"
    return "EXTERNAL" if name == "Body" else "ORGAN"


def _contours(slab: Slab, study: Study) -> Iterator[bytes]:
    """An item for each border; a hole is a contour inside another."""
    near = study.slices[bisect(study.slices, (slab.z_mm - 0.1, "")) :][:1]
    start = b""
    if near and near[0][0] < slab.z_mm + 0.1:
        image = _encoded("ReferencedSOPClassUID", uid.CTImageStorage) + _encoded("ReferencedSOPInstanceUID", near[0][1])
        start = _encoded("ContourImageSequence", _encoded("Item", image))
    start += _encoded("ContourGeometricType", "CLOSED_PLANAR")
    for ring in shapely.get_rings(shapely.get_parts(slab.outline)):
        points = np.round(shapely.get_coordinates(ring)[:-1], 4)
        text = ((f"%.8g\\%.8g\\{decimal(slab.z_mm)}\\" * len(points)) % tuple(points.ravel().tolist()))[:-1]
        yield _encoded(
            "Item", start + _encoded("NumberOfContourPoints", str(len(points))) + _encoded("ContourData", text)
        )


def _encoded(keyword: str, value: str | bytes) -> bytes:
    """An element in implicit VR little endian (PS3.5, sections 7.1.3 and 7.5)."""
    data, tag = value.encode("latin-1", "replace") if isinstance(value, str) else value, keyword_dict[keyword]
    data += (b"\0" if keyword.endswith("UID") else b" ") * (len(data) % 2)
    return struct.pack("<HHI", tag >> 16, tag & 0xFFFF, len(data)) + data


def dose_grid(dose: Image, study: Study, radiation: Radiation, plan_uid: str) -> Dataset:
    # 16 bits resolve about 0.001 Gy, and some readers fail on 32.
    scaling = f"{max(float(dose.values.max()), 1e-6) / 65000:.6e}"
    heights = dose.grid.axis(2)
    dataset = header(uid.RTDoseStorage, "RTDOSE", study)
    dataset.update(_pixels(dose, np.rint(dose.values / float(scaling)).astype("<u2"), heights[0]))
    dataset.update(
        item(
            NumberOfFrames=len(heights),
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=[decimal(z - heights[0]) for z in heights],
            DoseGridScaling=scaling,
            DoseUnits="GY",
            DoseType=radiation.dose_type,
            DoseSummationType="PLAN",
            DoseComment=RESEARCH_NOTICE,
            OperatorsName="",
            ReferencedRTPlanSequence=[reference(radiation.plan_class, plan_uid)],
        )
    )
    return dataset


def _pixels(image: Image, stored: np.ndarray, z: float) -> Dataset:
    grid = image.grid
    return item(
        ImagePositionPatient=[decimal(value) for value in (*grid.origin_mm[:2], z)],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[decimal(grid.spacing_mm[1]), decimal(grid.spacing_mm[0])],
        SliceThickness=decimal(grid.spacing_mm[2]),
        Rows=grid.size[1],
        Columns=grid.size[0],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=int(stored.dtype.kind == "i"),
        PixelData=stored.tobytes(),
    )
