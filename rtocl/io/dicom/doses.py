"""RT Dose objects, and the dose of a course from one or several of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydicom.pixels import pixel_array

from rtocl import _limits
from rtocl.dose.probe import Probe
from rtocl.errors import InputError
from rtocl.io.dicom.files import DicomFile, reading
from rtocl.io.dicom.volumes import SAME_PLACE_MM, Stack
from rtocl.patient.grid import Grid, Image
from rtocl.planning.protocol import HIGHEST_DOSE_GY

_WHOLE = ("", "PLAN", "MULTI_PLAN")


def read_dose(file: DicomFile) -> Image:
    """In Gy."""
    name, header = file.name, file.header
    with reading(name):
        if (frames := int(header.get("NumberOfFrames") or 1)) < 2:
            raise InputError(f"{name}: this RT Dose holds no three-dimensional grid. Export the dose volume.")
        if (units := file.text("DoseUnits").upper()) != "GY":
            raise InputError(f"{name}: the dose is in {units or 'unknown'} units. Export it as absolute dose in Gy.")
        voxels = frames * header.Rows * header.Columns
        _limits.check_limit(f"{name}: the dose", voxels, _limits.DOSE_VOXELS, "voxels", "Export a coarser grid.")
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


def _links(file: DicomFile) -> tuple[str, list[tuple[int, int]]]:
    """The UID of a dose's plan, and the fraction groups and beams of it that the dose is of."""
    with reading(file.name):
        plans = file.header.get("ReferencedRTPlanSequence") or []
        beams = [
            (int(group.get("ReferencedFractionGroupNumber") or 1), int(beam.ReferencedBeamNumber))
            for plan in plans
            for group in plan.get("ReferencedFractionGroupSequence") or []
            for beam in group.get("ReferencedBeamSequence") or []
        ]
        return str(plans[0].get("ReferencedSOPInstanceUID") or "") if plans else "", beams


@dataclass(frozen=True, eq=False)
class PlanDose:
    """The files that together hold one plan's dose, and that plan if it is at hand."""

    files: Sequence[DicomFile]
    plan: DicomFile | None

    @property
    def kind(self) -> str:
        return self.files[0].text("DoseSummationType").upper()

    @property
    def labels(self) -> list[str]:
        first = self.files[0]
        return [first.name, first.text("SOPInstanceUID"), self.plan.text("RTPlanLabel") if self.plan else ""]

    def __str__(self) -> str:
        parts = f" and {len(self.files) - 1} more of type {self.kind}" * (len(self.files) > 1)
        return self.files[0].name + parts + f", of the plan '{self.labels[2]}'" * bool(self.plan)

    def doubts(self) -> list[str]:
        """Refuses a dose of which a part is known to be missing or repeated."""
        first, doubts = self.files[0], []
        beams = [beam for file in self.files for beam in _links(file)[1]]
        planned = _treated_beams(self.plan) if self.plan else set()
        if self.kind == "BEAM" and len(set(beams)) < len(beams):
            raise InputError(f"{first.name}: a beam of this plan has two doses. Keep one of them in the folder.")
        if self.kind == "BEAM" and beams and (absent := sorted({n for _, n in planned} - {n for _, n in beams})):
            raise InputError(
                f"{first.name}: the dose of beam {absent[0]} is missing. Export all beams, or the plan's sum."
            )
        if self.kind not in _WHOLE and not (self.kind == "BEAM" and planned and len(self.files) == len(planned)):
            doubts.append(
                f"The dose is from {len(self.files)} file(s) of type {self.kind}, which may be only part of a course."
            )
        if self.plan and "IonBeamSequence" in self.plan.header and first.text("DoseType") == "PHYSICAL":
            doubts.append("This ion dose is physical, without an RBE. It is used as it is.")
        return doubts


def _treated_beams(plan: DicomFile) -> set[tuple[int, int]]:
    with reading(plan.name):
        header = plan.header
        beams = header.get("IonBeamSequence") or header.get("BeamSequence") or []
        treating = {beam.BeamNumber for beam in beams if beam.get("TreatmentDeliveryType") in (None, "", "TREATMENT")}
        return {
            (int(group.FractionGroupNumber), int(beam.ReferencedBeamNumber))
            for group in header.get("FractionGroupSequence") or []
            for beam in group.get("ReferencedBeamSequence") or []
            if beam.ReferencedBeamNumber in treating and beam.get("BeamMeterset") != 0
        }


def doses_in(files: Sequence[DicomFile], plans: Sequence[DicomFile]) -> list[PlanDose]:
    """A plan's beams or fraction groups count as one dose, and only if their sum is not there too."""
    by_uid = {plan.text("SOPInstanceUID"): plan for plan in plans}
    grids = [file for file in files if file.text("Rows")] or files
    groups: dict[tuple[str, str, object], list[DicomFile]] = {}
    for file in grids:
        kind = file.text("DoseSummationType").upper()
        groups.setdefault((_links(file)[0], kind, kind not in ("BEAM", "FRACTION") and file), []).append(file)
    summed = {plan for plan, kind, _ in groups if kind in _WHOLE}
    return [
        PlanDose(group, by_uid.get(plan))
        for (plan, kind, _), group in groups.items()
        if kind in _WHOLE or plan not in summed
    ]


def total(doses: Sequence[PlanDose]) -> Image:
    """Their sum. Where the grids differ, it is on the finest spacing, over all that any of them covers."""
    files = [file for dose in doses for file in dose.files]
    if len({file.text("FrameOfReferenceUID") for file in files} - {""}) > 1:
        raise InputError(
            f"{files[0].name}: the doses to be summed are in different frames of reference. Choose others."
        )
    images = [read_dose(file) for file in files]
    if len(grids := list(dict.fromkeys(image.grid for image in images))) == 1:
        return Image(grids[0], np.sum([image.values for image in images], axis=0))
    spacing = np.min([grid.spacing_mm for grid in grids], axis=0)
    lower = np.min([grid.origin_mm for grid in grids], axis=0)
    upper = np.max([[grid.axis(dimension)[-1] for dimension in range(3)] for grid in grids], axis=0)
    size = np.ceil((upper - lower) / spacing - 1e-6).astype(int) + 1
    grid = Grid(tuple(lower.tolist()), tuple(spacing.tolist()), tuple(size.tolist()))
    _limits.check_limit(
        f"{files[0].name}: the sum", grid.voxels, _limits.DOSE_VOXELS, "voxels", "Export the plan's sum."
    )
    planes = [
        np.sum([Probe.at(image.grid, points).read(image.values) for image in images], axis=0)
        for points in map(grid.centres, np.arange(grid.voxels).reshape(size[2], -1))
    ]
    return Image(grid, np.reshape(planes, grid.shape))
