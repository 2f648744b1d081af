"""Any change of a clinic's beams keeps their limits, is written as it is computed, and has the right gradient."""

import copy

import numpy as np
import pydicom
import pytest

from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.proton.engine import ProtonPencilBeam
from rtocl.io.dicom.elements import item
from rtocl.io.dicom.own_beams import own_beams
from rtocl.io.dicom.revised_beams import revise_beam
from rtocl.patient.grid import Image
from rtocl.techniques.clinic.changes import Region
from rtocl.techniques.clinic.modulation import edge_metric
from rtocl.techniques.clinic.plan import change_of_dose
from tests.io.dicom.revisions import STATED, beyond_the_original, differences, motion
from tests.io.dicom.test_beams import GRID, KIND, at, facts, gantry, photons, protons, shifter
from tests.io.dicom.test_clinic_beams import position

BORDERS = np.arange(-80, 81, 10.0)
WATER = Region(Image(GRID, np.zeros(GRID.shape, dtype=np.int16)), GRID, np.arange(GRID.voxels))


def disc(radius, middle=0.0, borders=BORDERS):
    half = np.sqrt(np.maximum(radius**2 - ((borders[1:] + borders[:-1]) / 2 - 3) ** 2, 0)).round(1)
    return np.r_[middle - half, middle + half].tolist()


def shaped(*points, kinds=("MLCX",), **attributes):
    leaves = [item(**{KIND: kind}, LeafPositionBoundaries=list(BORDERS + 5 * k)) for k, kind in enumerate(kinds)]
    first = copy.deepcopy(points[0])
    first["BeamLimitingDevicePositionSequence"] += at(X=(-60, 60), Y=(-50, 50))["BeamLimitingDevicePositionSequence"]
    devices = [item(**{KIND: kind}) for kind in "XY"] + leaves
    return photons(first, *points[1:], BeamLimitingDeviceSequence=devices, **attributes)


def weight(value):
    return {"CumulativeMetersetWeight": value}


def window(k):
    return at(MLCX=[*[-40 + 6 * k] * 16, *(-30 + 6 * k + j % 4 for j in range(16))])


WEDGE = [item(WedgeNumber=1, WedgeType="MOTORIZED", WedgeID="1", WedgeAngle=60, WedgeOrientation=0)]
STEPS = [(30, 0), (30, 0.5), (20, 0.5), (20, 1)]
ARC = [at(MLCX=disc(30, 3 * np.sin(k))) | gantry(3 * k, "CW") for k in range(9)]
KINDS = {
    "conformal": shaped(at(MLCX=disc(35))),
    "leaves along Y": shaped(at(MLCY=disc(35, 8)), kinds=["MLCY"]),
    "two layers": shaped(
        at(MLCX1=disc(35), MLCX2=disc(33, 4, BORDERS + 5)), at(MLCX1=disc(30)), kinds=["MLCX1", "MLCX2"]
    ),
    "wedge": shaped(
        at(MLCX=disc(35)) | position("IN", 0),
        *(position(*each) for each in (("IN", 0.7), ("OUT", 0.7), ("OUT", 1))),
        NumberOfWedges=1,
        WedgeSequence=WEDGE,
    ),
    "step and shoot": shaped(*(at(MLCX=disc(radius)) | weight(share) for radius, share in STEPS)),
    "sliding window": shaped(*map(window, range(11))),
    "even arc": shaped(*ARC),
    "arc": shaped(*(point | weight(round((k / 8) ** 1.5, 6)) for k, point in enumerate(ARC))),
}


def read(plan):
    own = facts(plan)
    return own_beams([own], ProtonPencilBeam() if own.is_ion else PhotonPencilBeam())


def revised(plan, beams, changes):
    new = copy.deepcopy(plan)
    links = new.FractionGroupSequence[0].ReferencedBeamSequence
    for beam, z, written, link in zip(
        beams, changes, new.get("BeamSequence") or new.IonBeamSequence, links, strict=False
    ):
        revise_beam(written, change := beam.change(z))
        link.BeamMeterset = round(link.BeamMeterset * change.units[1] / change.units[0], 8)
    return new


def wild(beam, seed=0):
    """Far beyond every limit, in part at random and in part all one way."""
    random, (lower, upper) = np.random.default_rng(seed), beam.bounds
    return beam.kept(random.normal(0.3, 0.1 + seed % 2, len(lower)) * (upper - lower + 0.1))


def dose_of(beams):
    parts = (part for beam in beams for part in beam.beams(0 * beam.bounds[0]))
    return sum(part.dose(WATER.ct, GRID, WATER.voxels) for part in parts)


