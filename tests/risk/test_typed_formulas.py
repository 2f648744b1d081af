"""Formulas as journals print them, and numbers that do not fit their units."""

import math

import pytest
from scipy.special import expit, ndtr

import rtocl
from rtocl.risk.context import ContextInput
from rtocl.risk.model import DoseInput

MINUS, DASH, DOT, TIMES, THIN = "\u2212", "\u2013", "\u00b7", "\u00d7", "\u2009"
QUANTEC = expit(-3.87 + 0.126 * 20)
WITH_AGE = expit(-3.87 + 0.126 * 20 + 0.0052 * 63)
SUM = "-3.87 + 0.126 * mld"


@pytest.fixture
def load(tmp_path):
    def load(risk, feature="Lungs-GTV:Dmean", rest=""):
        text = f"risk = '''{risk}'''\ndose = {{ mld = '{feature}' }}\n{rest}"
        (tmp_path / "paper.toml").write_text(text, encoding="utf-8")
        return rtocl.load_model(tmp_path / "paper.toml")

    return load


@pytest.mark.parametrize(
    ("risk", "expected"),
    [
        (f"logistic({MINUS}3{DOT}87 + 0{DOT}126 {TIMES} mld)", QUANTEC),
        (f"logistic({DASH}3\u221987{THIN}+{THIN}0\u2219126\u2219mld)", QUANTEC),
        (f"logistic(\u20103.87 + 0.126{DOT}mld)", QUANTEC),
        ("logistic\uff08\uff0d\uff13\uff0e\uff18\uff17 \uff0b 0.126 \uff0a mld\uff09", QUANTEC),
        ("logistic(-3,87 + 0,126 * mld)", QUANTEC),
        (f"logistic(4{DOT}1.19{DOT}(mld / 34.4 - 1))", expit(4.76 * (20 / 34.4 - 1))),
        (f"logistic({SUM} + 5.2{TIMES}10{MINUS}3 {TIMES} age)", WITH_AGE),
        (f"logistic({SUM} + 5.2 {TIMES} 10\u207b\u00b3 {TIMES} age)", WITH_AGE),
        (f"logistic({SUM} + 5.2 x 10^(-3) * age)", WITH_AGE),
        (f"logistic({SUM} + 52{DOT}10^-4{DOT}age)", WITH_AGE),
        (f"logistic({SUM} + 5.2E{MINUS}3 * age)", WITH_AGE),
        (f"logistic(-3{DOT}87 + 0{DOT}126 * mld + 5{DOT}2{TIMES}10{MINUS}3 * age)", WITH_AGE),
        ("logistic(0.126 * mld + 0.1 * 10 - 4.87)", QUANTEC),
        (f"logistic({SUM} + 0.5 * (age \u2265 63))", expit(-1.35 + 0.5)),
        (f"logistic({SUM} + 0.5 * (age \u2a7d 62))", QUANTEC),
        ("cox(0.03 * (mld - 10), s0=0.8)", 1 - 0.8 ** math.exp(0.3)),
        ("cox(-1.5 + 0.03 * (mld - 10))", 1 - math.exp(-math.exp(-1.2))),
        ("lkb(mld,td50=24,5,m=0,45)", ndtr(-4.5 / (0.45 * 24.5))),
        ("logistic(10 * (mld - 20.1))", expit(-1)),
    ],
)
def test_a_pasted_formula_has_the_value_that_it_shows(load, risk, expected):
    assert load(risk).predict({"mld": 20, "age": 63}) == pytest.approx([expected])


def test_a_category_keeps_its_own_signs(load):
    model = load(f"logistic({SUM} + (t == \u201c1{DASH}2\u201d))", rest=f'context.t.categories = ["1{DASH}2", "3"]')
    assert model.predict({"mld": 20, "t": f"1{DASH}2"}) == pytest.approx([expit(-0.35)])


