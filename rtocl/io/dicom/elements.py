"""What all written DICOM objects share. Each says that it is for research."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from pydicom import uid
from pydicom.config import disable_value_validation
from pydicom.datadict import dictionary_VR
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag

from rtocl._version import RESEARCH_NOTICE, __version__
from rtocl.dose.beams import Beam
from rtocl.io.dicom.load import STUDY_ATTRIBUTES
from rtocl.io.dicom.texts import LONGEST_BYTES, fitted
from rtocl.patient.patient import Study


def complete(study: Study) -> Study:
    """The study, with new identifiers where it has none."""
    new = {key: str(uid.generate_uid(None)) for key in ("StudyInstanceUID", "FrameOfReferenceUID")}
    return replace(study, attributes=new | {key: value for key, value in study.attributes.items() if value})


def header(sop_class: str, modality: str, study: Study) -> Dataset:
    now = datetime.now()
    return item(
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


def decimal(value: float) -> str:
    """At most the 16 bytes that a decimal string may have."""
    return f"{value:.10g}"


def item(**attributes: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in attributes.items():
        # What is copied from the patient's files may break the rules, and has to stay as it is to match them.
        if keyword in STUDY_ATTRIBUTES:
            with disable_value_validation():
                setattr(dataset, keyword, value)
        elif isinstance(value, str) and (representation := dictionary_VR(keyword)) in LONGEST_BYTES:
            setattr(dataset, keyword, fitted(value, representation))
        else:
            setattr(dataset, keyword, value)
    return dataset


def reference(sop_class: str, instance: str) -> Dataset:
    return item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=instance)


def save(dataset: Dataset, path: Path) -> None:
    # Not every system takes UTF-8, so it is declared only where a text needs it.
    dataset.SpecificCharacterSet = "ISO_IR 100" if _is_ascii(dataset) else "ISO_IR 192"
    # Implicit VR, because a contour may pass the 64 kB that explicit VR allows.
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)


def _is_ascii(dataset: Dataset) -> bool:
    # Contours hold no text, and a look at them would parse their raw bytes.
    for element in (dataset[tag] for tag in dataset.keys() - {Tag("ContourSequence")}):
        if element.VR in (*LONGEST_BYTES, "PN") and not str(element.value).isascii():
            return False
        if element.VR == "SQ" and not all(map(_is_ascii, element.value)):
            return False
    return True


def beam_geometry(beam: Beam) -> dict[str, Any]:
    """What the first control point of any beam has."""
    return {
        "GantryAngle": decimal(beam.gantry_deg),
        "BeamLimitingDeviceAngle": decimal(beam.collimator_deg),
        "PatientSupportAngle": decimal(beam.couch_deg),
        "TableTopPitchAngle": 0.0,
        "TableTopRollAngle": 0.0,
        "IsocenterPosition": list(map(decimal, beam.isocentre_mm)),
        **{f"TableTop{axis}Position": None for axis in ("Vertical", "Longitudinal", "Lateral")},
        **{
            f"{part}RotationDirection": "NONE"
            for part in ("Gantry", "BeamLimitingDevice", "PatientSupport", "TableTopPitch", "TableTopRoll")
        },
    }
