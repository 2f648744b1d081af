"""Reading the control points of a photon RT Plan."""

import math
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.dose.photon.machine import GENERIC_LINAC, MLC, MLCS, OPEN_MM
from rtocl.errors import InputError
from rtocl.io.dicom import unmodelled
from rtocl.io.dicom.control_points import (
    code,
    final_weight,
    gantry_path,
    geometry,
    is_turning,
    number,
    numbers,
    points_of,
)
from rtocl.io.dicom.fluence_mode import FLATTENED_MU_MIN
from rtocl.io.dicom.plan_facts import PlanFacts

_KIND = "RTBeamLimitingDeviceType"
_WIDEST_MM = OPEN_MM + 10
# For a beam that only its jaws shape.
_NO_LEAVES = replace(GENERIC_LINAC.mlc, name="no", leaf_widths_mm=(2 * OPEN_MM,), transmission=0.0, dlg_mm=0.0)


def photon_beams(plan: PlanFacts, engine: PhotonEngine, *, finds_mlc: bool = True) -> list[ControlPoints]:
    """If it `finds_mlc`, that is the built-in one which has the plan's leaves, and otherwise the engine's."""
    unmodelled.refuse_in_plan(plan.file)
    # rtocl's own beams are flattened, whatever dose rate their machine was given.
    is_own = plan.file.text("Manufacturer") == "rtocl"
    highest_mu_min = math.inf if is_own else max(FLATTENED_MU_MIN, engine.beam_model.dose_rate_mu_min)

    def read(beam: Dataset, meterset: float, fractions: int, position: str) -> ControlPoints:
        unmodelled.refuse(
            unmodelled.in_photon_beam(beam, engine, highest_mu_min),
            "Only flattened 6 MV beams are read, shaped by jaws and leaves.",
        )
        return _beam(beam, meterset * fractions, position, engine, None if finds_mlc else engine.machine.mlc)

    return plan.read_beams(read)


def fixed_beams(plan: PlanFacts) -> list[Beam]:
    """The directions of a plan that has no arc, each once. Energies, wedges and the like do not change those."""

    def read(beam: Dataset, _: float, __: int, position: str) -> Beam:
        if is_turning(beam, "Gantry"):
            raise InputError("it is an arc.")
        unmodelled.refuse(unmodelled.in_direction(beam), "Only the gantry and the couch may give a beam its direction.")
        return geometry(beam, position)

    return list({(each.gantry_deg, each.couch_deg): each for each in plan.read_beams(read)}.values())


def _beam(beam: Dataset, course_mu: float, position: str, engine: PhotonEngine, given: MLC | None) -> ControlPoints:
    if course_mu < 0:
        raise InputError("its meterset or its number of fractions is negative. Export it again.")
    placed, mlc = geometry(beam, position), _mlc(beam, given)
    gantry, (jaws, leaves) = gantry_path(beam), _apertures(beam, mlc)
    is_still = not any(np.ptp(each, axis=0).any() for each in (gantry, jaws, leaves))
    own = replace(engine, machine=replace(engine.machine, mlc=mlc))
    return ControlPoints(own, placed, gantry, jaws, leaves, _shares(beam, is_still=is_still) * course_mu / 100)


def _mlc(beam: Dataset, given: MLC | None) -> MLC:
    devices = [each for each in beam.get("BeamLimitingDeviceSequence") or [] if code(each, _KIND) == "MLCX"]
    if not devices:
        return _NO_LEAVES
    if len(borders := numbers(devices[0], "LeafPositionBoundaries")) < 2:
        raise InputError("it does not give the boundaries of its leaves. Export it again.")
    for each in [given] if given else MLCS.values():
        if len(borders) == len(each.boundaries_mm) and np.allclose(borders, each.boundaries_mm, atol=0.1):
            return each
    widths = " and ".join(f"{width:g}" for width in np.unique(np.diff(borders).round(2)))
    raise InputError(
        f"its {len(borders) - 1} pairs of leaves, {widths} mm wide, are not those of "
        f"{given.name if given else 'a built-in collimator'}. Describe its own in a file, and give --mlc FILE."
    )


