"""Dose already given. The sums are made here, from the exported files."""

import json
import shutil

import numpy as np
import pydicom
import pytest
from pydicom import uid
from scipy.spatial.transform import Rotation

import rtocl
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.io.dicom.elements import header, item, save
from rtocl.patient.grid import Image
from rtocl.patient.patient import Study
from tests.adaptation.clinics import MODEL, limit_at
from tests.helpers import run, write_protocol

LUNG, GOALS = ("Lungs-GTV", "Dmean"), ["PTV D95 >= 55 Gy", "Body Dmax <= 74 Gy"]


def values(file):
    return (dose := pydicom.dcmread(file)).pixel_array * float(dose.DoseGridScaling)


def eqd2(*parts):
    return sum(dose * (dose / fractions + 3) / 5 for dose, fractions in parts)


def measured(plan, structure, metric, dose):
    return plan.evaluator.measure(Feature(structure, Metric.parse(metric)), Image(plan.dose.grid, dose))


@pytest.fixture(scope="module")
def prior(small_folder, tmp_path_factory):
    """Half of the small plan's dose in 5 fractions, moved 32 mm towards the middle."""
    folder = tmp_path_factory.mktemp("prior")
    plan, dose = (pydicom.dcmread(small_folder / f"dicom/R{kind}.dcm") for kind in "PD")
    plan.FractionGroupSequence[0].NumberOfFractionsPlanned = 5
    dose.PixelData, dose.DoseGridScaling = (
        np.roll(dose.pixel_array, 4, axis=2).tobytes(),
        f"{dose.DoseGridScaling / 2:.8e}",
    )
    plan.save_as(folder / "RP.dcm")
    dose.save_as(folder / "RD.dcm")
    return folder


@pytest.fixture(scope="module")
def corrected_model(tmp_path_factory):
    (file := tmp_path_factory.mktemp("model") / "m.toml").write_text(
        'format = 1\nname = "m"\noutcome = "x"\nsource = "x"\nrisk = "logistic(0.1 * d - 2)"\n'
        '[dose]\nd = "Lungs-GTV:Dmean:EQD2(3)"'
    )
    return rtocl.load_model(file)


def test_the_given_and_the_exported_fractions_add_up_to_the_risk(small_plan, small_folder, corrected_model, tmp_path):
    whole, count = values(small_folder / "dicom/RD.dcm"), small_plan.case.protocol.fractions
    wanted_gy = 0.97 * measured(small_plan, *LUNG, eqd2((whole, count)))
    limit = rtocl.RiskLimit(corrected_model, float(corrected_model.predict({"d": wanted_gy})[0]))
    (plan := rtocl.adapt(small_plan, limit, delivered=20)).save(tmp_path / "out")
    given, rest = whole * 20 / count, values(tmp_path / "out/dicom/RD.dcm")
    # The evaluator corrects the interpolated dose, which is a little lower than the interpolated corrected dose.
    offset = small_plan.metric("Lungs-GTV", "Dmean:EQD2(3)") - wanted_gy / 0.97
    assert measured(plan, *LUNG, eqd2((given, 20), (rest, count - 20))) + offset == pytest.approx(wanted_gy, abs=0.03)
    assert given + rest == pytest.approx(plan.dose.values, abs=0.002)
    assert plan.baseline_metrics == {
        name: pytest.approx(own, abs=1e-3) for name, own in plan.measure(small_plan.dose).items()
    }
    again = rtocl.load_plan(tmp_path / "out")
    assert rtocl.predict_risk(corrected_model, again)[0] == pytest.approx(plan.risks[0].risk, abs=1e-6)
    assert (
        pydicom.dcmread(tmp_path / "out/dicom/RP.dcm").FractionGroupSequence[0].NumberOfFractionsPlanned == count - 20
    )
    assert "no whole course" in " ".join(rtocl.load_treatment(tmp_path / "out/dicom").warnings)
    assert "--delivered 20" in plan.commands[-1]


def test_the_exported_spots_give_the_rest(small_plan, small_dicom, tmp_path):
    first = rtocl.adapt(small_plan, limit_at(0.985 * small_plan.metric(*LUNG)), delivered=11)
    second = rtocl.adapt(first, limit_at(0.98 * small_plan.metric(*LUNG)), delivered=22)
    second.save(tmp_path / "out")
    rest = rtocl.recompute(small_dicom, tmp_path / "out/dicom/RP.dcm").dose.values
    assert small_plan.dose.values / 3 + first.remaining_dose.values / 2 + rest == pytest.approx(
        second.dose.values, abs=0.06
    )
    assert second.metric(*LUNG) == pytest.approx(0.98 * small_plan.metric(*LUNG), abs=0.01)
    with pytest.raises(rtocl.InputError, match="has 22 as given"):
        rtocl.adapt(second, limit_at(1), delivered=11)


