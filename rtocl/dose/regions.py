"""Where dose is computed and where beamlets are aimed: the same for every engine."""

from collections.abc import Sequence

import numpy as np
import shapely
from scipy import ndimage

from rtocl._runtime import size_caps
from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.beams import Beam, default_angles
from rtocl.dose.engine import Engine
from rtocl.dose.settings import BeamSettings
from rtocl.patient.acceptance import ask
from rtocl.patient.grid import Grid
from rtocl.patient.names import LUNGS
from rtocl.patient.patient import Patient

_AIM_STEP_MM = 2.0
_NOMINAL_SOURCE_MM = (1000.0, 1000.0)


def dose_region(patient: Patient, spacing_mm: float, bytes_each: int = 24) -> tuple[Grid, Ints]:
    """A grid over the body, targets and lungs, and those of its voxels that interpolation within them can read.

    Args:
        bytes_each: The memory that the caller will need at least for each voxel of the grid.
    """
    structures = [patient.structure(name) for name in ("Body", *patient.targets, LUNGS) if name in patient.structures]
    corners = np.array([structure.bounds_mm for structure in structures])
    grid = Grid.covering(corners[:, 0].min(axis=0), corners[:, 1].max(axis=0), spacing_mm)
    size_caps.check_limit("The dose grid", grid.voxels, size_caps.DOSE_VOXELS, "voxels", "Use a coarser --grid.")
    size_caps.check_memory(f"A dose grid of {grid.voxels:,} voxels", bytes_each * grid.voxels, "Use a coarser --grid.")
    inside = np.logical_or.reduce([structure.mask(grid) for structure in structures])
    return grid, np.flatnonzero(ndimage.maximum_filter(inside, 3))


def choose_angles(patient: Patient, settings: BeamSettings, engine: Engine) -> tuple[tuple[float, ...], list[str]]:
    """The gantry angles, of which none enters where the CT cuts the patient off; and warnings."""
    usual = settings.proton_gantry_deg if engine.modality == "proton" else settings.photon_gantry_deg
    tried = settings.gantry_deg or usual or range(0, 360, 5)
    barred = through_truncation(patient, tried, settings.target_margin_mm)
    angles = settings.gantry_deg or usual or default_angles(patient, engine.fan_deg, barred)
    if not (crossing := [angle for angle in angles if angle in barred]):
        return angles, []
    finding = (
        f"At gantry {', '.join(f'{angle:g}' for angle in crossing)} the beam enters where the patient runs out of the "
        "CT's field of view, through tissue that would count as air."
    )
    clear = tuple(angle for angle in angles if angle not in barred)
    if not settings.gantry_deg and len(clear) > 1 and "truncation" not in patient.accepted:
        return clear, [f"{finding} The plan does without."]
    return angles, [ask("truncation", patient.accepted, finding, "Choose other angles with --gantry.")]


def through_truncation(patient: Patient, angles: Sequence[float], margin_mm: float) -> list[float]:
    if not len(patient.truncation_mm):
        return []
    target = patient.treated
    outlines = [(shapely.get_coordinates(slab.outline.convex_hull), slab.z_mm) for slab in target.slabs]
    points = np.vstack([np.c_[xy, np.full(len(xy), z)] for xy, z in outlines])

    def crosses(angle: float) -> bool:
        beam = Beam(angle, tuple(target.centroid_mm), patient.position)
        aimed, cut = (beam.view(each, _NOMINAL_SOURCE_MM) for each in (points, patient.truncation_mm))
        field = shapely.multipoints(aimed[:, :2]).convex_hull.buffer(margin_mm)
        return bool(shapely.contains_xy(field, *cut[cut[:, 2] < 0, :2].T).any())

    return [angle for angle in angles if crosses(angle)]


def aim(patient: Patient, settings: BeamSettings, fan_deg: Sequence[int]) -> tuple[list[Beam], Floats]:
    """The beams, centred on the targets, and points that fill those with their margin."""
    isocentre = tuple(np.round(patient.centre_mm, 1).tolist())
    angles = settings.gantry_deg or default_angles(patient, fan_deg)
    beams = [Beam(angle, isocentre, patient.position) for angle in angles]

    target = patient.treated
    lower, upper = target.bounds_mm
    margin = settings.target_margin_mm
    grid = Grid.covering(lower - margin, upper + margin, min(_AIM_STEP_MM, *(upper - lower) / 4))
    distance = ndimage.distance_transform_edt(~target.mask(grid), sampling=grid.spacing_mm[0])
    return beams, grid.centres(np.flatnonzero(distance <= margin))
