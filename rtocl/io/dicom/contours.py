"""Reading an RT Structure Set."""

from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset
from shapely.geometry.base import BaseGeometry

from rtocl._arrays import Floats
from rtocl.errors import InputError
from rtocl.io.dicom.files import reading
from rtocl.patient.structure import NOTHING, Structure, outline_of, polygons, stack

_SAME_PLANE_MM = 0.05
_CONTOUR_DATA = 0x30060050


@dataclass(frozen=True)
class StructureSet:
    """The structures that have a volume, under the file's own names. Points and empty ROIs are left out."""

    structures: dict[str, Structure]
    external: list[str]
    frames: set[str]
    warnings: list[str]


def read_structures(dataset: Dataset, slice_mm: float | None = None) -> StructureSet:
    """Read every ROI. `slice_mm` is the thickness to use if the contours do not show it."""
    with reading(dataset.filename):
        contours = {roi.ReferencedROINumber: roi.get("ContourSequence") or [] for roi in dataset.ROIContourSequence}
        kinds = {
            note.get("ReferencedROINumber"): note.get("RTROIInterpretedType")
            for note in dataset.get("RTROIObservationsSequence") or []
        }
        outlines: dict[str, dict[float, BaseGeometry]] = {}
        external, frames, warnings = [], set(), []
        for roi in dataset.StructureSetROISequence:
            name = str(roi.get("ROIName") or "").strip() or f"ROI {roi.ROINumber}"
            by_plane = _outlines(contours.get(roi.ROINumber, []), f"{dataset.filename}: '{name}'")
            if not by_plane:
                continue
            if name in outlines:
                warnings.append(f"Two structures are named '{name}'. The second is read as '{name} #{roi.ROINumber}'.")
                name = f"{name} #{roi.ROINumber}"
            outlines[name] = by_plane
            if kinds.get(roi.ROINumber) == "EXTERNAL":
                external.append(name)
            if frame := roi.get("ReferencedFrameOfReferenceUID"):
                frames.add(str(frame))
    structures = stack(outlines, slice_mm)
    if outlines and not structures:
        raise InputError(f"{dataset.filename}: no structure spans two slices, so their thickness is unknown.")
    return StructureSet(structures, external, frames, warnings)


def _outlines(contours: list[Dataset], subject: str) -> dict[float, BaseGeometry]:
    planes: dict[float, list[Floats]] = {}
    exclusive = False
    for contour in contours:
        kind = str(contour.get("ContourGeometricType"))
        if not kind.startswith("CLOSED") or len(points := _points(contour)) < 3:
            continue
        if not np.isfinite(points).all() or np.ptp(points[:, 2]) > 0.5:
            raise InputError(f"{subject} has a contour that is not on an axial plane. Export axial contours.")
        exclusive |= kind.endswith("XOR")
        z = float(points[0, 2])
        plane = next((known for known in planes if abs(known - z) <= _SAME_PLANE_MM), z)
        planes.setdefault(plane, []).append(points[:, :2])
    outlines = {z: _exclusive_or(rings) if exclusive else outline_of(rings) for z, rings in planes.items()}
    return {z: outline for z, outline in outlines.items() if outline.area > 0}


def _exclusive_or(rings: list[Floats]) -> BaseGeometry:
    outline = NOTHING
    for ring in rings:
        outline = outline.symmetric_difference(outline_of([ring]))
    return polygons(outline)


def _points(contour: Dataset) -> Floats:
    # Parsing the raw bytes is many times faster than pydicom's object for each number.
    element = contour.get_item(_CONTOUR_DATA)
    value = element.value if element is not None and element.value else []
    numbers = value.rstrip(b"\0 ").split(b"\\") if isinstance(value, bytes) else value
    return np.array(numbers, dtype=float).reshape(-1, 3)
