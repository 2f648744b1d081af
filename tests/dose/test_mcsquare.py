"""These run MCsquare itself."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest

import rtocl
from rtocl.dose.beams import Beam
from rtocl.dose.mcsquare import engine, installation
from rtocl.dose.mcsquare.engine import MonteCarlo
from rtocl.dose.proton.engine import ProtonPencilBeam
from rtocl.dose.proton.machine import GENERIC_MACHINE
from rtocl.dose.proton.spots import Layer, ProtonField
from rtocl.io.beam_model import read_beam_model
from rtocl.patient.grid import Grid, Image
from rtocl.techniques.beamlets import Beamlets
from tests.dose import phantoms
from tests.helpers import run, write_protocol


def test_a_spread_out_peak_in_water_agrees_for_a_clinics_beam_model(mcsquare):
    machine = read_beam_model(mcsquare / "BDL" / "BDL_default_DN_RangeShifter.txt")
    found = phantoms.spread_out_peak(machine, 75, 105, 12, 300_000)
    assert abs(found["range_mm"]) < 1
    assert abs(found["dose_percent"]) < 2
    assert found["gamma_percent"] >= 95


@pytest.mark.parametrize(("position", "gantry", "couch"), [("HFS", 70, 25), ("FFP", 250, 0), ("HFDL", 110, 0)])
def test_every_engine_puts_each_spot_in_the_same_place(mcsquare, position, gantry, couch):
    """Nothing here is symmetric: not the phantom, the grids, the isocentre or the spots."""
    ct = Image(Grid((-61.0, -40.0, 10.0), (3.0, 2.0, 4.0), (45, 55, 25)), np.zeros((25, 55, 45), dtype=np.int16))
    ct.values[:12, :, :20], ct.values[:, 40:] = -500, 300
    grid = Grid((-65.0, -45.0, 5.0), (5.0,) * 3, (30, 24, 22))
    layers = (Layer(85, False, np.array([[18.0, 20.0], [-10.0, -15.0]])), Layer(105, True, np.array([[5.0, 25.0]])))
    fields, voxels = (
        [ProtonField(Beam(gantry, (4.0, 11.0, 55.0), position, couch), layers, 140.0)],
        np.arange(grid.voxels),
    )
    inside = np.all(np.abs(grid.centres(voxels) - (5, 14, 58)) < (63, 52, 46), axis=1)
    pencil, simulated = (
        each.deposit(ct, fields, grid, voxels[inside], density=1.05).toarray()
        for each in (ProtonPencilBeam(), MonteCarlo(primaries=4000))
    )
    assert not simulated[~inside].any()
    assert simulated.sum(axis=0) == pytest.approx(pencil.sum(axis=0), rel=0.04)
    centres = [grid.centres(voxels).T @ dose / dose.sum(axis=0) for dose in (pencil, simulated)]
    assert centres[1] == pytest.approx(centres[0], abs=1.0)


def test_a_plan_is_made_on_a_monte_carlo_matrix_and_verified(mcsquare, small_dicom, tmp_path):
    protocol = write_protocol(tmp_path, ["PTV D95 >= 50 Gy"], gantry=(270,))
    options = ("--protocol", protocol, "--engine", "opentps", "--primaries", 1000)
    assert run("plan", small_dicom, *options, "--out", tmp_path / "plan").exit_code == 0
    plan = rtocl.load_plan(tmp_path / "plan")
    assert "MCsquare, 1000 protons a spot" in plan.summary()["engine"]
    pencil = rtocl.plan(plan.case.patient, protocol).case.matrix.dose(plan.weights)
    assert plan.measure(pencil)["PTV"]["Dmean"] == pytest.approx(plan.metric("PTV", "Dmean"), rel=0.03)

    result = run("verify", tmp_path / "plan", "--primaries", 160_000, "--json", "--out", tmp_path / "check")
    found = json.loads(result.stdout)
    assert found == json.loads((tmp_path / "check" / "verification.json").read_text())
    assert 0 < abs(found["monte_carlo"]["changes"]["PTV"]["Dmean"]) < 1
    assert 70 < found["monte_carlo"]["gamma"]["pass_percent"] < 100
    assert found["monte_carlo"]["goals"][0]["value"] == found["monte_carlo"]["metrics"]["PTV"]["D95"]
    assert (tmp_path / "check" / "monte_carlo.png").stat().st_size > 50_000


def test_verify_tells_when_a_dose_is_wrong(mcsquare, small_plan):
    """The stored matrix is 10% too low, as from a wrong output factor."""
    matrix = small_plan.case.matrix
    case = replace(small_plan.case, technique=Beamlets(replace(matrix, values=matrix.values * np.float32(0.9))))
    wrong, model = (
        replace(small_plan, case=case, variables=small_plan.weights / 0.9),
        rtocl.load_model("rp-quantec-2010"),
    )
    wrong = rtocl.adapt(wrong, rtocl.RiskLimit(model, rtocl.predict_risk(model, wrong)[0] + 1e-4))
    found = rtocl.verify(wrong, primaries=100_000).monte_carlo
    assert found.metrics["PTV"]["Dmean"] / wrong.metric("PTV", "Dmean") == pytest.approx(1 / 0.9, abs=0.03)
    assert found.gamma.pass_percent < 85
    assert [goal.met for goal in found.goals] == [True, False, True]
    assert not found.risks[0].met


FIELDS = [ProtonField(Beam(0, (0, 20, 0), "HFS"), (Layer(70, False, np.zeros((1, 2))),), 100.0)]
ONE_SPOT = [MonteCarlo().treatment_beam(FIELDS[0], np.ones(1))]


def test_a_simulation_repeats_and_knows_its_noise(mcsquare):
    ct = phantoms.tank(20, 50, 5.0)
    (dose, error), (again, _) = (MonteCarlo().dose(ct, ONE_SPOT, ct.grid, 16_000) for _ in range(2))
    assert np.array_equal(dose.values, again.values)
    # At the entrance, the count of protons through a voxel decides.
    entrance = dose.values[:, 0]
    counted = entrance > 0.1 * entrance.max()
    expected = entrance[counted] / np.sqrt(16_000 * entrance[counted] / entrance.sum())
    assert np.mean(error.values[:, 0][counted] / expected) == pytest.approx(1, abs=0.3)


def test_a_failing_program_is_an_error_and_not_a_dose(mcsquare, monkeypatch):
    ct = phantoms.tank(20, 50, 5.0)
    unknown = replace(GENERIC_MACHINE, source_mm=("far", "away"))
    with pytest.raises(rtocl.InputError, match=r"MCsquare ended .*SMX"):
        MonteCarlo(machine=unknown).dose(ct, ONE_SPOT, ct.grid, 16_000)
    monkeypatch.setattr(engine, "find_program", lambda: mcsquare / "BDL" / "__init__.py")
    with pytest.raises(rtocl.InputError, match="MCsquare could not be run"):
        MonteCarlo().dose(ct, ONE_SPOT, ct.grid, 16_000)


def test_without_opentps_the_error_says_how_to_get_it(small_dicom, small_folder, tmp_path, monkeypatch):
    monkeypatch.delenv(installation.VARIABLE, raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    result = run("plan", small_dicom, "--engine", "opentps", "--out", tmp_path / "plan")
    assert (result.exit_code, "rtocl setup-opentps" in result.stderr) == (2, True)
    result = run("verify", small_folder)
    assert (result.exit_code, "rtocl setup-opentps" in result.stderr) == (0, True)
    assert "Worst of 12 error scenarios" in result.stdout

    monkeypatch.setenv(installation.VARIABLE, str(tmp_path / "missing"))
    result = run("verify", small_folder)
    assert (result.exit_code, "missing, which is not a Python" in result.stderr) == (2, True)


def test_setting_up_leaves_a_used_folder_alone(tmp_path):
    (tmp_path / "notes.txt").touch()
    assert run("setup-opentps", tmp_path).exit_code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