def _positions(beam: Dataset) -> dict[str, list[Floats]]:
    """Those of each device, at every control point."""
    held: dict[str, Floats] = {}
    states = []
    for point in points_of(beam):
        devices = point.get("BeamLimitingDevicePositionSequence") or []
        held = held | {code(each, _KIND): numbers(each, "LeafJawPositions") for each in devices}
        states.append(held)
    if late := sorted(held.keys() - states[0].keys()):
        raise InputError(f"its first control point does not give the position of {late[0]}. Export it again.")
    return {kind: [state[kind] for state in states] for kind in held}


def _apertures(beam: Dataset, mlc: MLC) -> tuple[Floats, Floats]:
    """The jaws and the leaves, as `ControlPoints` has them."""
    positions, count = _positions(beam), len(points_of(beam))
    listed = [code(each, _KIND) for each in beam.get("BeamLimitingDeviceSequence") or []]
    has_leaves, wide_open = "MLCX" in listed, [np.array([-OPEN_MM, OPEN_MM])] * count
    if "MLCX" in positions and not has_leaves:
        raise InputError("it does not give the boundaries of its leaves. Export it again.")
    if any(len(each) != 2 * len(mlc.leaf_widths_mm) for each in positions.get("MLCX", wide_open)):
        raise InputError("a control point does not give the position of every leaf. Export it again.")
    leaves = np.array(positions.get("MLCX", wide_open)).reshape(count, 2, -1).transpose(0, 2, 1)
    jaws = []
    for axis in "XY":
        pairs = [own for kind, own in positions.items() if unmodelled.JAWS.get(kind) == axis]
        # Leaves bound the field along X by themselves, and some heads have no jaws beside them.
        is_needed = not has_leaves or (axis == "Y" and "Y" in map(unmodelled.JAWS.get, listed))
        if (is_needed and not pairs) or any(len(each) != 2 for own in pairs for each in own):
            raise InputError(f"it does not give the positions of its two {axis} jaws. Export it again.")
        every = np.array(pairs or [wide_open])
        jaws += [every[..., 0].max(axis=0), every[..., 1].min(axis=0)]  # of two pairs, the inner jaws count
    own_jaws = np.column_stack(jaws)
    if not (np.diff(leaves).min() > -0.1 and np.diff(own_jaws.reshape(-1, 2)).min() > -0.1):
        raise InputError("two of its leaves or jaws pass through each other. Export it again.")
    if not has_leaves and (furthest := np.abs(own_jaws).max()) > _WIDEST_MM:
        unmodelled.refuse([f"a jaw {furthest:g} mm off the axis"], f"Fields are read up to {2 * OPEN_MM:g} mm.")
    return own_jaws.clip(-_WIDEST_MM, _WIDEST_MM), leaves


def _shares(beam: Dataset, *, is_still: bool) -> Floats:
    """Each segment's share of the MU. Weights may be empty, and are needed only to tell the segments apart."""
    points, final = points_of(beam), final_weight(beam)
    if len(points) < 2:
        raise InputError("it has a single control point, and so no segment with MU. Export it again.")
    weights = np.array([number(point, "CumulativeMetersetWeight") for point in points], dtype=float)
    known = np.nan_to_num(weights)
    if np.isnan(weights[1:-1]).any() or final is None:
        if len(points) > 2 and not is_still:
            raise InputError(
                "its control points' cumulative meterset weights are empty, so it is unknown how its segments share "
                "the MU. Export it with the weights."
            )
        return np.r_[1.0, np.zeros(len(points) - 2)]
    if np.isnan(weights[-1]):
        known[-1] = final
    if np.any(np.diff(known) < -1e-6 * final) or not abs(known[-1] - known[0] - final) < 1e-3 * final:
        raise InputError(
            f"its control points' weights do not rise from 0 to its final weight, {final:g}. Export it again."
        )
    return np.asarray(np.diff(known).clip(0) / final)