@pytest.mark.parametrize("count", [-1, 33, 40])
def test_some_fractions_must_be_left(small_plan, count):
    with pytest.raises(rtocl.InputError, match="leave at least one"):
        rtocl.adapt(small_plan, limit_at(1), delivered=count)


def test_a_limit_that_the_given_dose_breaks_says_that_first(small_plan):
    with pytest.raises(rtocl.InfeasibleError, match=r"^The dose already given alone breaks the limit"):
        rtocl.adapt(small_plan, limit_at(0.5 * small_plan.metric(*LUNG)), delivered=30)


def test_organs_count_both_courses_and_targets_the_new_one(small_plan, prior, tmp_path):
    earlier = values(prior / "RD.dcm")
    wanted_gy = 0.95 * small_plan.metric(*LUNG) + measured(small_plan, *LUNG, earlier)
    (plan := rtocl.adapt(small_plan, limit_at(wanted_gy), prior=prior / "RD.dcm")).save(tmp_path / "out")
    new, summary = values(tmp_path / "out/dicom/RD.dcm"), json.loads((tmp_path / "out/summary.json").read_text())
    assert measured(plan, *LUNG, earlier + new) == pytest.approx(wanted_gy, abs=0.005)
    assert plan.metric("PTV", "D95") == pytest.approx(measured(plan, "PTV", "D95", new), abs=0.005)
    assert measured(plan, "PTV", "Dmean", earlier) > 5
    assert plan.metric("Heart", "Dmax:EQD2(3)") == pytest.approx(
        measured(plan, "Heart", "Dmax", eqd2((earlier, 5), (new, 33))), rel=0.05
    )
    assert sum(summary["prior"][f"{part}_metrics"]["Heart"]["Dmean"] for part in ("earlier", "new")) == pytest.approx(
        summary["metrics"]["Heart"]["Dmean"]
    )
    assert (tmp_path / "out/courses.png").is_file()
    assert rtocl.load_plan(tmp_path / "out").baseline_metrics == plan.baseline_metrics
    assert str(prior) not in json.dumps(summary)
    assert rtocl.adapt(plan, limit_at(wanted_gy), prior=prior).unchanged


@pytest.mark.parametrize("metric", ["Dmean", "V20", "Dmax", "D5cc:EQD2(3)", "Dmax:EQD2(3)"])
def test_a_goal_on_the_sum_binds(small_patient, small_plan, prior, tmp_path, metric):
    organ = "Lungs-GTV" if metric in ("Dmean", "V20") else "Heart"
    both = rtocl.adapt(small_plan, rtocl.RiskLimit(MODEL, 0.99), prior=prior)
    alone = both.evaluator.measure(Feature(organ, Metric.parse(metric)), both.case.earlier.on(both.dose.grid))
    limit = round(both.metric(organ, metric) - 0.07 * (both.metric(organ, metric) - alone), 2)
    plan = rtocl.plan(
        small_patient,
        write_protocol(tmp_path, [*GOALS, f"{organ} {metric} <= {limit} {Metric.parse(metric).unit}"]),
        prior=prior,
    )
    assert limit - 0.15 < plan.metric(organ, metric) <= limit < both.metric(organ, metric) - 0.15


def test_a_goal_that_the_earlier_dose_breaks_is_said_first(small_dicom, prior, tmp_path):
    protocol = write_protocol(tmp_path, [*GOALS, "Heart Dmax <= 5 Gy"])
    with pytest.raises(rtocl.InfeasibleError, match=r"^The earlier dose alone breaks this goal: Heart Dmax"):
        rtocl.plan(rtocl.load_patient(small_dicom), protocol, prior=prior)
    protocol = write_protocol(tmp_path, GOALS)
    protocol.write_text('soft_goals = ["Heart Dmax <= 5 Gy"]' + protocol.read_text())
    result = run("plan", small_dicom, "--protocol", protocol, "--prior", prior, "--out", tmp_path / "out")
    assert result.stdout.split("\n\n")[1].startswith("The earlier dose alone breaks")


def test_a_clinics_goals_rise_by_the_earlier_dose(small_clinic, prior):
    plan = rtocl.plan(rtocl.load_treatment(small_clinic), delivery="clinic", grid_mm=8, tolerance_gy=1, prior=prior)
    own = rtocl.load_treatment(small_clinic).metric(*LUNG)
    adapted = rtocl.adapt(plan, limit_at(plan.metric(*LUNG) - 0.02 * own))
    assert plan.metric(*LUNG) > own + 1
    assert all(goal.met for goal in (*plan.goals, *adapted.goals))
    assert adapted.evaluator.measure(Feature("Lungs-GTV", Metric("Dmean")), adapted.dose.alone()) == pytest.approx(
        0.98 * own, abs=0.03
    )
    (cap,) = (goal for goal in rtocl.verify(adapted, monte_carlo=False).robustness.goals if "D1cc" in goal.goal)
    assert float(cap.goal.split()[-2]) == 1.15 * 60 < 1.05 * plan.metric("Lungs", "D0.1cc")
    with pytest.raises(rtocl.InputError, match="count twice"):
        rtocl.plan(rtocl.load_treatment(small_clinic), grid_mm=12, prior=small_clinic / "RD.dcm")


