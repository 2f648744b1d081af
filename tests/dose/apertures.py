"""Static apertures against the collapsed cone, for the tests and for scripts/studies/validate_dose.py."""

from dataclasses import replace

import numpy as np

from rtocl.dose.beams import Beam
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.photon.machine import GENERIC_LINAC
from rtocl.evaluation.gamma import Gamma
from rtocl.patient.grid import Image
from tests.dose.collapsed_cone import collapsed_cone
from tests.dose.phantoms import ALL_WATER, tank

# Rectangles X1, X2, Y1, Y2 in mm, on the borders of Millennium leaves.
SHAPES = {
    "10 x 10 mm": [(-5, 5, -5, 5)],
    "20 x 20 mm": [(-10, 10, -10, 10)],
    "10 x 60 mm slit": [(10, 20, -30, 30)],
    "L": [(-30, 30, -30, -10), (-30, -10, -10, 30)],
    "steps": [(-35, -5, -30, -15), (-20, 15, -15, 0), (0, 20, 0, 10), (5, 40, 10, 30)],
}
# The collapsed cone has neither head scatter nor rounded leaf ends, so both are left out.
BARE = replace(
    GENERIC_LINAC,
    mlc=replace(GENERIC_LINAC.mlc, dlg_mm=0.0),
    energies=(replace(GENERIC_LINAC.energies[0], head_scatter=0.0),),
)


def with_dlg(machine, dlg_mm):
    return replace(machine, mlc=replace(machine.mlc, dlg_mm=dlg_mm))


def static_dose(ct, rectangles, machine=BARE, jaw_mm=50.0):
    """Of 100 MU from gantry 0, with the isocentre at the origin."""
    middles = (machine.mlc.boundaries_mm[1:] + machine.mlc.boundaries_mm[:-1]) / 2
    leaves = np.full((2, len(middles), 2), -jaw_mm - 20)
    for x1, x2, y1, y2 in rectangles:
        leaves[:, (middles > y1) & (middles < y2)] = x1, x2
    jaws = np.tile([-jaw_mm, jaw_mm], (2, 2))
    beam = ControlPoints(
        PhotonPencilBeam(machine=machine, calibration=ALL_WATER),
        Beam(0, (0, 0, 0), "HFS"),
        np.zeros(2),
        jaws,
        leaves,
        np.ones(1),
    )
    return beam.dose(ct, ct.grid, np.arange(ct.grid.voxels)).reshape(ct.grid.shape)


def cone_to_gy(step_mm):
    """One factor for all apertures, from a 10 x 10 cm field at 10 cm in water."""
    ct = tank(80, 160, step_mm)
    middle, depth = ct.grid.size[0] // 2, round(100 / step_mm)
    ours, theirs = static_dose(ct, [(-50, 50, -50, 50)]), collapsed_cone(ct, 100)
    return ours[middle, depth, middle] / theirs[middle, depth, middle]


def against_cone(ct, shapes, within, to_gy):
    """For each shape, the gamma pass rate, and by what percentage our mean is off where the dose is above 70%."""
    leak, results = BARE.mlc.transmission * collapsed_cone(ct, 100), {}
    for name in shapes:
        parts = (
            collapsed_cone(ct, x2 - x1, y2 - y1, ((x1 + x2) / 2, (y1 + y2) / 2)) for x1, x2, y1, y2 in SHAPES[name]
        )
        theirs, ours = to_gy * (leak + (1 - BARE.mlc.transmission) * sum(parts)), static_dose(ct, SHAPES[name])
        high = within & (theirs > 0.7 * (highest := theirs[within].max()))
        gamma = Gamma.of(Image(ct.grid, theirs), Image(ct.grid, ours), within, highest)
        results[name] = gamma.pass_percent, 100 * (ours[high].mean() / theirs[high].mean() - 1)
    return results
