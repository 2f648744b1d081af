"""The jaws and leaves of a photon beam, at each control point."""

from dataclasses import dataclass, replace

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.photon.control_points import common_opening
from rtocl.dose.photon.machine import DEFAULT_LINAC, MLC, MLCS, OPEN_MM
from rtocl.errors import InputError
from rtocl.io.dicom import unmodelled
from rtocl.io.dicom.control_points import code, numbers, points_of

_KIND = "RTBeamLimitingDeviceType"
_WIDEST_MM = OPEN_MM + 10
# For a beam that only its jaws shape.
_NO_LEAVES = replace(DEFAULT_LINAC.mlc, name="no", leaf_widths_mm=(2 * OPEN_MM,), transmission=0.0, dlg_mm=0.0)
# For leaves of which only the plan's geometry is known. The transmission of one layer of two is a Halcyon's
# (PMC6448159). The others are our assumptions.
UNKNOWN_LEAVES = replace(DEFAULT_LINAC.mlc, name="the plan's", transmission=0.015, dlg_mm=0.5)
TWO_LAYERS = replace(DEFAULT_LINAC.mlc, name="the plan's two layers of", transmission=0.004, dlg_mm=0.1)


@dataclass(frozen=True, eq=False)
class Shapes:
    """As `ControlPoints` has them. Leaves along Y are read as along X, with the collimator `turn_deg` further on.

    Attributes:
        pairs: For each [layer, row], the pair of leaves in the file. Those of a second layer follow the first's.
    """

    mlc: MLC
    jaws_mm: Floats
    leaves_mm: Floats
    pairs: Ints
    layers_mm: Floats | None = None
    turn_deg: float = 0.0


def read_shapes(beam: Dataset, own: MLC, *, must_fit: bool) -> Shapes:
    """`own` is the machine's MLC. Unless it `must_fit`, other leaves are a built-in MLC's, or else only the plan's."""
    positions, devices = positions_of(beam), list(beam.get("BeamLimitingDeviceSequence") or [])
    borders = [numbers(each, "LeafPositionBoundaries") for each in devices if code(each, _KIND) in unmodelled.LEAVES]
    kinds = numbered([code(each, _KIND) for each in devices if code(each, _KIND) in unmodelled.LEAVES])
    if any(kind.startswith("MLC") and kind not in kinds for kind in positions) or any(len(b) < 2 for b in borders):
        raise InputError("it does not give the boundaries of its leaves. Export it again.")
    if any(np.diff(each).min() <= 0 or np.abs(each).max() > 2 * OPEN_MM for each in borders):
        raise InputError("the boundaries of its leaves do not rise within the field. Export it again.")
    layers = []
    for kind, edges in zip(kinds, borders, strict=True):
        if any(len(each) != 2 * len(edges) - 2 for each in positions.get(kind, [np.empty(0)])):
            raise InputError("a control point does not give the position of every leaf. Export it again.")
        layers.append(np.array(positions[kind]).reshape(len(positions[kind]), 2, -1).transpose(0, 2, 1))
    is_turned = kinds == ["MLCY"]
    jaws = _jaws(beam, positions, "" if not layers else "Y" if is_turned else "X")
    if not all(np.diff(each).min() > -0.1 for each in (*layers, jaws.reshape(-1, 2))):
        raise InputError("two of its leaves or jaws pass through each other. Export it again.")
    if not layers:
        if (furthest := np.abs(jaws).max()) > _WIDEST_MM:
            unmodelled.refuse([f"a jaw {furthest:g} mm off the axis"], f"Fields are read up to {2 * OPEN_MM:g} mm.")
        return Shapes(_NO_LEAVES, jaws, np.tile([-OPEN_MM, OPEN_MM], (len(jaws), 1, 1)), np.zeros((1, 1), dtype=int))
    jaws, pairs = jaws.clip(-_WIDEST_MM, _WIDEST_MM), np.arange(len(borders[0]) - 1)[None]
    if is_turned:  # the new X is the old Y, and the new Y the old -X
        mlc = _mlc(-borders[0][::-1], own, must_fit, UNKNOWN_LEAVES)
        return Shapes(mlc, jaws[:, [2, 3, 1, 0]] * [1, 1, -1, -1], layers[0][:, ::-1], pairs[:, ::-1], None, 90.0)
    if len(layers) == 1:
        return Shapes(_mlc(borders[0], own, must_fit, UNKNOWN_LEAVES), jaws, layers[0], pairs)
    rows = np.unique(np.concatenate(borders).clip(max(b[0] for b in borders), min(b[-1] for b in borders)).round(2))
    middles = (rows[1:] + rows[:-1]) / 2
    pairs = np.array([np.searchsorted(each, middles) - 1 + k * pairs.size for k, each in enumerate(borders)])
    both = np.concatenate(layers, axis=1)[:, pairs]
    return Shapes(_mlc(rows, own, must_fit, TWO_LAYERS), jaws, common_opening(both), pairs, both)


