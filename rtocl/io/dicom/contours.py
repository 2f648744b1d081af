"""Reading an RT Structure Set."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from shapely.geometry.base import BaseGeometry

from rtocl._runtime import size_caps
from rtocl._runtime.arrays import Floats
from rtocl.errors import InputError
from rtocl.io.dicom.files import DicomFile, decoded, reading
from rtocl.patient.densities import Density
from rtocl.patient.structure import NOTHING, Structure, outline_of, polygons, stack

_CONTOUR_DATA = 0x30060050
_FLAT_MM = 0.5
_QUANTITIES: dict[str, Any] = {
    "REL_STOP_RATIO": "stopping power",
    "REL_ELEC_DENSITY": "electron density",
    "REL_MASS_DENSITY": "mass density",
}
_SAME_PLANE_MM = (0.05, 0.5)


@dataclass(frozen=True, eq=False)
class Roi:
    """One structure as it is stored.

    Attributes:
        kind: Its interpreted type, such as "EXTERNAL" or "PTV"; or empty.
        rings: Its closed contours of at least three points.
        skipped: How many other contours it has.
        fault: Why it cannot be used, if so.
    """

    number: int | None
    name: str
    kind: str
    density: Density | None
    frame: str
    rings: list[Floats]
    exclusive: bool
    skipped: int
    fault: str

    @classmethod
    def of(cls, number: int | None, name: str, observation: Dataset, frame: str, contours: list[Dataset]) -> "Roi":
        kinds = [str(contour.get("ContourGeometricType") or "CLOSED") for contour in contours]
        closed = [_points(contour) for contour, kind in zip(contours, kinds, strict=True) if kind.startswith("CLOSED")]
        rings, fault = [points for points in closed if len(points) >= 3], ""
        if rings and not np.ptp(np.concatenate(rings), axis=0).max() <= size_caps.STRUCTURE_MM:
            fault = f"has points that are not numbers, or more than {size_caps.STRUCTURE_MM} mm apart"
        elif any(np.ptp(points[:, 2]) > _FLAT_MM for points in rings):
            fault = "has contours that are not on axial planes, as from a gantry tilt"
        exclusive = any(kind.endswith("XOR") for kind in kinds)
        kind, density = str(observation.get("RTROIInterpretedType") or "").strip().upper(), _density(observation)
        skipped = len(contours) - len(rings)
        return cls(number, name, kind, density, frame, [] if fault else rings, exclusive, skipped, fault)

    @cached_property
    def heights(self) -> Floats:
        return np.array([float(np.median(points[:, 2])) for points in self.rings])

    def outlines(self, same_plane_mm: float) -> dict[float, BaseGeometry]:
        order = np.argsort(self.heights, kind="stable")
        planes = np.split(order, np.flatnonzero(np.diff(self.heights[order]) > same_plane_mm) + 1) if self.rings else []
        combine = _exclusive_or if self.exclusive else outline_of
        outlines = {float(np.median(self.heights[own])): combine([self.rings[i][:, :2] for i in own]) for own in planes}
        return {z: outline for z, outline in outlines.items() if outline.area > 0}


@dataclass(frozen=True, eq=False)
class StructureSet:
    file: DicomFile

    @property
    def labels(self) -> list[str]:
        """What a user may call it."""
        return [self.file.path, self.file.text("StructureSetLabel"), self.file.text("SOPInstanceUID")]

    def __str__(self) -> str:
        return f"'{self.file.shown(self.labels[1])}' in {self.file.name}"

    @cached_property
    def rois(self) -> list[Roi]:
        """Under the file's own names. A name that repeats gets the ROI's number."""
        header, rois = self.file.header, dict[str, Roi]()
        with reading(self.file.name):
            if "ROIContourSequence" not in header or _cut_short(header):
                raise InputError(
                    f"{self.file.name}: the structure set has no contours, or is cut short. Export it again."
                )
            contours: dict[int, list[Dataset]] = {}
            for item in header.ROIContourSequence:
                contours.setdefault(item.ReferencedROINumber, []).extend(item.get("ContourSequence") or [])
            observations: dict[int, Dataset] = {}
            for item in header.get("RTROIObservationsSequence") or []:  # an ROI may have several
                observations.setdefault(item.get("ReferencedROINumber"), Dataset()).update(
                    {element.tag: element for element in item if element.value}
                )
            if len({item.ROINumber for item in header.StructureSetROISequence}) < len(header.StructureSetROISequence):
                raise InputError(f"{self.file.name}: two structures have the same number. Export the set again.")
            for item in sorted(header.StructureSetROISequence, key=lambda item: not contours.get(item.ROINumber)):
                number, frame = item.ROINumber, str(item.get("ReferencedFrameOfReferenceUID") or "")
                name = self.file.shown(decoded(item.get("ROIName")), is_structure=True) or f"ROI {number}"
                name += f" #{number}" if name in rois else ""
                rois[name] = Roi.of(number, name, observations.get(number, Dataset()), frame, contours.get(number, []))
        return list(rois.values())

    @property
    def frames(self) -> set[str]:
        return {roi.frame for roi in self.rois if roi.rings} - {""}

    @property
    def referenced(self) -> set[str]:
        """The UIDs of the series and slices that it says it was drawn on."""
        with reading(self.file.name):
            return {
                str(value)
                for frame in self.file.header.get("ReferencedFrameOfReferenceSequence") or []
                for study in frame.get("RTReferencedStudySequence") or []
                for series in study.get("RTReferencedSeriesSequence") or []
                for value in (
                    series.get("SeriesInstanceUID"),
                    *(image.get("ReferencedSOPInstanceUID") for image in series.get("ContourImageSequence") or []),
                )
                if value
            }

    @property
    def heights(self) -> Floats:
        return np.concatenate([np.empty(0), *(roi.heights for roi in self.rois)])

    def structures(self, slice_mm: float | None = None, left_out: Collection[str] = ()) -> dict[str, Structure]:
        """Those that have a volume, as drawn. `slice_mm` is the thickness to use if the contours do not show it."""
        # Heights that differ by a small part of the usual gap are one plane, rounded in different ways.
        gaps = np.concatenate([np.empty(0), *(np.diff(np.unique(roi.heights)) for roi in self.rois)])
        same_plane_mm = np.clip(0.2 * np.quantile(gaps, 0.9) if len(gaps) else 0, *_SAME_PLANE_MM)
        with reading(self.file.name):
            rois = [roi for roi in self.rois if roi.name not in left_out]
            outlines = {roi.name: by_z for roi in rois if (by_z := roi.outlines(same_plane_mm))}
        if not (structures := stack(outlines, slice_mm)):
            cause = "spans two slices, so their thickness is unknown" if outlines else "has a volume"
            raise InputError(
                " ".join([f"{self.file.name}: no structure {cause}. Export axial contours.", *self.warnings[:1]])
            )
        return structures

    @property
    def warnings(self) -> list[str]:
        drawn = [roi.name for roi in self.rois if roi.rings]
        twins = [(first, name) for name in drawn if (first := name.rpartition(" #")[0]) in drawn]
        return [
            *(f"'{roi.name}' {roi.fault}, and is left out." for roi in self.rois if roi.fault),
            *(f"Two structures are named '{first}'. The second is read as '{name}'." for first, name in twins),
        ]


def _density(observation: Dataset) -> Density | None:
    stated = {
        each.get("ROIPhysicalProperty"): each.get("ROIPhysicalPropertyValue")
        for each in observation.get("ROIPhysicalPropertiesSequence") or []
    }
    for term, quantity in _QUANTITIES.items():
        if stated.get(term) not in (None, ""):
            return Density(quantity, float(stated[term]))
    return None


def _cut_short(header: Dataset) -> bool:
    """pydicom would read what there is of the contours, without a word."""
    element = header.get_item("ROIContourSequence")
    return isinstance(element, RawDataElement) and len(element.value or b"") < element.length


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
