import math
import re
from dataclasses import replace

import pytest

import rtocl
from rtocl.risk.published import FILES, is_published
from tests.helpers import APPELT

NO_FACTOR = {**APPELT, "mid_or_lower_tumour": "no", "age": 63, "smoking": "never"}


def risk(name, **values):
    model = rtocl.load_model(name)
    return model.predict(values | model.read_context(values))[0]


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("rp-quantec-2010", {"mld": 20}, 0.20587),
        ("rp2-appelt-2014", {"mld": 20, **NO_FACTOR}, 0.11999),
        ("rp2-niezink-2023", {"mld": 20, "age": 65, "smoker": "no"}, 0.57566),
        ("rp-huang-2011", {"mld": 20, "heart_d10": 40}, 0.21994),
        ("rp-lkb-seppenwoolde-2003", {"mld": 20}, 0.17164),
        ("esophagitis-huang-2012", {"esophagus_dmean": 40, "concurrent_chemotherapy": False}, 0.40661),
        ("mortality-lung-dutch", {"gtv_cc": 100, "mhd": 10}, 0.52058),
        ("xerostomia-beetz-2012", {"parotid_contra": 26, "baseline_xerostomia": "no"}, 0.44497),
        ("rectum-lkb-quantec-2010", {"rectum_geud": 65}, 0.11695),
        ("tcp-lung-martel-1999", {"tumour_dose": 66}, 1 / (1 + (84.5 / 66) ** 6)),
        ("rp2-maragno-2024", {"mld": 16.80, "gtv_cc": 60, "fev1": 2.52}, 0.42),
        ("rp2-maragno-2024", {"mld": 16.81, "gtv_cc": 60, "fev1": 2.52}, 0.95),
        ("rp2-maragno-2024", {"mld": 30, "gtv_cc": 55.2, "fev1": 2}, 0.5),
        ("rp2-maragno-2024", {"mld": 30, "gtv_cc": 60, "fev1": 2.53}, 0.5),
    ],
)
def test_check_values(name, values, expected):
    assert risk(name, **values) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    ("factor", "ratio"),
    [
        ({"pulmonary_comorbidity": "Yes"}, 2.27),
        ({"mid_or_lower_tumour": True}, 1.87),
        ({"age": "63.5"}, 1.66),
        ({"sequential_chemotherapy": 1}, 1.60),
        ({"smoking": " Former "}, 0.69),
        ({"smoking": "current"}, 0.62),
    ],
)
def test_appelts_odds_ratios(factor, ratio):
    with_it, without = (risk("rp2-appelt-2014", mld=12, **NO_FACTOR | extra) for extra in (factor, {}))
    assert math.isclose(with_it / (1 - with_it) / (without / (1 - without)), ratio)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"smoking": "sometimes"}, r"never \| former \| current"),
        ({"age": "old"}, "a number, in years"),
        ({"age": 670}, "not plausible"),
        ({"age": "inf"}, "not understood"),
        ({"age": "nan"}, "missing"),
        ({"age": None}, "missing"),
        ({"pulmonary_comorbidity": 2}, r"yes \| no"),
    ],
)
def test_bad_context_is_explained(change, message):
    with pytest.raises(rtocl.InputError, match=message):
        risk("rp2-appelt-2014", mld=10, **APPELT | change)


@pytest.mark.parametrize("name", FILES)
def test_each_file_opens_as_a_users_own_and_is_held_to_its_check(name, tmp_path):
    assert is_published(rtocl.load_model(FILES[name]))
    assert rtocl.load_model(name).population
    (wrong := tmp_path / "wrong.toml").write_text(re.sub(r"risk = 0\.\d+", "risk = 0.99", FILES[name].read_text()))
    with pytest.raises(rtocl.InputError, match="for its check"):
        rtocl.load_model(wrong)


@pytest.mark.filterwarnings("ignore")
def test_seppenwooldes_risk_on_a_real_dose_follows_the_fractions(real_dicom):
    clinical = rtocl.load_treatment(real_dicom("lung1_002"))
    scaled = replace(
        clinical, dose=replace(clinical.dose, values=clinical.dose.values * 60 / clinical.metric("PTV", "D50"))
    )
    risks = [rtocl.predict_risk("rp-lkb-seppenwoolde-2003", scaled, fractions=n)[0] for n in (15, 30)]
    assert risks == pytest.approx([0.150, 0.074], abs=0.002)
    assert risk("rp-lkb-seppenwoolde-2003", mld=scaled.metric("Lungs-GTV", "Dmean")) == pytest.approx(0.098, abs=0.002)


def test_context_is_described_as_its_source_codes_it():
    assert "quit less than 3 months ago" in str(rtocl.load_model("rp2-niezink-2023").context[1])
    assert "yes is a bit" in str(rtocl.load_model("xerostomia-beetz-2012").context[0])
    assert risk("xerostomia-beetz-2012", parotid_contra=26, baseline_xerostomia="yes") == pytest.approx(
        1 / (1 + math.exp(1.443 - 0.047 * 26 - 0.72))
    )


def test_a_stored_model_with_other_caveats_is_still_the_published_one():
    model = rtocl.load_model("rp2-niezink-2023")
    context = tuple(replace(each, description="other words") for each in model.context)
    assert is_published(replace(model, limits="Other words.", context=context))
    assert not is_published(replace(model, fraction_gy=3.0))