def _mlc(borders: Floats, own: MLC, must_fit: bool, unknown: MLC) -> MLC:
    for each in [own] if must_fit or unknown is TWO_LAYERS else [own, *MLCS.values()]:
        if len(borders) == len(each.boundaries_mm) and np.allclose(borders, each.boundaries_mm, atol=0.1):
            return each
    widths = np.diff(borders).round(3)
    if must_fit:
        listed = " and ".join(f"{width:g}" for width in np.unique(widths.round(2)))
        raise InputError(
            f"its {len(widths)} pairs of leaves, {listed} mm wide, are not those of {own.name}. Describe its own in a "
            "file and give --mlc FILE, or leave --mlc out."
        )
    return replace(unknown, leaf_widths_mm=tuple(widths.tolist()), offset_mm=float(borders[0] + borders[-1]) / 2)


def numbered(kinds: list[str]) -> list[str]:
    """Some systems call both layers MLCX, and tell them apart by their order."""
    first, second = (k for k, kind in enumerate(kinds) if kind == "MLCX") if kinds.count("MLCX") == 2 else (-1, -1)
    return ["MLCX1" if k == first else "MLCX2" if k == second else kind for k, kind in enumerate(kinds)]


def positions_of(beam: Dataset) -> dict[str, list[Floats]]:
    """Those of each device, at every control point."""
    held: dict[str, Floats] = {}
    states = []
    for point in points_of(beam):
        devices = point.get("BeamLimitingDevicePositionSequence") or []
        kinds = numbered([code(each, _KIND) for each in devices])
        held = held | {kind: numbers(each, "LeafJawPositions") for kind, each in zip(kinds, devices, strict=True)}
        states.append(held)
    if late := sorted(held.keys() - states[0].keys()):
        raise InputError(f"its first control point does not give the position of {late[0]}. Export it again.")
    return {kind: [state[kind] for state in states] for kind in held}


def _jaws(beam: Dataset, positions: dict[str, list[Floats]], leaves_axis: str) -> Floats:
    """Indexed [point, X1 X2 Y1 Y2]."""
    listed = [unmodelled.JAWS.get(code(each, _KIND)) for each in beam.get("BeamLimitingDeviceSequence") or []]
    wide_open, jaws = [np.array([-OPEN_MM, OPEN_MM])] * len(points_of(beam)), []
    for axis in "XY":
        pairs = [own for kind, own in positions.items() if unmodelled.JAWS.get(kind) == axis]
        # Leaves bound the field along their way by themselves, and some heads have no jaws beside them.
        is_needed = not leaves_axis or (axis != leaves_axis and axis in listed)
        if (is_needed and not pairs) or any(len(each) != 2 for own in pairs for each in own):
            raise InputError(f"it does not give the positions of its two {axis} jaws. Export it again.")
        every = np.array(pairs or [wide_open])
        jaws += [every[..., 0].max(axis=0), every[..., 1].min(axis=0)]  # of two pairs, the inner jaws count
    return np.column_stack(jaws)
