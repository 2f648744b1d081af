"""Where dose is computed and where beamlets are aimed: the same for every engine."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from rtocl import _limits
from rtocl._arrays import Floats, Ints
from rtocl.dose.beams import Beam, default_angles
from rtocl.dose.settings import BeamSettings
from rtocl.patient import algebra
from rtocl.patient.grid import Grid
from rtocl.patient.patient import Patient

_AIM_STEP_MM = 2.0


def dose_region(patient: Patient, spacing_mm: float) -> tuple[Grid, Ints]:
    """A grid over the body, targets and lungs, and those of its voxels that interpolation within them can read."""
    structures = [patient.structure(name) for name in ("Body", "PTV", "GTV", "Lungs") if name in patient.structures]
    corners = np.array([structure.bounds_mm for structure in structures])
    grid = Grid.covering(corners[:, 0].min(axis=0), corners[:, 1].max(axis=0), spacing_mm)
    _limits.check_limit("The dose grid", grid.voxels, _limits.DOSE_VOXELS, "voxels", "Use a coarser --grid.")
    inside = np.logical_or.reduce([structure.mask(grid) for structure in structures])
    return grid, np.flatnonzero(ndimage.maximum_filter(inside, 3))


def aim(patient: Patient, settings: BeamSettings, fan_deg: Sequence[int]) -> tuple[list[Beam], Floats]:
    """The beams, centred on the PTV, and points that fill the targets with their margin."""
    ptv = patient.structure("PTV")
    isocentre = tuple(np.round(ptv.centroid_mm, 1).tolist())
    angles = settings.gantry_deg or default_angles(patient, fan_deg)
    beams = [Beam(angle, isocentre, patient.position) for angle in angles]

    target = algebra.union([ptv, patient.structure("GTV")])
    lower, upper = target.bounds_mm
    margin = settings.target_margin_mm
    grid = Grid.covering(lower - margin, upper + margin, min(_AIM_STEP_MM, *(upper - lower) / 4))
    distance = ndimage.distance_transform_edt(~target.mask(grid), sampling=grid.spacing_mm[0])
    return beams, grid.centres(np.flatnonzero(distance <= margin))