@pytest.mark.parametrize(
    ("risk", "feature", "question"),
    [
        (f"logistic(-3.87 + 0{DOT}126 * mld)", "Dmean", "two ways"),
        (f"logistic(-3{DOT}87 + mld / 8)", "Dmean", "two ways"),
        ("logistic(-1,443 + 0,047 * mld)", "Dmean", "Write 1443 or 1.443"),
        (f"logistic({SUM} + 5.2*10-3*age)", "Dmean", "two ways"),
        (f"logistic({SUM} + 5.2 {TIMES} 10 {MINUS} 3 * age)", "Dmean", "two ways"),
        (f"logistic(-3.87 + mld / 8{TIMES}10^-1)", "Dmean", "divisor"),
        ("logistic(-3.87 + 0.126\u00b2 * mld)", "Dmean", "not understood"),
        ("cox(0.03 * (mld - 10))", "Dmean", "baseline survival s0"),
        ("cox((mld - 10) / 30)", "Dmean", "baseline survival s0"),
        ("cox(0.03 * mld - 0.03 * 10)", "Dmean", "baseline survival s0"),
        ("cox(0.03 * mld + 0.4 * (age < 60))", "Dmean", "baseline survival s0"),
        ("lkb(mld, td50=2450, m=0.45)", "Dmean", "td50=24.5"),
        ("lkb(mld, td50=7690, m=0.13)", "gEUD(11):EQD2(3)", "td50=76.9"),
        ("lkb(mld, td50=24.5, m=45)", "Dmean", "m=0.45"),
        ("lkb(mld, td50=24.5, TD50=30, m=0.45)", "Dmean", "twice"),
        ("lkb(mld, td50=24.5, m=0.45)", "Dmean:cGy", 'mld = "Lungs-GTV:Dmean"'),
        ("logistic(-3.87 + 0.00126 * mld)", "Dmean", "hardly changes.*Dmean:cGy"),
        ("logistic(-3.87 + 0.00126 * mld + 0.02 * age)", "Dmean", "hardly changes"),
        ("logistic(-3 + 0.06 * mld)", "V20:fraction", "hardly changes"),
        ("logistic(-3 + 6 * mld)", "V20", "about 1.*V20:fraction"),
        ("logistic(-3.87 + 12.6 * mld + 0.02 * age)", "Dmean", "about 1"),
        ("logistic(-387 + 0.126 * mld)", "Dmean", "about 0"),
        ("logistic(6 * ln(mld / 8450))", "Dmean", "about 0"),
        ("0.1 if mld <= 1680 else 0.4", "Dmean", "no plan reaches"),
        ("0.1 if mld <= 30 else 0.4", "V20:fraction", "no plan reaches"),
        ("logistic(-3 + 0.06 * mld)", "V2000", "V2000cGy or V20Gy"),
        ("logistic(-3 + 0.06 * mld)", "CV500cc", "CV500cGy"),
        ("logistic(-3 + 0.06 * mld)", "Mean[cGy]:Gy", "two units"),
        pytest.param("logistic(" + "(" * 600 + "mld" + ")" * 601, "Dmean", "601 deep", id="brackets"),
        pytest.param(f"logistic(mld + {'9' * 5000})", "Dmean", "not a formula", id="digits"),
        pytest.param(f"logistic({'-' * 9000}mld)", "Dmean", "not a formula", id="signs"),
        pytest.param(f"logistic(mld{' ' * 30_000})", "Dmean", "30,013 characters", id="spaces"),
    ],
)
def test_what_has_two_readings_or_is_absurd_is_asked_about(load, risk, feature, question):
    with pytest.raises(rtocl.InputError, match=f"paper.toml: .*{question}"):
        load(risk, f"Lungs-GTV:{feature}")


@pytest.mark.parametrize("feature", ["Lungs-GTV:Dmean:cGy", "Lungs-GTV:Mean[cGy]"])
def test_a_td50_in_cgy_fits_a_dose_in_cgy(load, feature):
    model = load("lkb(mld, td50=2450, m=0.45)", feature)
    assert model.dose["mld"].scale == 100
    assert model.predict({"mld": 2000}) == pytest.approx([ndtr(-4.5 / (0.45 * 24.5))])


def test_a_check_settles_the_question(load):
    model = load("logistic(-2 + 0.002 * mld)", rest="check = { mld = 50, risk = 0.1301 }")
    assert model.predict({"mld": 0}) == pytest.approx([expit(-2)])


def test_a_fraction_in_cgy_is_asked_about(load):
    assert load(f"logistic({SUM})", rest='fraction_gy = "200 cGy"').fraction_gy == 2
    with pytest.raises(rtocl.InputError, match="looks like cGy"):
        load(f"logistic({SUM})", rest="fraction_gy = 200")


def test_a_saved_model_with_an_absurd_level_opens_with_a_warning(load, tmp_path):
    load("logistic(-3 + 0.06 * mld)", "Lungs-GTV:V2000cGy").save(path := tmp_path / "saved.json")
    path.write_text(path.read_text().replace(":V20", ":V2000"))
    with pytest.warns(UserWarning, match="V2000cGy"):
        assert rtocl.load_model(path).dose["mld"] == DoseInput.parse("Lungs-GTV:V2000", stored=True)


FEV1 = ContextInput("fev1", unit="l", plausible=(0.1, 10))


@pytest.mark.parametrize(
    ("fact", "typed", "meant"),
    [
        (FEV1, "2100 ml", 2.1),
        (FEV1, "2,125", 2.125),
        (FEV1, f"2{DOT}1{THIN}L", 2.1),
        (FEV1, "2 l..2500 ml", (2, 2.5)),
        (FEV1, DASH, None),
        (ContextInput("age", unit="years"), "\uff16\uff17 y", 67),
        (ContextInput("z"), f"{MINUS}0,125", -0.125),
    ],
)
def test_a_fact_may_have_a_unit(fact, typed, meant):
    assert fact.parse_uncertain(typed) == meant


@pytest.mark.parametrize(
    ("fact", "typed", "question"),
    [
        (FEV1, "80%", "a number, in l"),
        (FEV1, [1, 2, 3], "'1, 2, 3' is not an interval"),
        (ContextInput("platelets"), "250,000", "Write 250000 or 250"),
        (ContextInput("share"), "25%", "not understood"),
        pytest.param(FEV1, 10**5000, "digits", id="digits"),
    ],
)
def test_an_unclear_fact_is_asked_about(fact, typed, question):
    with pytest.raises(rtocl.InputError, match=question):
        fact.parse_uncertain(typed)


def test_another_models_input_is_not_called_unknown():
    model = rtocl.load_model("rp2-niezink-2023")
    with pytest.raises(rtocl.InputError, match="'smoking' is unknown"):
        model.read_context({"age": 67, "smoking": "never"})
    with pytest.raises(rtocl.InputError, match=r"lacks smoker\. Give"):
        model.read_context({"age": 67, "smoking": "never"}, others={"smoking"})
