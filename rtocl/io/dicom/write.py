"""Writing CT, structures and dose. Every file says that it is for research."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag

from rtocl._version import RESEARCH_NOTICE, __version__
from rtocl.io.dicom.load import STUDY_ATTRIBUTES, SYNTHETIC_MARK
from rtocl.patient.colours import colours_for
from rtocl.patient.grid import Image
from rtocl.patient.patient import Study
from rtocl.patient.structure import Slab, Structure
from rtocl.planning.plan import Plan

_ROI_TYPES = {"GTV": "GTV", "PTV": "PTV", "Body": "EXTERNAL"}
_DETACHED_STUDY = "1.2.840.10008.3.1.2.3.1"


def write_plan_dicom(plan: Plan, folder: Path) -> None:
    patient = plan.case.patient
    study = _complete(patient.study)
    folder.mkdir()
    _save(structure_set({name: patient.structures[name] for name in plan.structures}, study), folder / "RS.dcm")
    _save(dose_grid(plan.dose, study, plan.case.matrix.engine.modality == "proton"), folder / "RD.dcm")


def write_synthetic_patient(ct: Image, structures: Mapping[str, Structure], folder: Path) -> None:
    """A CT series and its structure set, marked as synthetic."""
    slices = tuple((z, str(uid.generate_uid(None))) for z in ct.grid.axis(2).tolist())
    identity = {"PatientName": "Synthetic^Thorax", "PatientID": "SYNTHETIC"}
    study = _complete(Study(identity, uid.generate_uid(None), slices))
    for k, (z, instance) in enumerate(slices):
        dataset = _header(uid.CTImageStorage, "CT", study)
        dataset.update(_pixels(ct, ct.values[k].astype("<i2"), z))
        dataset.update(
            _item(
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
        _save(dataset, folder / f"synthetic-CT{k + 1:03}.dcm")
    _save(structure_set(structures, study), folder / "synthetic-RS.dcm")


def structure_set(structures: Mapping[str, Structure], study: Study) -> Dataset:
    dataset = _header(uid.RTStructureSetStorage, "RTSTRUCT", study)
    frame = dataset.FrameOfReferenceUID
    reference = _item(FrameOfReferenceUID=frame)
    if study.series_uid:
        images = [_reference(uid.CTImageStorage, instance) for _, instance in study.slices]
        referenced = _reference(_DETACHED_STUDY, dataset.StudyInstanceUID)
        referenced.RTReferencedSeriesSequence = [_item(SeriesInstanceUID=study.series_uid, ContourImageSequence=images)]
        reference.RTReferencedStudySequence = [referenced]
    numbered = list(enumerate(structures, start=1))
    colours = colours_for(structures)
    dataset.update(
        _item(
            StructureSetLabel="RESEARCH ONLY",
            StructureSetDescription=RESEARCH_NOTICE,
            StructureSetDate=dataset.InstanceCreationDate,
            StructureSetTime=dataset.InstanceCreationTime,
            ApprovalStatus="UNAPPROVED",
            OperatorsName="",
            ReferencedFrameOfReferenceSequence=[reference],
            StructureSetROISequence=[
                _item(ROINumber=n, ReferencedFrameOfReferenceUID=frame, ROIName=name, ROIGenerationAlgorithm="")
                for n, name in numbered
            ],
            ROIContourSequence=[
                _item(
                    ReferencedROINumber=n,
                    ROIDisplayColor=list(bytes.fromhex(colours[name][1:])),
                    ContourSequence=[contour for slab in structures[name].slabs for contour in _contours(slab, study)],
                )
                for n, name in numbered
            ],
            RTROIObservationsSequence=[
                _item(
                    ObservationNumber=n,
                    ReferencedROINumber=n,
                    RTROIInterpretedType=_ROI_TYPES.get(name, "ORGAN"),
                    ROIInterpreter="",
                )
                for n, name in numbered
            ],
        )
    )
    return dataset


def _contours(slab: Slab, study: Study) -> list[Dataset]:
    """One contour for each border; a hole is a contour inside another."""
    images = [instance for z, instance in study.slices if abs(z - slab.z_mm) < 0.1]
    contours = []
    for ring in shapely.get_rings(shapely.get_parts(slab.outline)):
        points = np.round(shapely.get_coordinates(ring)[:-1], 4)
        z = _decimal(slab.z_mm)
        text = "\\".join(f"{x}\\{y}\\{z}" for x, y in points.tolist()).encode()
        text += b" " * (len(text) % 2)
        contour = _item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(points))
        if images:
            contour.ContourImageSequence = [_reference(uid.CTImageStorage, images[0])]
        # Raw bytes spare pydicom an object for each of some million numbers.
        tag = Tag("ContourData")
        contour[tag] = RawDataElement(tag, "DS", len(text), text, 0, True, True)
        contour.set_original_encoding(True, True, contour._character_set)
        contours.append(contour)
    return contours


def dose_grid(dose: Image, study: Study, protons: bool = True) -> Dataset:
    # 16 bits resolve about 0.001 Gy, and some readers fail on 32.
    scaling = f"{max(float(dose.values.max()), 1e-6) / 65000:.6e}"
    heights = dose.grid.axis(2)
    dataset = _header(uid.RTDoseStorage, "RTDOSE", study)
    dataset.update(_pixels(dose, np.rint(dose.values / float(scaling)).astype("<u2"), heights[0]))
    dataset.update(
        _item(
            NumberOfFrames=len(heights),
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            GridFrameOffsetVector=[_decimal(z - heights[0]) for z in heights],
            DoseGridScaling=scaling,
            DoseUnits="GY",
            DoseType="EFFECTIVE" if protons else "PHYSICAL",
            DoseSummationType="PLAN",
            DoseComment=RESEARCH_NOTICE,
            OperatorsName="",
            # The standard demands this reference of a whole plan's dose, whether or not the plan is exported.
            ReferencedRTPlanSequence=[
                _reference(uid.RTIonPlanStorage if protons else uid.RTPlanStorage, uid.generate_uid(None))
            ],
        )
    )
    return dataset


def _complete(study: Study) -> Study:
    """The study, with new identifiers where it has none."""
    new = {key: str(uid.generate_uid(None)) for key in ("StudyInstanceUID", "FrameOfReferenceUID")}
    return Study(new | {key: value for key, value in study.attributes.items() if value}, study.series_uid, study.slices)


def _header(sop_class: str, modality: str, study: Study) -> Dataset:
    now = datetime.now()
    return _item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=sop_class,
        SOPInstanceUID=uid.generate_uid(None),
        SeriesInstanceUID=uid.generate_uid(None),
        SeriesNumber=1,
        InstanceNumber=1,
        Modality=modality,
        InstanceCreationDate=f"{now:%Y%m%d}",
        InstanceCreationTime=f"{now:%H%M%S}",
        Manufacturer="rtocl",
        SoftwareVersions=__version__,
        SeriesDescription=RESEARCH_NOTICE,
        **{key: study.attributes.get(key, "") for key in STUDY_ATTRIBUTES},
    )


def _pixels(image: Image, stored: np.ndarray, z: float) -> Dataset:
    grid = image.grid
    return _item(
        ImagePositionPatient=[_decimal(value) for value in (*grid.origin_mm[:2], z)],
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[_decimal(grid.spacing_mm[1]), _decimal(grid.spacing_mm[0])],
        SliceThickness=_decimal(grid.spacing_mm[2]),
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


def _decimal(value: float) -> str:
    """At most the 16 bytes that a decimal string may have."""
    return f"{value:.10g}"


def _item(**attributes: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def _reference(sop_class: str, instance: str) -> Dataset:
    return _item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=instance)


def _save(dataset: Dataset, path: Path) -> None:
    # Implicit VR, because a contour may pass the 64 kB that explicit VR allows.
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
