"""What every technique does with treatment beams, and what it refuses."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rtocl
from rtocl.dose.calibration import within_body
from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.proton.engine import ProtonPencilBeam
from rtocl.dose.regions import dose_region
from rtocl.dose.treatment_beam import dose_of
from rtocl.techniques.leaves import Leaves

STORED = Path(__file__).parents[1] / "fixtures"
NAMES = ["format1/proton-adapted", "format1/photon-baseline", "format2/limited-spots", "format2/imrt", "format2/vmat"]


def dose_by_beams(case, beams):
    voxels = dose_region(case.patient, case.protocol.beams.grid_mm)[1]
    return dose_of(beams, within_body(case.patient), case.grid, voxels).values


@pytest.mark.parametrize("name", NAMES)
def test_the_beams_give_the_stored_dose_and_lead_back_to_the_plan(name):
    plan = rtocl.load_plan(STORED / name)
    # The optimiser's beams share their fluence grid, and a single beam has its own.
    share = 0.02 if isinstance(plan.case.technique, Leaves) else 1e-5
    assert np.abs(dose_by_beams(plan.case, plan.beams) - plan.dose.values).max() < share * plan.dose.values.max()
    assert plan.case.technique.start_from(plan.beams) == pytest.approx(plan.variables, abs=0.01)
    with pytest.raises(rtocl.InputError, match="beams to start from"):
        plan.case.technique.start_from([*plan.beams, *plan.beams])


def test_each_beam_has_its_own_jaws():
    plan = rtocl.load_plan(STORED / "format2/imrt")
    (first, *others), old = plan.beams, plan.case.technique.apertures
    jaws = (*first.jaws_mm[0, :2], -7.5, 10.0)
    technique = Leaves(replace(old, tracks=(replace(old.tracks[0], jaws_mm=jaws), *old.tracks[1:])), plan.matrix.fields)
    beams = [replace(first, jaws_mm=np.tile(jaws, (len(first.gantry_deg), 1))), *others]
    x = technique.start_from(beams)
    dose, expected = technique.linear.dose(x).values, dose_by_beams(plan.case, beams)
    assert np.abs(dose - expected).max() < 0.1 * np.abs(plan.dose.values - expected).max()
    assert [each.jaws_mm.tolist() for each in technique.beams(x)] == [each.jaws_mm.tolist() for each in beams]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delivery": "vmat", "robust": True}, "Leave out --robust"),
        ({"delivery": "imrt", "solver": "clarabel"}, "clarabel cannot keep"),
        ({"min_mu": 0.1, "solver": "clarabel"}, "clarabel cannot keep"),
    ],
)
def test_what_a_technique_cannot_do_is_refused_before_any_dose(small_patient, monkeypatch, options, message):
    for engine in (PhotonPencilBeam, ProtonPencilBeam):
        monkeypatch.setattr(engine, "place", lambda *_: pytest.fail("the beamlets were placed"))
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.plan(small_patient, **options)


def test_a_changed_case_gets_a_new_workspace(small_plan):
    assert replace(small_plan, commands=()).workspace is small_plan.workspace
    assert small_plan.in_fractions(5).evaluator.fractions == 5
