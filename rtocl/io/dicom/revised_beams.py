"""Writing new leaves, MU and spot weights into the beams of a clinic's RT Plan."""

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Floats
from rtocl.io.dicom.apertures import numbered, positions_of
from rtocl.io.dicom.control_points import code, number, numbers, points_of
from rtocl.io.dicom.elements import decimal, item
from rtocl.io.dicom.unmodelled import LEAVES
from rtocl.techniques.clinic.changes import BeamChange

_KIND = "RTBeamLimitingDeviceType"


def revise_beam(beam: Dataset, change: BeamChange) -> Floats:
    """The result is the factor on the meterset between each two control points. What has not changed stays as it is."""
    if change.shifts_mm is None:
        return _revise_spots(beam, change.factors)
    _revise_leaves(beam, change.shifts_mm)
    points = points_of(beam)
    weights = np.array([number(point, "CumulativeMetersetWeight") for point in points], dtype=float)
    steps = np.diff(weights).clip(0)
    if not np.isnan(steps[:-1]).any() and len(steps) > 1:
        weights[-1] = np.nan_to_num(weights[-1], nan=number(beam, "FinalCumulativeMetersetWeight") or np.nan)
        steps = np.diff(weights).clip(0)
        if np.ptp(change.factors[steps > 0]) > 0:
            shares = np.cumsum(steps * change.factors) / (steps @ change.factors)
            for k, point in enumerate(points[1:-1]):
                if steps[k + 1 :].any():
                    point.CumulativeMetersetWeight = decimal(weights[0] + shares[k] * (weights[-1] - weights[0]))
    return change.factors


def _revise_leaves(beam: Dataset, shifts_mm: Floats) -> None:
    listed = [code(each, _KIND) for each in beam.get("BeamLimitingDeviceSequence") or [] if code(each, _KIND) in LEAVES]
    positions, first = positions_of(beam), 0
    for kind, written in zip(numbered(listed), listed, strict=True):
        old = np.array(positions[kind])
        shifts = shifts_mm[:, first : (first := first + old.shape[1] // 2)]
        shifts = np.pad(shifts, ((0, 0), (0, old.shape[1] // 2 - shifts.shape[1]), (0, 0)))
        new = old + shifts.transpose(0, 2, 1).reshape(old.shape)
        for k, point in enumerate(points_of(beam)):
            devices = point.get("BeamLimitingDevicePositionSequence") or []
            own = dict(zip(numbered([code(each, _KIND) for each in devices]), devices, strict=True)).get(kind)
            if own is None and not np.array_equal(new[k], new[k - 1]):  # as where only the other layer had moved
                devices.append(own := item(RTBeamLimitingDeviceType=written))
                own.LeafJawPositions = list(map(decimal, new[k]))
            elif own is not None and not np.array_equal(new[k], old[k]):
                each = zip(own.LeafJawPositions, old[k], new[k], strict=True)
                own.LeafJawPositions = [text if a == b else decimal(round(b, 9)) for text, a, b in each]


def _revise_spots(beam: Dataset, factors: Floats) -> Floats:
    points, rise, of_layers = points_of(beam), 0.0, []
    for point in points:
        old = numbers(point, "ScanSpotMetersetWeights")
        if rise and (before := number(point, "CumulativeMetersetWeight")) is not None:
            point.CumulativeMetersetWeight = decimal(before + rise)
        new, count = old.copy(), np.count_nonzero(old)
        new[old > 0], factors = (old[old > 0] * factors[:count]).astype(np.float32), factors[count:]
        if not np.array_equal(new, old):
            is_raw = isinstance(point.ScanSpotMetersetWeights, bytes)  # explicit VR cannot hold over 64 kB otherwise
            point.ScanSpotMetersetWeights = new.astype("<f4").tobytes() if is_raw else new.tolist()
        rise += new.sum() - old.sum()
        of_layers.append(new.sum() / old.sum() if count else 1.0)
    if rise and (final := number(beam, "FinalCumulativeMetersetWeight")) is not None:
        beam.FinalCumulativeMetersetWeight = decimal(final + rise)
    return np.array(of_layers[:-1])
