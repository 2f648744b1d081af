"""Laying out the treatment beams of a plan with leaves: their control points, jaws and limits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from rtocl._runtime.arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.photon.control_points import SEGMENT_DEG
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.dose.photon.machine import MLC, OPEN_MM
from rtocl.dose.regions import aim, through_truncation
from rtocl.errors import InputError
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.apertures import Track

Span = tuple[float, float]

_WINDOW_SEGMENTS, _WINDOW_STEP_MM = 24, 15.0
# An arc runs this far past the outermost of the protocol's beams.
_BEYOND_DEG = 20.0
# The beam stays on, except where it would cross a truncated CT. Without MU, leaves would also have no gradient.
_LEAST_MU_A_DEGREE = 0.101
# With the collimator at 0, the leakage between two leaves would add up in one slice of the patient. So arcs turn it,
# by the first of these angles at which the leaves still cover the targets. Two arcs take the same one: they then share
# their views, and a plan takes half as long.
_ARC_COLLIMATOR_DEG = (10.0, -10.0, 5.0, -5.0, 2.0, -2.0)
_PENUMBRA_MM, _OVERLAP_MM = 4.0, 15.0


def lay_out(patient: Patient, protocol: Protocol, engine: PhotonEngine, beams: Sequence[Beam]) -> tuple[Track, ...]:
    """A sliding window from each of the beams, or arcs around them."""
    settings, mlc = protocol.beams, engine.machine.mlc
    target = aim(patient, settings, engine.fan_deg)[1]
    box_of = partial(_box, engine, target[scipy.spatial.ConvexHull(target, qhull_options="QJ").vertices])
    if protocol.delivery.technique == "vmat":
        angles = _arc_angles([beam.gantry_deg for beam in beams])

        def turned(turn_deg: float) -> tuple[Beam, Floats]:
            own = replace(beams[0], collimator_deg=(beams[0].collimator_deg + turn_deg) % 360)
            return own, box_of([replace(own, gantry_deg=angle) for angle in angles.tolist()])

        turns = _ARC_COLLIMATOR_DEG if settings.collimator_deg is None else ()
        straight = turned(0)
        fitting = (each for each in map(turned, turns) if _can_cover(each[1], straight[1], mlc, protocol.delivery.arcs))
        return _arcs(patient, protocol, engine, angles, *next(fitting, straight))
    y_jaws = _y_jaws(box_of(beams)[:, 1], mlc, settings.target_margin_mm)
    return tuple(
        _window(engine, beam, reach, y_jaws, protocol.fractions)
        for beam in beams
        for reach in _reaches(box_of([beam])[:, 0], mlc, 0)
    )


def _can_cover(turned: Floats, straight: Floats, mlc: MLC, arcs: int) -> bool:
    """Whether the leaves reach what they would without the turn, but for a few mm of a corner."""
    widest = max(arcs * mlc.span_mm - 2 * (arcs - 1) * _OVERLAP_MM, float(np.ptp(straight[:, 0])) + _PENUMBRA_MM)
    highest = mlc.boundaries_mm[-1] + _PENUMBRA_MM
    return bool(np.ptp(turned[:, 0]) <= widest and np.abs(turned[:, 1]).max() <= highest)


def _box(engine: PhotonEngine, corners: Floats, beams: Sequence[Beam]) -> Floats:
    """The lowest and the highest X and Y that these beams have to cover."""
    views = np.vstack([beam.view(corners, engine.source_mm)[:, :2] for beam in beams])
    return np.array([views.min(axis=0) - _PENUMBRA_MM, views.max(axis=0) + _PENUMBRA_MM])


def _y_jaws(ends: Floats, mlc: MLC, margin_mm: float) -> Span:
    """At the next borders between leaves."""
    borders = mlc.boundaries_mm
    if np.abs(ends).max() - _PENUMBRA_MM - margin_mm > borders[-1]:
        raise InputError(
            f"The targets reach beyond the {2 * borders[-1]:g} mm that the {mlc.name} leaves cover. Give another --mlc."
        )
    first, last = np.searchsorted(borders, ends).tolist()
    return float(borders[max(first - 1, 0)]), float(borders[min(last, len(borders) - 1)])


def x_jaws(reach: Span, mlc: MLC) -> Span:
    if not mlc.has_x_jaws:
        return -OPEN_MM, OPEN_MM
    return max(reach[0] - 1, -OPEN_MM), min(reach[1] + 1, OPEN_MM)


def _reaches(ends: Floats, mlc: MLC, count: int) -> list[Span]:
    """Ranges of X that are no wider than the leaves' span. With a count of 0, as few as cover the field.

    A beam's jaws do not pass the axis, as not every machine's can.
    """
    span = mlc.span_mm
    lower, upper = max(min(math.floor(ends[0]), -5), 1 - OPEN_MM), min(max(math.ceil(ends[1]), 5), OPEN_MM - 1)
    if upper - lower <= span:
        return [(lower, upper)] * max(count, 1)
    if count == 1:
        return [(-span / 2, span / 2)]
    lower, upper = max(lower, _OVERLAP_MM - span), min(upper, span - _OVERLAP_MM)
    if count:
        return [(lower, min(lower + span, upper)), (max(upper - span, lower), upper)]
    return [(lower, _OVERLAP_MM), (-_OVERLAP_MM, upper)]


def _window(engine: PhotonEngine, beam: Beam, reach: Span, y_jaws: Span, fractions: int) -> Track:
    """A segment has enough MU for the leaves' longest way, at the least dose rate."""
    mlc = engine.machine.mlc
    least_mu = 1.001 * _WINDOW_STEP_MM / mlc.leaf_speed_mm_s * engine.beam_model.least_dose_rate_mu_min / 60
    angles, greatest = (beam.gantry_deg,) * (_WINDOW_SEGMENTS + 1), (1e4,) * _WINDOW_SEGMENTS
    return Track(
        beam, angles, (*x_jaws(reach, mlc), *y_jaws), reach, _WINDOW_STEP_MM, least_mu * fractions / 100, greatest
    )


