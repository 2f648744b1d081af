"""Reading the control points of a photon RT Plan."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.errors import InputError
from rtocl.io.dicom import unmodelled
from rtocl.io.dicom.apertures import Shapes, read_shapes
from rtocl.io.dicom.control_points import final_weight, gantry_path, geometry, is_turning, number, points_of
from rtocl.io.dicom.fluence_mode import energy_of
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.wedges import read_wedge
from rtocl.techniques.clinic.leaves import LeafBeam


def photon_groups(
    plan: PlanFacts, engine: PhotonEngine, *, must_fit: bool = False, energies: Collection[str] = ()
) -> list[tuple[int, list[ControlPoints]]]:
    """Each fraction group's fractions and beams. A beam with a motorised wedge is two: behind it, and open."""
    groups = leaf_beams(plan, engine, must_fit=must_fit, energies=energies)
    return [(fractions, [part for beam in beams for part in beam.parts]) for fractions, beams in groups]


def leaf_beams(
    plan: PlanFacts, engine: PhotonEngine, *, must_fit: bool = False, energies: Collection[str] = ()
) -> list[tuple[int, list[LeafBeam]]]:
    """The same, with the parts of each beam together.

    Args:
        must_fit: Whether the plan's leaves have to be those of the engine's MLC.
        energies: The user's, for beams that do not state their fluence mode.
    """
    unmodelled.refuse_in_plan(plan.file)
    if plan.linac:  # rtocl states its modes, whatever dose rate its machine was given
        energies = [each.name for each in engine.machine.energies if each.is_flattened]

    def read(beam: Dataset, meterset: float, fractions: int, position: str) -> LeafBeam:
        unmodelled.refuse(unmodelled.in_photon_beam(beam, engine), "Beams are read that jaws, leaves and wedges shape.")
        own = replace(engine, energy=energy_of(beam, engine.machine, energies))
        shapes = read_shapes(beam, engine.machine.mlc, must_fit=must_fit)
        parts = _parts(beam, meterset * fractions, geometry(beam, position), own, shapes)
        return LeafBeam(int(beam.BeamNumber), fractions, tuple(parts), shapes.pairs)

    return plan.read_groups(read)


def fixed_beams(plan: PlanFacts) -> list[Beam]:
    """The directions of a plan that has no arc, each once. Energies, wedges and the like do not change those."""

    def read(beam: Dataset, _: float, __: int, position: str) -> Beam:
        if is_turning(beam, "Gantry"):
            raise InputError("it is an arc.")
        unmodelled.refuse(unmodelled.in_direction(beam), "Only the gantry and the couch may give a beam its direction.")
        return geometry(beam, position)

    return list({(each.gantry_deg, each.couch_deg): each for each in plan.read_beams(read)}.values())


def _parts(beam: Dataset, course_mu: float, placed: Beam, engine: PhotonEngine, shapes: Shapes) -> list[ControlPoints]:
    if course_mu < 0:
        raise InputError("its meterset or its number of fractions is negative. Export it again.")
    placed = replace(placed, collimator_deg=placed.collimator_deg + shapes.turn_deg)
    gantry, wedged = gantry_path(beam), read_wedge(beam)
    is_still = not any(np.ptp(each, axis=0).any() for each in (gantry, shapes.jaws_mm, shapes.leaves_mm))
    if (
        wedged
        and not wedged[1].all()
        and None in [number(point, "CumulativeMetersetWeight") for point in points_of(beam)[1:-1]]
    ):
        raise InputError(
            "its cumulative meterset weights are empty, so it is unknown which share of its MU passes its wedge. "
            "Export it with the weights."
        )
    engine = replace(engine, machine=replace(engine.machine, mlc=shapes.mlc))
    weights = _shares(beam, is_still=is_still) * course_mu / 100
    whole = ControlPoints(engine, placed, gantry, shapes.jaws_mm, shapes.leaves_mm, weights, None, shapes.layers_mm)
    if not wedged:
        return [whole]
    wedge, is_in = wedged
    if wedge.kind != "motorised" and np.ptp(shapes.jaws_mm, axis=0).any():
        unmodelled.refuse(["a dynamic wedge and moving jaws"], "Export it with only one of them.")
    behind = replace(engine, machine=replace(engine.machine, energies=(wedge.behind(engine.beam_model),)))
    turned = replace(wedge, orientation_deg=wedge.orientation_deg - shapes.turn_deg)
    parts = (
        replace(whole, engine=behind, weights=weights * is_in, wedge=turned),
        replace(whole, weights=weights * ~is_in),
    )
    return [part for part in parts if part.weights.any()]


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
