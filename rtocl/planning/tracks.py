"""Laying out the treatment beams of a plan with leaves: their control points, jaws and limits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import ConvexHull

from rtocl._runtime.arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.calibration import within_body
from rtocl.dose.matrix import VOXEL_BYTES, Given, check_size, place_fields
from rtocl.dose.photon.apertures import ApertureMatrix, Track
from rtocl.dose.photon.beamlets import SOURCE_MM
from rtocl.dose.photon.collimator import OPEN_MM, Collimator
from rtocl.dose.photon.engine import ApertureEngine
from rtocl.dose.photon.leaves import SEGMENT_DEG
from rtocl.dose.photon.views import check_views
from rtocl.dose.regions import aim, dose_region, through_truncation
from rtocl.errors import InputError
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol

_WINDOW_SEGMENTS, _WINDOW_STEP_MM = 24, 15.0
# An arc runs this far past the outermost of the protocol's beams.
_BEYOND_DEG = 20.0
# The beam stays on, except where it would cross a truncated CT. Without MU, leaves would also have no gradient.
_LEAST_MU_A_DEGREE = 0.101
_PENUMBRA_MM, _OVERLAP_MM = 4.0, 15.0


def lay_out(patient: Patient, protocol: Protocol, engine: ApertureEngine, given: Given) -> ApertureMatrix:
    settings, collimator = protocol.beams, engine.collimator
    grid, voxels = dose_region(patient, settings.grid_mm, VOXEL_BYTES)
    fields = place_fields(within_body(patient), patient, settings, engine, given)
    check_size(engine, fields, grid, voxels)  # of the ideal plan that this one starts from
    beams, target = [field.beam for field in fields], aim(patient, settings, engine.fan_deg)[1]
    corners = target[ConvexHull(target, qhull_options="QJ").vertices]
    if protocol.delivery.technique == "vmat":
        angles = _arc_angles([beam.gantry_deg for beam in beams])
        box = _box([replace(beams[0], gantry_deg=angle) for angle in angles.tolist()], corners)
        tracks = _arcs(patient, protocol, beams[0], angles, box[:, 0], collimator)
    else:
        box = _box(beams, corners)
        tracks = [
            _window(beam, reach, collimator, protocol.fractions)
            for beam in beams
            for reach in _reaches(_box([beam], corners)[:, 0], collimator, 0)
        ]
    borders = collimator.boundaries_mm
    if np.abs(box[:, 1]).max() - _PENUMBRA_MM - settings.target_margin_mm > borders[-1]:
        raise InputError(
            f"The targets reach beyond the {2 * borders[-1]:g} mm that the {collimator.name} leaves cover. Give "
            "another --mlc."
        )
    first, last = np.searchsorted(borders, box[:, 1]).tolist()
    pairs = max(first - 1, 0), min(last, len(borders) - 1)
    check_views(len({angle for track in tracks for angle in track.gantry_deg}), len(voxels))
    body_ct = partial(within_body, patient)
    return ApertureMatrix.lifted(grid, voxels, tuple(tracks), pairs, fields=fields, engine=engine, body_ct=body_ct)


def _box(beams: Sequence[Beam], corners: Floats) -> Floats:
    """The lowest and the highest X and Y that these beams have to cover."""
    views = np.vstack([beam.view(corners, SOURCE_MM)[:, :2] for beam in beams])
    return np.array([views.min(axis=0) - _PENUMBRA_MM, views.max(axis=0) + _PENUMBRA_MM])


def _reaches(ends: Floats, collimator: Collimator, count: int) -> list[tuple[float, float]]:
    """Ranges of X that are no wider than the leaves' span. With a count of 0, as few as cover the field.

    A beam's jaws do not pass the axis, as not every machine's can.
    """
    span = collimator.span_mm
    lower, upper = max(min(math.floor(ends[0]), -5), 1 - OPEN_MM), min(max(math.ceil(ends[1]), 5), OPEN_MM - 1)
    if upper - lower <= span:
        return [(lower, upper)] * max(count, 1)
    if count == 1:
        return [(-span / 2, span / 2)]
    lower, upper = max(lower, _OVERLAP_MM - span), min(upper, span - _OVERLAP_MM)
    if count:
        return [(lower, min(lower + span, upper)), (max(upper - span, lower), upper)]
    return [(lower, _OVERLAP_MM), (-_OVERLAP_MM, upper)]


def _window(beam: Beam, reach: tuple[float, float], collimator: Collimator, fractions: int) -> Track:
    """A segment has enough MU for the leaves' longest way, at the least dose rate."""
    least_mu = 1.001 * _WINDOW_STEP_MM / collimator.leaf_speed_mm_s * collimator.least_dose_rate_mu_min / 60
    angles, greatest = (beam.gantry_deg,) * (_WINDOW_SEGMENTS + 1), (1e4,) * _WINDOW_SEGMENTS
    return Track(beam, angles, reach, _WINDOW_STEP_MM, least_mu * fractions / 100, greatest)


def _arc_angles(beams_deg: Sequence[float]) -> Floats:
    """Control points around these beams. A gantry cannot pass 180 degrees, so they run from -178 to 178 at most."""
    every = np.arange(SEGMENT_DEG / 2 - 180, 180, SEGMENT_DEG)
    near = np.flatnonzero(degrees_apart(every[:, None], np.array(beams_deg)).min(axis=1) <= _BEYOND_DEG + 2)
    return every[near[0] : near[-1] + 1]


def degrees_apart(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.abs((a - b + 180) % 360 - 180))


def _arcs(
    patient: Patient, protocol: Protocol, beam: Beam, angles: Floats, ends: Floats, collimator: Collimator
) -> list[Track]:
    """Leaves keep up with the fastest gantry. The slowest one and the dose rate limit a segment's MU."""
    middles = ((angles[1:] + angles[:-1]) / 2 % 360).tolist()
    barred = (
        []
        if "truncation" in patient.accepted
        else through_truncation(patient, middles, protocol.beams.target_margin_mm)
    )
    most_mu = 0.999 * SEGMENT_DEG / collimator.least_gantry_speed_deg_s * collimator.dose_rate_mu_min / 60
    greatest = [0.0 if angle in barred else most_mu * protocol.fractions / 100 for angle in middles]
    least = _LEAST_MU_A_DEGREE * SEGMENT_DEG * protocol.fractions / 100
    step_mm = min(SEGMENT_DEG / collimator.gantry_speed_deg_s * collimator.leaf_speed_mm_s, 24.0)
    return [
        Track(beam, tuple(angles[::way].tolist()), reach, step_mm, least, tuple(greatest[::way]))
        for way, reach in zip((1, -1), _reaches(ends, collimator, protocol.delivery.arcs), strict=False)
    ]