def _arc_angles(beams_deg: Sequence[float]) -> Floats:
    """Control points around these beams. A gantry cannot pass 180 degrees, so they run from -178 to 178 at most."""
    every = np.arange(SEGMENT_DEG / 2 - 180, 180, SEGMENT_DEG)
    near = np.flatnonzero(degrees_apart(every[:, None], np.array(beams_deg)).min(axis=1) <= _BEYOND_DEG + 2)
    return every[near[0] : near[-1] + 1]


def degrees_apart(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.abs((a - b + 180) % 360 - 180))


def _arcs(
    patient: Patient, protocol: Protocol, engine: PhotonEngine, angles: Floats, beam: Beam, box: Floats
) -> tuple[Track, ...]:
    """Leaves keep up with the fastest gantry. The slowest one and the dose rate limit a segment's MU."""
    machine, mlc = engine.machine, engine.machine.mlc
    middles = ((angles[1:] + angles[:-1]) / 2 % 360).tolist()
    barred = (
        []
        if "truncation" in patient.accepted
        else through_truncation(patient, middles, protocol.beams.target_margin_mm)
    )
    most_mu = 0.999 * SEGMENT_DEG / machine.least_gantry_speed_deg_s * engine.beam_model.dose_rate_mu_min / 60
    greatest = [0.0 if angle in barred else most_mu * protocol.fractions / 100 for angle in middles]
    least = _LEAST_MU_A_DEGREE * SEGMENT_DEG * protocol.fractions / 100
    step_mm = min(SEGMENT_DEG / machine.gantry_speed_deg_s * mlc.leaf_speed_mm_s, 24.0)
    tracks = []
    for number, reach in enumerate(_reaches(box[:, 0], mlc, protocol.delivery.arcs)):
        way = (-1) ** number
        jaws = *x_jaws(reach, mlc), *_y_jaws(box[:, 1], mlc, protocol.beams.target_margin_mm)
        tracks.append(Track(beam, tuple(angles[::way].tolist()), jaws, reach, step_mm, least, tuple(greatest[::way])))
    return tuple(tracks)