@pytest.mark.parametrize("kind", KINDS)
def test_the_file_has_the_dose_that_was_optimised(kind):
    plan, (beam,) = KINDS[kind], read(KINDS[kind])
    new, engine = revised(plan, [beam], [z := wild(beam)]), change_of_dose([beam], WATER)
    assert np.array_equal(beam.kept(0 * z), 0 * z)
    assert not beyond_the_original(plan, new)
    assert differences(plan, new) - {"BeamLimitingDevicePositionSequence"} <= STATED
    promised, delivered = (
        engine.dose([z], WATER.voxels) - engine.dose([0 * z], WATER.voxels),
        dose_of(read(new)) - dose_of([beam]),
    )
    assert np.abs(delivered).max() > 0.05
    assert np.linalg.norm(promised - delivered) < 0.03 * np.linalg.norm(delivered)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_those_of_differences(kind):
    (beam,), random = read(KINDS[kind]), np.random.default_rng(1)
    engine, slopes, (lower, upper) = change_of_dose([beam], WATER), random.uniform(size=GRID.voxels), beam.bounds
    z, way = random.uniform(0.9 * lower, 0.9 * upper), random.uniform(0.5, 1, len(lower)) * (upper - lower)
    way *= np.where(np.arange(len(way)) % 2, 1, -0.3)
    rise = slopes @ (engine.dose([z + 0.005 * way], WATER.voxels) - engine.dose([z - 0.005 * way], WATER.voxels))
    assert 0.01 * engine.gradient(slopes, [z], WATER.voxels)[0] @ way == pytest.approx(rise, rel=0.02)
    ahead, behind, here = (beam.penalty(2 * z + step * way, 1 + 0 * z, 5.0) for step in (1e-7, -1e-7, 0))
    assert 2e-7 * here[1] @ way == pytest.approx(ahead[0] - behind[0], rel=1e-3, abs=1e-12)


def test_the_edge_metric_of_a_rectangle_and_of_a_comb():
    jaws, widths, weights = np.array([[-99.0, 99, -99, 99]] * 2), np.full((2, 4), 10.0), np.ones(1)
    rectangle = np.array([[[-30.0, 30]] * 4] * 2)
    comb = rectangle + np.array([0, 20, 0, 20])[:, None]
    assert edge_metric(rectangle, jaws, widths, weights)[0] == pytest.approx(2 * 60 / 2400, rel=1e-3)
    assert edge_metric(comb, jaws, widths, weights)[0] == pytest.approx((2 * 60 + 3 * 40) / 2400, rel=1e-3)


def test_leaves_that_do_not_interdigitate_never_start_to():
    plan = shaped(at(MLCX=[*[-20, -3] * 8, *[3, 20] * 8]))
    (beam,) = read(plan)
    closing = np.r_[np.tile([10.0, -10], len(beam.bounds[0]) // 2), 0]
    ((_, _, leaves),) = motion(revised(plan, [beam], [z := beam.kept(closing)]))
    left, right = leaves[0]
    assert np.abs(z).max() > 2
    assert min((right[1:] - left[:-1]).min(), (right[:-1] - left[1:]).min()) >= 0


def test_the_checker_sees_a_jerk():
    plan = KINDS["sliding window"]
    (new := copy.deepcopy(plan)).BeamSequence[0].ControlPointSequence[4].update(window(5.5))
    assert {"speed"} <= beyond_the_original(plan, new)


@pytest.mark.parametrize("name", ["eclipse_sliding_window", "eclipse_vmat_cshape", "monaco_vmat", "pinnacle_vmat"])
def test_real_plans_stay_within_what_they_use(real_dicom, name):
    plan = pydicom.dcmread(next(real_dicom("photon_plans").rglob(f"{name}*")))
    beams = read(plan)[:2]
    new = revised(plan, beams, changes := [wild(beam, seed) for seed, beam in enumerate(beams)])
    assert all(np.abs(z).max() > 0.1 for z in changes)
    assert not beyond_the_original(plan, new, 35 / 6 if beams[0].whole.mlc.name == "agility" else 25 / 6)
    assert differences(plan, new) <= STATED


def test_spots_keep_their_places_across_range_shifters():
    plan = protons(shifter("IN"), RangeShifterSequence=[item(RangeShifterNumber=1, RangeShifterID="RS")])
    points = plan.IonBeamSequence[0].IonControlPointSequence
    points[0].RangeShifterSettingsSequence[0].RangeShifterWaterEquivalentThickness = 30.0
    for number, (setting, weights) in enumerate([("OUT", [0.5, 0.0]), ("IN", [0.1, 0.4])]):
        start, end = copy.deepcopy(list(points[:2]))
        start.RangeShifterSettingsSequence[0].RangeShifterSetting, start.ScanSpotMetersetWeights = setting, weights
        start.NominalBeamEnergy = end.NominalBeamEnergy = 110 - 10 * number
        start.CumulativeMetersetWeight, end.CumulativeMetersetWeight = 1 + number / 2, 1.5 + number / 2
        points.extend([start, end])
    plan.IonBeamSequence[0].update(item(NumberOfControlPoints=6, FinalCumulativeMetersetWeight=2))
    (beam,) = read(plan)
    new = revised(plan, [beam], [z := wild(beam, 1)])
    written = np.concatenate(
        [point.ScanSpotMetersetWeights for point in new.IonBeamSequence[0].IonControlPointSequence]
    )
    assert len(beam.parts) == 2
    assert np.all((written == 0) | (written >= np.float32(0.1)) & (written <= 0.75))
    assert new.IonBeamSequence[0].IonControlPointSequence[-1].CumulativeMetersetWeight == pytest.approx(written.sum())
    assert np.abs(z).max() > 0.1
    assert change_of_dose([beam], WATER).dose([z], WATER.voxels) == pytest.approx(
        dose_of(read(new)), rel=1e-3, abs=1e-5
    )
