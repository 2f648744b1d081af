import json
import math

import numpy as np
import pytest
from scipy.special import expit, ndtr

import rtocl
from tests.helpers import run

DOSE = 'dose = { mld = "Lungs-GTV:Dmean", mhd = "Heart:Dmean" }'
ROOTS = "logistic(-4 + 0.6 * sqrt(mld) + 0.4 * sqrt(mhd))"


def written(folder, risk, rest=DOSE):
    (path := folder / "paper.toml").write_text(f"risk = '{risk}'\n{rest}\n")
    return path


@pytest.mark.parametrize(
    ("risk", "expected"),
    [
        ("logistic(-2 + 0.1 * (sqrt(mld) + sqrt(4 * mhd)))", expit(-2 + 0.1 * (4 + 6))),
        ("probit(ln(mld / 8) - mhd / 10 * -1 + 2 * ln(mhd + 1))", ndtr(math.log(2) + 0.9 + 2 * math.log(10))),
        ("cox(0.03 * mld + 0.01 * mhd, s0=0.8)", 1 - 0.8 ** math.exp(0.57)),
        ("lkb(mld + mhd, td50=30, m=0.2)", ndtr(-5 / 6)),
        ("0.1 if mld < 16 else 0.4 if mhd >= 9 else 0.2", 0.4),
    ],
)
def test_a_formula_gives_its_value_also_after_saving(tmp_path, risk, expected):
    rtocl.load_model(written(tmp_path, risk)).save(tmp_path / "saved.json")
    assert rtocl.load_model(tmp_path / "saved.json").predict({"mld": 16, "mhd": 9}) == pytest.approx([expected])


@pytest.mark.parametrize(
    ("risk", "message"),
    [
        ("-3 + mld + mhd", "must be one of"),
        ("logistic(mld * mhd)", "cannot be multiplied"),
        ("logistic(mld ** 2 + mhd)", "not understood"),
        ('logistic(mld + mhd + open("x"))', "not understood"),
        ("logistic(mld, mhd)", "around one sum"),
        ("logistic(0.1 mld + mhd)", "a \\* in each product"),
        ("logistic(mld + mdh)", "'mhd'.* is not in"),
        ("cox(mld + mhd)", "baseline survival"),
        ("lkb(mld + mhd, td50=30)", "parameters of lkb"),
        ('logistic(mld + mhd + (sex == "f"))', "no category of sex"),
    ],
)
def test_a_faulty_formula_names_the_file_and_the_fault(tmp_path, risk, message):
    with pytest.raises(rtocl.InputError, match=f"paper.toml: .*{message}"):
        rtocl.load_model(written(tmp_path, risk))


def test_a_risk_that_falls_with_dose_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="falls as Heart Dmean rises"):
        rtocl.load_model(written(tmp_path, "logistic(0.1 * mld - 0.1 * mhd)"))


def test_a_limit_on_square_roots_beats_every_split_of_it_into_goals(small_plan, tmp_path):
    model = rtocl.load_model(written(tmp_path, ROOTS))
    limit = 0.92 * rtocl.predict_risk(model, small_plan)[0]
    adapted = rtocl.adapt(small_plan, rtocl.RiskLimit(model, limit))
    mld, mhd = (adapted.metric(name, "Dmean") for name in ("Lungs-GTV", "Heart"))
    assert limit - 1e-4 < expit(-4 + 0.6 * mld**0.5 + 0.4 * mhd**0.5) <= limit
    for share in (0.7, 0.85, 1.15):
        lung = ((math.log(limit / (1 - limit)) + 4 - 0.4 * (share * mhd) ** 0.5) / 0.6) ** 2
        box = written(tmp_path, f"1 if mld > {lung} else 1 if mhd > {share * mhd} else 0")
        assert (
            adapted.objective <= 1.001 * rtocl.adapt(small_plan, rtocl.RiskLimit(rtocl.load_model(box), 0.5)).objective
        )


@pytest.mark.parametrize("options", [[], ["--margin", 0.1], ["--term", "rp-quantec-2010", "--weight", 5]])
def test_a_formula_is_a_verified_limit_on_the_exported_dose(small_folder, small_plan, tmp_path, options):
    model, out = written(tmp_path, ROOTS), tmp_path / "out"
    limit = round(0.95 * rtocl.predict_risk(model, small_plan)[0], 4)
    assert run("adapt", small_folder, "--model", model, "--max-risk", limit, *options, "--out", out).exit_code == 0
    assert 0.95 * limit < json.loads(run("risk", model, out / "dicom", "--json").stdout)["risk"] <= limit


def test_a_formula_is_explained_and_can_be_a_benefit(small_plan, tmp_path):
    option = rtocl.explain({"mld": [16], "mhd": [9]}, written(tmp_path, ROOTS), 0.3, radius=0.5).options[0]
    worst = {name: ends[1] for name, ends in option.ranges.items()}
    assert 0.295 < expit(-4 + 0.6 * np.sqrt(worst["mld"]) + 0.4 * np.sqrt(worst["mhd"])) <= 0.3

    control = rtocl.load_model("tcp-lung-martel-1999")
    adapted = rtocl.adapt(small_plan, rtocl.BenefitLimit(control, 0.2))
    assert adapted.metric("GTV", "Dmean") == pytest.approx(84.5 / 4 ** (1 / 6), abs=0.01)
    with pytest.raises(rtocl.InputError, match="--benefit"):
        rtocl.RiskLimit(control, 0.2)


def test_protons_are_selected_by_the_dutch_thresholds_or_the_users(small_plan, small_photon_plan, tmp_path):
    plans, models = {"p": small_plan, "x": small_photon_plan}, []
    for organ, grade in (("Lungs-GTV", 2), ("Heart", 2), ("Body", 3)):
        edge = np.mean([plan.metric(organ, "Dmean") for plan in plans.values()])
        rest = f'name = "{organ}"\ngrade = {grade}\ndose = {{ d = "{organ}:Dmean" }}'
        models.append(rtocl.load_model(written(tmp_path, f"0.18 if d > {edge} else 0.1", rest)))
    selection = rtocl.compare(plans, models).selection
    assert {name: (round(gain.points), gain.passes) for name, gain in selection.gains.items()} == {
        "Lungs-GTV": (8, False),
        "Heart": (8, False),
        "Body": (8, True),
        "Lungs-GTV + Heart": (16, True),
    }
    assert not rtocl.compare(plans, models, thresholds=9, sum_threshold=17).selection.qualifies
