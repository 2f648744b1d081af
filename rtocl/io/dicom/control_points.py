"""The values of a beam's control points, and how its axes turn between them (PS3.3 C.8.8.14.5 and C.8.8.14.8).

A control point repeats only what changes. A segment is the way from one control point to the next.
"""

import itertools

import numpy as np
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Bools, Floats
from rtocl.dose.beams import Beam
from rtocl.errors import InputError
from rtocl.io.dicom.files import attribute_name, decoded
from rtocl.io.dicom.plan_facts import angles_differ

_SIGNS = {"CW": 1, "CC": -1}
# A static beam's gantry may be written with this much noise.
_NOISE_DEG = 1.0


def code(item: Dataset, keyword: str) -> str:
    """A coded value; empty if there is none."""
    return decoded(item.get(keyword)).upper()


def numbers(item: Dataset, keyword: str) -> Floats:
    """Those of an attribute; none if it is empty or absent."""
    try:
        value = _raw_decimals(item, keyword) or item.get(keyword)
        if isinstance(value, bytes):  # explicit VR cannot hold a spot map of over 64 kB as what it is
            value = np.frombuffer(value, dtype="<f4")
        values = np.array([] if value is None or (isinstance(value, str) and not value) else value, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"its {attribute_name(keyword)} is not a number. Export it again.")
    return values


def _raw_decimals(item: Dataset, keyword: str) -> list[bytes]:
    """Leaves' positions, unless they are parsed already. pydicom would make an object of each."""
    element = item.get_item(keyword) if keyword == "LeafJawPositions" else None
    is_raw = isinstance(element, RawDataElement) and element.VR in (None, "DS")
    return text.split(b"\\") if element and is_raw and (text := (element.value or b"").rstrip(b"\0 ")) else []


def number(item: Dataset, keyword: str) -> float | None:
    values = numbers(item, keyword)
    return float(values[0]) if len(values) else None


def points_of(beam: Dataset) -> list[Dataset]:
    points = list(beam.get("IonControlPointSequence") or beam.get("ControlPointSequence") or [])
    if not points:
        raise InputError("it has no control points. Export the finished plan.")
    return points


def stated(beam: Dataset, keyword: str) -> list[float]:
    """The values of the control points that give one."""
    return [value for point in points_of(beam) if (value := number(point, keyword)) is not None]


def final_weight(beam: Dataset) -> float | None:
    """The stated one, or else the last control point's. None if the weights are empty, as DICOM allows."""
    if (final := number(beam, "FinalCumulativeMetersetWeight")) is not None:
        return final
    # Without it, only their count shows that no control point is lost.
    points, count = points_of(beam), number(beam, "NumberOfControlPoints")
    if count and count != len(points):
        raise InputError(f"it has {len(points)} of its {count:g} control points, and no final weight. Export it again.")
    return number(points[-1], "CumulativeMetersetWeight")


def geometry(beam: Dataset, position: str) -> Beam:
    """At the first control point."""
    first = points_of(beam)[0]
    gantry, isocentre = number(first, "GantryAngle"), numbers(first, "IsocenterPosition")
    if gantry is None or len(isocentre) != 3:
        lacking = "gantry angle" if gantry is None else "isocentre"
        raise InputError(f"its first control point gives no {lacking}. Export the plan that was made on this CT.")
    couch, collimator = (number(first, f"{axis}Angle") or 0.0 for axis in ("PatientSupport", "BeamLimitingDevice"))
    x, y, z = isocentre.tolist()
    made = Beam(gantry % 360, (x, y, z), position, couch, collimator)
    try:
        _ = made.axes
    except InputError:
        raise InputError(
            f"it has the patient position {position}, which rtocl does not model. Only plans of a patient who lies "
            "head or feet first are read."
        ) from None
    return made


def is_turning(beam: Dataset, axis: str) -> bool:
    """`axis` is the start of its attributes' keywords, such as "Gantry"."""
    return _angle_changes(beam, axis) or bool(_whole_turns(beam, axis).any())


