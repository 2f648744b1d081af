"""The beams of a clinic's plan, as the delivery "clinic" changes them."""

from collections.abc import Collection, Sequence

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Floats
from rtocl.dose.engine import Engine
from rtocl.dose.photon.control_points import fluence_grid_of
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.dose.proton.machine import RangeShifter
from rtocl.errors import InputError
from rtocl.io.dicom.control_points import number, numbers, points_of
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.photon_plan import leaf_beams
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.techniques.clinic.changes import OwnBeam
from rtocl.techniques.clinic.spots import SpotBeam

# The anchor holds for small changes, so no spot gets more than this many times its weight.
_MOST_FACTOR = 3.0
# Weights are written in 32 bits, and must stay within the plan's range even then.
_INSIDE = 1.00001


def own_beams(
    plans: Sequence[PlanFacts],
    engine: Engine,
    *,
    must_fit: bool = False,
    energies: Collection[str] = (),
    shifters: Sequence[RangeShifter] = (),
) -> list[OwnBeam]:
    """Fields that only take images are left as they are. The arguments are those of `leaf_beams` and `IonPlan.on`."""
    if not plans:
        raise InputError("The folder has no RT Plan for its dose. Export the plan too.")
    if len(plans) > 1:
        raise InputError(
            f"The dose is of {len(plans)} plans. Choose one's dose with --rtdose NUMBER, and give "
            "the others' with --prior."
        )
    (plan,) = plans
    beams: list[OwnBeam]
    if isinstance(engine, PhotonEngine):
        engine.check_leaves()
        groups = leaf_beams(plan.without_images(), engine, must_fit=must_fit, energies=energies)
        read = [beam for _, own in groups for beam in own]
        beams = [each for each in read if fluence_grid_of(each.whole.mlc, each.whole.jaws_mm, each.whole.leaves_mm)]
    else:
        assert isinstance(engine, ProtonEngine)
        beams = list(_spot_beams(plan, engine, shifters))
    if not beams:
        raise InputError(f"{plan.file.name}: the jaws of all its beams are shut. Export the finished plan.")
    if len({beam.number for beam in beams}) < len(beams):
        raise InputError(f"{plan.file.name}: one beam serves several fraction groups. Export a plan for each.")
    return beams


def _spot_beams(plan: PlanFacts, engine: ProtonEngine, shifters: Sequence[RangeShifter]) -> list[SpotBeam]:
    """A spot stays between the least and the greatest meterset that the plan gives in one painting."""

    def paintings(beam: Dataset, *_: object) -> tuple[int, Floats]:
        counts = [np.count_nonzero(numbers(point, "ScanSpotMetersetWeights")) for point in points_of(beam)]
        return int(beam.BeamNumber), np.repeat([number(p, "NumberOfPaintings") or 1 for p in points_of(beam)], counts)

    ions = IonPlan(plan.file)
    parts, painted = iter(ions.on(engine, shifters, {})[0]), plan.read_beams(paintings)
    singles = [beam.metersets / counts for beam, (_, counts) in zip(ions.beams, painted, strict=True)]
    least, most, beams = min(map(np.min, singles)), max(map(np.max, singles)), []
    for beam, (beam_number, _), own in zip(ions.beams, painted, singles, strict=True):
        settings = list(dict.fromkeys(beam.shifters))
        of_spots = np.repeat(
            list(map(settings.index, beam.shifters)), [len(each.spots_mm) for each in beam.field.layers]
        )
        places = np.argsort(of_spots, kind="stable")
        factors = [np.minimum(_INSIDE * least / own, 1), (most / _INSIDE / own).clip(1, _MOST_FACTOR)]
        spots, rises = tuple(next(parts) for _ in settings), np.array(factors)[:, places] - 1
        beams.append(SpotBeam(beam_number, beam.fractions, spots, places, beam.metersets[places], rises))
    return beams
