"""How a revised RT Plan differs from its original, from the two files alone. It shares no code with rtocl."""

import numpy as np

STATED = {
    *("LeafJawPositions", "CumulativeMetersetWeight", "BeamMeterset", "BeamDose", "CumulativeDoseReferenceCoefficient"),
    *("ScanSpotMetersetWeights", "FinalCumulativeMetersetWeight", "SOPInstanceUID", "SeriesInstanceUID", "RTPlanLabel"),
    *(
        "InstanceCreationDate",
        "InstanceCreationTime",
        "RTPlanDate",
        "RTPlanTime",
        "RTPlanDescription",
        "ApprovalStatus",
    ),
    *("ReferencedRTPlanSequence", "ReferencedDoseSequence"),
}


def differences(old, new):
    """The keywords whose values differ at any depth. A jaw that has moved is "jaw"."""
    found = set()
    for tag in {*old.keys(), *new.keys()}:
        a, b = old.get(tag), new.get(tag)
        if a is not None and b is not None and a.VR == "SQ" and len(a.value) == len(b.value):
            found |= {name for one, other in zip(a.value, b.value, strict=True) for name in differences(one, other)}
        elif a is None or b is None or a.value != b.value:
            is_jaw = old.get("RTBeamLimitingDeviceType") in ("X", "Y", "ASYMX", "ASYMY")
            found.add("jaw" if is_jaw else (b if a is None else a).keyword or "private")
    return found


def motion(plan):
    """For each beam with leaves: its MU and gantry [point], and its leaves [point, bank, pair of any layer]."""
    units = {
        link.ReferencedBeamNumber: link.get("BeamMeterset")
        for link in plan.FractionGroupSequence[0].ReferencedBeamSequence
    }
    for beam in (each for each in plan.BeamSequence if "MLC" in str(each.BeamLimitingDeviceSequence)):
        held, leaves, angles = {}, [], []
        for point in beam.ControlPointSequence:
            for each in point.get("BeamLimitingDevicePositionSequence", []):
                if each.RTBeamLimitingDeviceType.startswith("MLC"):
                    held[each.RTBeamLimitingDeviceType] = np.array(each.LeafJawPositions, float).reshape(2, -1)
            leaves.append(np.hstack(list(held.values())))
            angles.append(float(point.get("GantryAngle", angles[-1] if angles else 0)))
        weights = np.array([float(point.CumulativeMetersetWeight) for point in beam.ControlPointSequence])
        yield float(units[beam.BeamNumber]) * weights / weights[-1], np.array(angles), np.array(leaves)


def beyond_the_original(old, new, mm_a_degree=25 / 6):
    """What the new plan asks of a machine that the old one does not. `mm_a_degree` is the machine's own."""
    broken = set()
    for (units, gantry, before), (new_units, _, after) in zip(motion(old), motion(new), strict=True):
        steps, new_steps, turns = np.diff(units), np.diff(new_units), np.abs((np.diff(gantry) + 180) % 360 - 180)
        ways, new_ways = (np.abs(np.diff(each, axis=0)).max(axis=(1, 2)) for each in (before, after))
        gaps, new_gaps = (each[:, 1] - each[:, 0] for each in (before, after))
        is_on, turning = steps > 0, turns > 0
        checks = {
            "MU": new_units[-1] <= 1.15 * units[-1],
            "segments": np.array_equal(is_on, new_steps > 0),
            "shut pairs": np.array_equal(after.transpose(0, 2, 1)[gaps == 0], before.transpose(0, 2, 1)[gaps == 0]),
            "gap": new_gaps[gaps > 0].min() >= min(gaps[gaps > 0].min(), 10) - 1e-6,
            "still leaves": not new_ways[ways == 0].any(),
            "travel": np.abs(np.diff(after, axis=0)).sum() <= 1.15 * np.abs(np.diff(before, axis=0)).sum(),
            "shift": np.abs(after - before).max() <= 10 + 1e-6,
            "span": np.all(np.ptp(after, axis=(0, 2)) <= np.maximum(np.ptp(before, axis=(0, 2)), 200) + 1e-6),
        }
        if turning.any():
            rates, new_rates = (each[turning & is_on] / turns[turning & is_on] for each in (steps, new_steps))
            is_even = np.ptp(rates) < 0.02 * rates.max()
            checks["speed"] = np.all(new_ways <= np.maximum(ways, mm_a_degree * turns) + 1e-6)
            checks["dose rate"] = (
                np.ptp(new_rates / rates) < 1e-5
                if is_even
                else rates.min() * 0.9999 <= new_rates.min() and new_rates.max() <= rates.max() * 1.0001
            )
        else:
            checks["speed"] = (new_ways / np.maximum(new_steps, 1e-9))[is_on].max() <= (
                ways[is_on] / steps[is_on]
            ).max() + 1e-6
        broken |= {name for name, holds in checks.items() if not holds}
    return broken