def gantry_path(beam: Dataset) -> Floats:
    """The angle at each control point. It runs on past 360 and below 0."""
    points, signs = points_of(beam), _signs(beam, "Gantry")
    angles = [stated(beam, "GantryAngle")[0]]
    if not _angle_changes(beam, "Gantry"):
        return np.asarray(angles[0] + 360.0 * np.r_[0, np.cumsum(_whole_turns(beam, "Gantry"))])
    for point, sign in zip(points[1:], signs, strict=True):
        angle = number(point, "GantryAngle")
        # Within an arc, an angle that is repeated is a pause: systems leave the direction as it is there.
        if angle is None or not angles_differ(angle, angles[-1]):
            angles.append(angles[-1])
            continue
        turn = (angle - angles[-1]) % 360
        is_back = sign < 0 if sign else turn > 180
        angles.append(angles[-1] + (turn - 360 if is_back else turn))
    _check_directions(beam, np.diff(angles) * _irradiates(points), signs)
    return np.array(angles)


def _check_directions(beam: Dataset, turns_deg: Floats, signs: Floats) -> None:
    """Without a direction, a series of short steps still shows the way. A single step does not."""
    undirected = np.abs(turns_deg[(signs == 0) & (turns_deg != 0)])
    is_noise = code(beam, "BeamType") == "STATIC" and undirected.sum() < _NOISE_DEG
    if len(undirected) and not is_noise and (np.count_nonzero(turns_deg) == 1 or undirected.max() > 179):
        raise InputError(
            "its gantry angle changes with no direction of rotation, so the arc could go either way round. Export it "
            "with its Gantry Rotation Direction."
        )
    for _, run in itertools.groupby(turns_deg[turns_deg != 0], key=np.sign):
        steps = np.abs(list(run))
        if steps.max() > 180 and steps.sum() > 360 + _NOISE_DEG:
            raise InputError(
                f"its gantry's direction of rotation contradicts its angles: it would turn by {steps.sum():.0f} "
                "degrees. Export it again."
            )


def _angle_changes(beam: Dataset, axis: str) -> bool:
    angles = stated(beam, f"{axis}Angle")
    return any(angles_differ(angle, angles[0]) for angle in angles)


def _signs(beam: Dataset, axis: str) -> Floats:
    """The direction in each segment: 1, -1, or 0 for none."""
    signs, held = [], ""
    for point in points_of(beam)[:-1]:
        held = code(point, f"{axis}RotationDirection") or held
        signs.append(_SIGNS.get(held, 0))
    return np.array(signs)


def _irradiates(points: list[Dataset]) -> Bools:
    """For each segment, whether it may have MU."""
    weights = np.array([number(point, "CumulativeMetersetWeight") for point in points], dtype=float)
    return np.asarray(np.diff(weights) != 0)


def _whole_turns(beam: Dataset, axis: str) -> Floats:
    """For each segment of an axis whose angle is always the same. With a direction, that means 360 degrees."""
    points = points_of(beam)
    irradiates = _irradiates(points)
    turns = _signs(beam, axis) * irradiates
    own = turns[irradiates]
    # No machine turns twice the same way, and a static beam does not turn at all.
    if not own.any() or (own.all() and np.all(own[1:] != own[:-1]) and code(beam, "BeamType") != "STATIC"):
        return np.asarray(turns)
    # Then a direction that is never taken back is a leftover. One that ends is written as an arc's is.
    if any(code(point, f"{axis}RotationDirection") == "NONE" for point in points[np.flatnonzero(turns)[0] :]):
        raise InputError(
            f"its {attribute_name(f'{axis}RotationDirection')} means a whole turn, but its beam type or its other "
            "control points are those of a beam that stands still. Export it with the direction NONE, or with "
            "control points along the turn."
        )
    return np.zeros(len(turns))
