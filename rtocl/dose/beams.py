"""Beam geometry after IEC 61217, and the choice of default beams."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from rtocl._runtime.arrays import Floats
from rtocl.errors import InputError
from rtocl.patient.grid import Triple
from rtocl.patient.patient import Patient

# The distances from the isocentre at which a beam starts to diverge in X and in Y.
Source = tuple[float, float]

# For each DICOM patient position: the patient's direction that points to the gantry (IEC Y), and to the ceiling (Z).
_ROOM_AXES = {
    lead + side: ((0, 0, along), up)
    for lead, along in (("HF", 1), ("FF", -1))
    for side, up in (("S", (0, -1, 0)), ("P", (0, 1, 0)), ("DL", (-1, 0, 0)), ("DR", (1, 0, 0)))
}


@dataclass(frozen=True)
class Beam:
    """The couch stays at zero, except in imported plans. Only photons have a collimator to turn."""

    gantry_deg: float
    isocentre_mm: Triple
    position: str
    couch_deg: float = 0.0
    collimator_deg: float = 0.0

    @property
    def axes(self) -> Floats:
        """Rows: the collimator's X and Y axes, and the direction of travel, in patient coordinates."""
        if self.position not in _ROOM_AXES:
            raise InputError(f"The patient position '{self.position}' is none of {', '.join(_ROOM_AXES)}.")
        y, z = (np.array(axis, dtype=float) for axis in _ROOM_AXES[self.position])
        x, couch = np.cross(y, z), math.radians(self.couch_deg)
        x, y = math.cos(couch) * x - math.sin(couch) * y, math.sin(couch) * x + math.cos(couch) * y
        sin, cos = math.sin(math.radians(self.gantry_deg)), math.cos(math.radians(self.gantry_deg))
        x, z, turn = cos * x - sin * z, sin * x + cos * z, math.radians(self.collimator_deg)
        return np.array([math.cos(turn) * x + math.sin(turn) * y, math.cos(turn) * y - math.sin(turn) * x, -z])

    def view(self, points_mm: Floats, source_mm: Source) -> Floats:
        """The beam's-eye view of points: X and Y projected on the isocentre's plane, and the distance past it."""
        view = (points_mm - np.asarray(self.isocentre_mm)) @ self.axes.T
        view[:, :2] /= 1 + view[:, 2:] / source_mm
        return view


def default_angles(patient: Patient, fan_deg: Sequence[int], barred: Collection[float] = ()) -> tuple[float, ...]:
    """A fan of gantry angles, as far on the tumour's side as it fits, with the shortest paths from skin to target.

    It has as few of the `barred` angles as a fan can.
    """
    centre = patient.centre_mm
    section = patient.structure("Body").section(centre[2])
    side = 1 if centre[0] >= patient.midline_mm else -1

    def direction(angle: float) -> Floats:
        return -Beam(angle, (0, 0, 0), patient.position).axes[2, :2]

    def depth_mm(angle: float) -> float:
        return float(
            section.intersection(shapely.LineString([centre[:2], centre[:2] + 1000 * direction(angle)])).length
        )

    def crossing(fan: tuple[float, ...]) -> float:
        return round(sum(max(-side * direction(angle)[0], 0) for angle in fan), 6)

    fans = [tuple(sorted(float((middle + turn) % 360) for turn in fan_deg)) for middle in range(0, 360, 15)]
    fewest = min(len(set(fan) & set(barred)) for fan in fans)
    fans = [fan for fan in fans if len(set(fan) & set(barred)) == fewest]
    least = min(map(crossing, fans))
    return min((fan for fan in fans if crossing(fan) == least), key=lambda fan: sum(map(depth_mm, fan)))
