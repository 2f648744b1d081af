"""The metrics of the dose around a target: CI, R50 and D2cm."""

import numpy as np
import pytest

import rtocl
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.patient.grid import Grid, Image
from rtocl.protocol.goals import Goal
from rtocl.protocol.tailoring import tailor
from tests.helpers import box, sphere

PROTOCOL = {"prescription": 54, "fractions": 3, "ptv_margin_mm": 5, "beams": {"grid_mm": 6}}
HARD = ["PTV D95% >= 100%", "Body Dmax <= 140%"]


def test_a_dose_that_falls_evenly_from_a_sphere():
    """The target has a radius of 20 mm. The dose is 50 Gy at 22 mm, 25 Gy at 32 mm, and 5 Gy at 40 mm."""
    grid = Grid.covering(np.full(3, -60.0), np.full(3, 60.0), 1.5)
    radius = np.linalg.norm(grid.centres(np.arange(grid.voxels)), axis=1).reshape(grid.shape)
    dose = Image(grid, (105 - 2.5 * radius).clip(0))
    evaluator = Evaluator(
        {"PTV": sphere(20), "Body": box((-55, -55, -55), (55, 55, 55), 1.0)}, grid, prescription={"PTV": 50}
    )
    ci, r50, d2cm = (evaluator.measure(Feature("PTV", Metric.parse(name)), dose) for name in ("CI", "R50", "D2cm"))
    assert (ci, r50) == pytest.approx((1.1**3, 1.6**3), rel=0.02)
    assert d2cm == pytest.approx(5, abs=2.5 * 1.0)  # a margin is drawn to within 1 mm


@pytest.mark.parametrize("text", ["PTV R50 <= 4.5", "PTV CI <= 1.2", "PTV D2cm <= 50 %", "PTV D2cm <= 27 Gy"])
def test_a_goal_is_written_as_it_is_read(text):
    assert str(Goal.parse(text)) == text


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ("PTV R50 <= 4 Gy", "no unit"),
        ("PTV CI >= 1", "upper limit"),
        ("PTV D2cm:EQD2(3) <= 30 Gy", "physical dose"),
        ("Heart R50 <= 4", "target with a prescription"),
    ],
)
def test_a_goal_without_meaning_is_refused(small_patient, goal, message):
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.plan(small_patient, rtocl.load_protocol(PROTOCOL | {"goals": [goal]}))


def test_a_stereotactic_plan_shows_them_and_keeps_goals_on_them(small_patient, tmp_path):
    free = rtocl.plan(small_patient, rtocl.load_protocol(PROTOCOL | {"goals": HARD}), modality="photon")
    assert all(f" {name} " in str(free) for name in ("CI", "R50", "D2cm", "D99.9"))
    voxels_cc = np.sum(free.dose.values >= 27) * 0.6**3
    assert free.metric("PTV", "R50") == pytest.approx(voxels_cc / free.metric("PTV", "Volume"), rel=0.05)
    for name, share, unit in (("R50", 0.985, ""), ("D2cm", 0.95, " Gy")):
        goal = f"PTV {name} <= {round(share * free.metric('PTV', name), 2):g}{unit}"
        protocol = rtocl.load_protocol(PROTOCOL | {"goals": [*HARD, goal]})
        rtocl.plan(small_patient, protocol, matrix=free.matrix).save(tmp_path / name)
        result = rtocl.load_plan(tmp_path / name).goals[-1]
        assert (result.goal, result.met) == (goal, True)


@pytest.mark.parametrize("name", ["Brachial Plexus", "BrachialPlex_R", "Lt brachial plexus"])
def test_the_stereotactic_protocol_bounds_the_plexus_and_the_skin(small_patient, name):
    patient = small_patient.with_structure(name, box((-60, 0, 70), (-40, 10, 80)), "drawn")
    protocol, patient, _ = tailor(rtocl.load_protocol("lung-sbrt"), patient)
    plexus, skin = (patient.structure(goal.feature.structure) for goal in protocol.soft_goals[:2])
    assert plexus.volume_cc == pytest.approx(2)
    assert 0.05 < skin.volume_cc / patient.structure("Body").volume_cc < 0.2