def elsewhere(prior, folder, matrix):
    """The same dose in a frame of its own, which the matrix takes to the CT's. It returns a registration of that."""
    shutil.copytree(prior, folder)
    dose, back = pydicom.dcmread(folder / "RD.dcm"), np.linalg.inv(matrix)
    own, theirs = str(dose.FrameOfReferenceUID), uid.generate_uid()
    dose.ImagePositionPatient = (back @ [*map(float, dose.ImagePositionPatient), 1])[:3].round(6).tolist()
    dose.ImageOrientationPatient, dose.FrameOfReferenceUID = back[:3, :2].T.ravel().round(8).tolist(), theirs
    dose.save_as(folder / "RD.dcm")

    def registration(values, frames=(theirs, own)):
        made = header(uid.SpatialRegistrationStorage, "REG", Study({"FrameOfReferenceUID": frames[1]}, "", ()))
        stated = item(FrameOfReferenceTransformationMatrix=values.ravel().round(8).tolist())
        made.RegistrationSequence = [
            item(FrameOfReferenceUID=frames[0], MatrixRegistrationSequence=[item(MatrixSequence=[stated])])
        ]
        save(made, folder / "REG.dcm")

    return registration, (own, theirs)


def test_a_rigid_registration_places_the_dose(small_plan, prior, tmp_path):
    def lung_gy(path):
        return rtocl.adapt(small_plan, rtocl.RiskLimit(MODEL, 0.99), prior=path).metric(*LUNG)

    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("z", 90, degrees=True).as_matrix().round(), (30, -50, 70)
    register, frames = elsewhere(prior, folder := tmp_path / "prior", matrix)
    with pytest.raises(rtocl.InputError, match=r"another frame of reference.*--accept frame"):
        lung_gy(folder)
    register(matrix)
    assert lung_gy(folder / "RD.dcm") == pytest.approx(lung_gy(prior), abs=1e-3)
    register(np.linalg.inv(matrix), frames)
    assert lung_gy(folder) == pytest.approx(lung_gy(prior), abs=1e-3)
    register(matrix * [1.1, 1, 1, 1])
    with pytest.raises(rtocl.InputError, match=r"REG\.dcm.*not rigid"):
        lung_gy(folder)


def test_an_earlier_dose_that_is_doubtful_is_asked_about(small_plan, prior, corrected_model, tmp_path):
    def adapted(change, model=MODEL, **options):
        change(dose := pydicom.dcmread(prior / "RD.dcm"))
        dose.save_as(tmp_path / "RD.dcm")
        return rtocl.adapt(small_plan, rtocl.RiskLimit(model, 0.99), prior=tmp_path / "RD.dcm", **options)

    def cut(dose):
        dose.PixelData = (
            (dose.pixel_array * (np.indices(dose.pixel_array.shape)[0] < np.argmax(dose.pixel_array.max(axis=(1, 2)))))
            .astype("<u2")
            .tobytes()
        )

    with pytest.raises(rtocl.InputError, match="different patient IDs"):
        adapted(lambda dose: setattr(dose, "PatientID", "another"))
    with pytest.raises(rtocl.InputError, match=r"Of the earlier course.*--accept grid"):
        adapted(cut)
    assert "--prior-fractions N" in " ".join(adapted(id, corrected_model).warnings)
    assert "--prior-fractions N" not in " ".join(adapted(id, corrected_model, prior_fractions=5).warnings)
    with pytest.raises(rtocl.InputError, match="count twice"):
        rtocl.adapt(small_plan, limit_at(1), prior=[prior, prior / "RD.dcm"])


def test_an_export_of_the_rest_is_checked_on_top_of_its_plan(small_plan, prior, corrected_model, tmp_path):
    both = rtocl.adapt(small_plan, rtocl.RiskLimit(corrected_model, 0.99), prior=prior)
    plan = rtocl.adapt(both, rtocl.RiskLimit(corrected_model, both.risks[0].risk - 0.002), delivered=30)
    plan.save(folder := tmp_path / "out")
    corrected_model.save(tmp_path / "m.json")
    result = run("risk", tmp_path / "m.json", folder / "dicom", "--on-top-of", folder, "--json")
    assert json.loads(result.stdout)["risk"] == pytest.approx(plan.risks[0].risk, abs=1e-4)
    assert "no whole course" not in result.stderr
    assert "Each remaining fraction gives" in " ".join(plan.warnings)
    with pytest.raises(rtocl.InputError, match="has 3 left"):
        plan.with_given(rtocl.load_treatment(folder / "dicom", fractions=5))
