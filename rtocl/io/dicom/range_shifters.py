"""The range shifters of an RT Ion Plan: which are in the beam at each control point, and how thick they are."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from pydicom.dataset import Dataset

from rtocl._runtime.shell import quote
from rtocl.dose.proton.machine import GENERIC_MACHINE, ProtonMachine, RangeShifter
from rtocl.errors import InputError
from rtocl.io.dicom.control_points import number, points_of
from rtocl.io.dicom.files import decoded
from rtocl.patient.names import name_key

_THICKEST_MM = 200


@dataclass(frozen=True)
class Inserted:
    """A range shifter in the beam.

    Attributes:
        setting: The machine's own word for its position: "IN", a digit for each slab, or the reading of a wedge.
        is_whole: Whether the setting means all of it, so that a thickness listed under its ID applies.
        water_mm: Its water-equivalent thickness, if the plan states one.
    """

    name: str
    setting: str
    is_whole: bool
    water_mm: float | None


def shifters_by_control_point(beam: Dataset) -> Iterator[tuple[tuple[Inserted, ...], float]]:
    """What is in the beam, and its distance from the isocentre. A control point repeats only what changes."""
    devices = {each.get("RangeShifterNumber", 1): each for each in beam.get("RangeShifterSequence") or []}
    current: dict[int, Inserted | None] = {}
    distances: dict[int, float] = {}
    snout_mm = 0.0
    for point in points_of(beam):
        snout_mm = number(point, "SnoutPosition") or snout_mm
        for each in point.get("RangeShifterSettingsSequence") or []:
            key = each.get("ReferencedRangeShifterNumber", next(iter(devices), 1))
            current[key] = _inserted(devices.get(key, Dataset()), each, current.get(key))
            distances[key] = number(each, "IsocenterToRangeShifterDistance") or distances.get(key, 0)
        if unset := devices.keys() - current.keys():
            name = decoded(devices[unset.pop()].get("RangeShifterID"))
            raise InputError(f"it does not say whether its range shifter '{name}' is in or out. Export it again.")
        if not current and number(beam, "NumberOfRangeShifters"):
            raise InputError("it counts a range shifter, but gives neither that nor its setting. Export it again.")
        inserted = {key: each for key, each in current.items() if each}
        yield tuple(inserted.values()), min((distances[key] or snout_mm for key in inserted), default=0.0)


def _inserted(device: Dataset, item: Dataset, earlier: Inserted | None) -> Inserted | None:
    setting, stated = decoded(item.get("RangeShifterSetting")).upper(), item.get("RangeShifterWaterEquivalentThickness")
    if re.fullmatch(r"OUT|OFF|NONE|[0\s.,]+", setting) or not (setting or stated):
        return None
    if not stated and earlier and earlier.setting == setting:
        return earlier
    is_whole = bool(re.fullmatch("IN|ON|1+", setting)) and device.get("RangeShifterType") != "ANALOG"
    return Inserted(decoded(device.get("RangeShifterID")), setting, is_whole, float(stated) if stated else None)


def resolve(
    used: Sequence[Inserted], machine: ProtonMachine, listed: Sequence[RangeShifter], given: Mapping[str, float]
) -> tuple[dict[Inserted, RangeShifter], list[str]]:
    """Each as a slab, and warnings. The user's thickness counts first, then the plan's, then the beam model's.

    Args:
        listed: The beam model's range shifters.
        given: Thicknesses in mm of water, by ID or by ID:SETTING.
    """
    by_id, typed = {name_key(each.name): each for each in listed}, {name_key(key): mm for key, mm in given.items()}
    resolved, warnings, keys = {}, [], set()
    for each in used:
        has_others = any(other.name == each.name and other.setting != each.setting for other in used)
        key = f"{each.name}:{each.setting}" if has_others or not each.name else each.name
        own = [name_key(f"{each.name}:{each.setting}"), name_key(key)]
        keys |= set(own)
        known = by_id.get(name_key(each.name))
        water_mm = next((typed[k] for k in own if k in typed), each.water_mm)
        if water_mm is None and known and each.is_whole:
            water_mm = known.water_mm
        if water_mm is None:
            raise InputError(
                f"it gives no thickness for the range shifter '{each.name}' at the setting {each.setting}, and the "
                f"{machine.name} beam model does not either. Give its water-equivalent thickness with "
                f"--range-shifter {quote(key + '=MM')}."
            )
        if not 0 < water_mm < _THICKEST_MM:
            raise InputError(
                f"the range shifter '{each.name}' is {water_mm:g} mm thick. Give --range-shifter {quote(key + '=MM')}."
            )
        model = known or machine.shifter or GENERIC_MACHINE.shifter
        assert model
        if machine.shifter and abs(water_mm - model.water_mm) > 0.01:
            warnings.append(
                f"The plan's range shifter of {water_mm:g} mm replaces the beam model's {model.water_mm:g} mm."
            )
        resolved[each] = replace(model, water_mm=float(water_mm))
    warnings += [f"No layer uses a range shifter '{key}'." for key in given if name_key(key) not in keys]
    return resolved, list(dict.fromkeys(warnings))
