"""RT Dose objects: their grids, what they refer to, and their sum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset
from pydicom.pixels import pixel_array

from rtocl._runtime import size_caps
from rtocl.errors import InputError
from rtocl.evaluation.completeness import on_grid
from rtocl.evaluation.phases import CourseDose
from rtocl.io.dicom.files import DicomFile, reading
from rtocl.io.dicom.volumes import SAME_PLACE_MM, Stack
from rtocl.patient.grid import Grid, Image
from rtocl.protocol.goals import HIGHEST_DOSE_GY


def read_dose(file: DicomFile) -> Image:
    """In Gy."""
    name, header = file.name, file.header
    with reading(name):
        if (frames := int(header.get("NumberOfFrames") or 1)) < 2:
            raise InputError(f"{name}: this RT Dose holds no three-dimensional grid. Export the dose volume.")
        if (units := file.text("DoseUnits").upper()) != "GY":
            raise InputError(f"{name}: the dose is in {units or 'unknown'} units. Export it as absolute dose in Gy.")
        voxels = frames * header.Rows * header.Columns
        size_caps.check_limit(f"{name}: the dose", voxels, size_caps.DOSE_VOXELS, "voxels", "Export a coarser grid.")
        values = pixel_array(file.whole()) * float(header.DoseGridScaling)
        if not values.min() >= 0 or file.text("DoseType") == "ERROR":
            raise InputError(f"{name}: the grid is a difference, or holds negative values. Export a dose.")
        if values.max() > 4 * HIGHEST_DOSE_GY:
            raise InputError(f"{name}: a maximum of {values.max():.0f} Gy looks like cGy. Export the dose in Gy.")
        corners = _corners(file)
        if len(corners) != len(values):
            raise InputError(f"{name}: there are {len(values)} frames but {len(corners)} offsets. Export it again.")
        order = np.argsort(corners[:, 2])
        if np.diff(corners[order, 2]).min() < 0.01:
            raise InputError(f"{name}: the dose's frames repeat, or are not axial. Export an axial grid.")
        return Stack.of(corners[order], header, f"{name}: the dose").image(values[order])


def _corners(file: DicomFile) -> np.ndarray:
    """Offsets are along the frames' normal from 0, or else they are z itself (PS3.3 C.8.8.3.2)."""
    header = file.header
    first, offsets = (
        np.array(header.ImagePositionPatient, dtype=float),
        np.array(header.GridFrameOffsetVector, dtype=float),
    )
    if abs(offsets[0]) < 1e-3:
        normal = np.cross(*np.array(header.ImageOrientationPatient, dtype=float).reshape(2, 3))
    elif abs(offsets[0] - first[2]) < SAME_PLACE_MM:
        normal = np.array([0, 0, 1])
    else:
        raise InputError(
            f"{file.name}: its frame offsets start at {offsets[0]:g}, which is neither 0 nor the first frame's z of "
            f"{first[2]:g}, so its position is unclear. Export it again."
        )
    return np.asarray(first + np.outer(offsets - offsets[0], normal))


class Piece(NamedTuple):
    """What a dose is of within its plan. None stands for all."""

    group: int
    source: int | None = None  # a beam, or a brachytherapy set-up
    control_points: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False)
class DoseFile:
    """An RT Dose, and what it says that it is the dose of (PS3.3 C.8.8.3)."""

    file: DicomFile

    @property
    def kind(self) -> str:
        return self.file.text("DoseSummationType").upper()

    @property
    def dose_type(self) -> str:
        return self.file.text("DoseType").upper()

    @cached_property
    def _links(self) -> list[Dataset]:
        with reading(self.file.name):
            return list(self.file.header.get("ReferencedRTPlanSequence") or [])

    @cached_property
    def plans(self) -> tuple[str, ...]:
        """Their UIDs."""
        return tuple(str(each) for link in self._links if (each := link.get("ReferencedSOPInstanceUID")))

    @property
    def plan_classes(self) -> set[str]:
        return {str(link.get("ReferencedSOPClassUID")) for link in self._links}

    @cached_property
    def pieces(self) -> list[Piece]:
        pieces = []
        with reading(self.file.name):
            for group in (group for link in self._links for group in link.get("ReferencedFractionGroupSequence") or []):
                number = int(group.get("ReferencedFractionGroupNumber") or 1)
                own = [
                    Piece(number, int(setup.ReferencedBrachyApplicationSetupNumber))
                    for setup in group.get("ReferencedBrachyApplicationSetupSequence") or []
                ]
                for beam in group.get("ReferencedBeamSequence") or []:
                    ranges: list[tuple[int, int] | None] = [
                        (int(each.ReferencedStartControlPointIndex), int(each.ReferencedStopControlPointIndex))
                        for each in beam.get("ReferencedControlPointSequence") or []
                    ]
                    own += [Piece(number, int(beam.ReferencedBeamNumber), each) for each in ranges or [None]]
                pieces += own if own and not self.kind.startswith("FRACTION") else [Piece(number)]
        return pieces

    @cached_property
    def records(self) -> list[str]:
        """The UIDs of the treatment records that it is the dose of."""
        with reading(self.file.name):
            links = self.file.header.get("ReferencedTreatmentRecordSequence") or []
            return [str(link.get("ReferencedSOPInstanceUID")) for link in links]

    @cached_property
    def overview(self) -> list[tuple[int, float | None]]:
        """The fractions and the prescription of each plan, where the dose states them itself."""
        with reading(self.file.name):
            return [
                (
                    int(plan.get("NumberOfFractionsIncluded") or 0),
                    max(
                        (
                            float(each.get("TotalPrescriptionDose") or 0)
                            for each in plan.get("PrescriptionOverviewSequence") or []
                        ),
                        default=0,
                    )
                    or None,
                )
                for plan in self.file.header.get("PlanOverviewSequence") or []
            ]

    @cached_property
    def peak_gy(self) -> float:
        """NaN if the file cannot be read. Using it says why."""
        try:
            return float(read_dose(self.file).values.max())
        except InputError:
            return math.nan

    @property
    def is_empty(self) -> bool:
        """Whether it holds no dose: only zeros, or a difference."""
        return self.dose_type == "ERROR" or self.peak_gy == 0


def total(files: Sequence[DicomFile], factors: Sequence[float]) -> CourseDose:
    """Their weighted sum. Where the grids differ, it is on the finest spacing, over all that any of them covers."""
    images = [
        Image(each.grid, factor * each.values) for each, factor in zip(map(read_dose, files), factors, strict=True)
    ]
    if len(grids := list(dict.fromkeys(image.grid for image in images))) == 1:
        return CourseDose(grids[0], np.sum([image.values for image in images], axis=0))
    spacing = np.min([grid.spacing_mm for grid in grids], axis=0)
    lower = np.min([grid.origin_mm for grid in grids], axis=0)
    upper = np.max([[grid.axis(dimension)[-1] for dimension in range(3)] for grid in grids], axis=0)
    size = np.ceil((upper - lower) / spacing - 1e-6).astype(int) + 1
    grid = Grid(tuple(lower.tolist()), tuple(spacing.tolist()), tuple(size.tolist()))
    size_caps.check_limit(
        f"{files[0].name}: the sum", grid.voxels, size_caps.DOSE_VOXELS, "voxels", "Export the plan's sum."
    )
    values, continued = np.zeros(grid.shape), np.zeros(grid.shape)
    for image in images:
        values += on_grid(image, grid)
        continued += on_grid(image, grid, is_continued=True)
    return CourseDose(grid, values, continued=continued)
