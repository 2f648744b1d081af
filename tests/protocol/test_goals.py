import pytest

import rtocl
from rtocl.patient.densities import choose_overrides
from rtocl.protocol.checks import check_goals_fit
from rtocl.protocol.expressions import evaluate
from rtocl.protocol.goals import Goal
from rtocl.protocol.prescription import choose_levels


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("PTV D95% >= 95%", "PTV D95 >= 57 Gy"),
        ("PTV D2% ≤ 107 %", "PTV D2 <= 64.2 Gy"),
        ("PTV V95% >= 98%", "PTV V57 >= 98 %"),
        ("PTV V107%[cc] <= 1", "PTV V64.2cc <= 1 cc"),
        ("Heart Dmean <= 2000 cGy", "Heart Dmean <= 20 Gy"),
        ("Heart mean < 20 Gy(RBE)", "Heart Dmean <= 20 Gy"),
        ("Heart Mean[Gy] <= 20,5", "Heart Dmean <= 20.5 Gy"),
        ("Heart V60Gy <= 5 cc", "Heart V60cc <= 5 cc"),
        ("Heart V4500cGy[%] <= 30", "Heart V45 <= 30 %"),
        ("Spinal cord D0.03 cc <= 45 GyE", "SpinalCord D0.03cc <= 45 Gy"),
        ("SpinalCord D0.03cc[Gy] <= 45", "SpinalCord D0.03cc <= 45 Gy"),
        ("Liver CV15Gy[cc] >= 700", "Liver CV15cc >= 700 cc"),
        ("Liver DC700cc[Gy] <= 15", "Liver DC700cc <= 15 Gy"),
        ("Liver DC30%[Gy] <= 15", "Liver D70 <= 15 Gy"),
        ("Rectum gEUD(8) <= 55 Gy", "Rectum gEUD(8) <= 55 Gy"),
        ("PTV gEUD(\u221210) \u2a7e 55 Gy", "PTV gEUD(-10) >= 55 Gy"),
        ("Heart Dmean:EQD2(2,5) <= 20 Gy", "Heart Dmean:EQD2(2.5) <= 20 Gy"),
        ("Heart Dmean:BED(\u03b1/\u03b2 = 3 Gy) <= 20 Gy", "Heart Dmean:BED(3) <= 20 Gy"),
        ("Heart V50EQD2Gy(2.5)[%] <= 20", "Heart V50:EQD2(2.5) <= 20 %"),
        ("Heart D0.1cc[EQD2Gy(3)] <= 50", "Heart D0.1cc:EQD2(3) <= 50 Gy"),
        ("Heart Max(3)[EQD2Gy] <= 50", "Heart Dmax:EQD2(3) <= 50 Gy"),
        ("Heart Dmax <= 50 EQD2Gy(3)", "Heart Dmax:EQD2(3) <= 50 Gy"),
        ("Heart Max[cGy] <= 4\u2009500", "Heart Dmax <= 45 Gy"),
        ("Lungs\u2013GTV \uff36\uff12\uff10 \uff1c\uff1d \uff13\uff15\uff05", "Lungs-GTV V20 <= 35 %"),
        ("Heart D0,035cm\u00b3 <= 20.500 Gy", "Heart D0.035cc <= 20.5 Gy"),
        ("Heart D1.125cc <= 20\u00b75 Gy", "Heart D1.125cc <= 20.5 Gy"),
        ("Heart V2 000 cGy <= 1.125 cc", "Heart V20cc <= 1.125 cc"),
        ("Ring\u00b2 <5 mm Dmax <= 50 Gy", "Ring\u00b2 <5 mm Dmax <= 50 Gy"),
    ],
)
def test_goals_are_read_as_people_type_them(typed, meant):
    goal = Goal.parse(typed)
    assert str(goal.in_gy(60)) == meant
    assert Goal.parse(str(goal)) == goal


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Heart Dmean <= 20 cc", "in Gy"),
        ("Heart Dmean <= 20", "in Gy"),
        ("Heart V20Gy[%] <= 20 cc", "once"),
        ("Heart Dmean <= 2000 Gy", "cGy"),
        ("Heart Dmean <= 2,000 cGy", "two ways"),
        ("Heart V20 <= 137 %", "100%"),
        ("PTV Dmax >= 60 Gy", "cannot be planned"),
        ("Heart mean 20", "not a goal"),
        ("Lungs V2,000cGy <= 70%", "Write 2000 or 2"),
        ("Lungs V2.000cGy <= 70%", "two ways"),
        ("Lungs DC1,500cc <= 12.5 Gy", "Write 1500 or 1.5"),
        ("Lungs DC1.500cc <= 12.5 Gy", "two ways"),
        ("Lungs CV12.5Gy >= 1.500 cc", "two ways"),
        ("Cord Dmax <= 4.500 cGy", "Write 4500 or 4.5"),
        ("Cord Max[cGy] <= 4.500", "two ways"),
        ("Cord Max[EQD2Gy] <= 50", "alpha/beta"),
        ("Cord Max[EQD2Gy(2)]:EQD2(3) <= 50", "one alpha/beta"),
        ("Cord Dmax <= 4\u2075 Gy", "in Gy"),
        pytest.param("Cord" + " " * 30_000 + "Dmax <= 45", "30,014 characters", id="spaces"),
        pytest.param(f"Cord D{'9' * 5000}cc <= 45 Gy", "characters", id="digits"),
    ],
)
def test_bad_goals_are_explained(text, cause):
    with pytest.raises(rtocl.InputError, match=cause):
        Goal.parse(text)


@pytest.mark.parametrize("goal", ["PTV D95 >= 57 cGy", "PTV V57Gy >= 0.98 %"])
def test_a_coverage_of_next_to_nothing_is_asked_about(goal):
    with pytest.raises(rtocl.InputError, match="next to nothing"):
        check_goals_fit(rtocl.load_protocol({"prescription": 60, "goals": [goal]}))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Lungs \u2212 GTV", "Lungs - GTV"),
        ("Lungs\u2009\u2013\u2009GTV", "Lungs - GTV"),
        ("GTV + 0,5 cm", "GTV + 5 mm"),
        ("GTV\u2212\uff13 MM", "GTV - 3 mm"),
        ("(GTV+.5cm) \u2229 Lungs", "(GTV + 5 mm) & Lungs"),
    ],
)
def test_structures_are_combined_as_people_type_it(small_patient, typed, meant):
    assert evaluate(typed, small_patient).volume_cc == evaluate(meant, small_patient).volume_cc > 0


def test_a_dash_in_a_name_subtracts_nothing(small_patient):
    patient = small_patient.with_structure("Lungs \u2013 GTV", heart := small_patient.structure("Heart"), "drawn")
    assert evaluate("Lungs \u2013 GTV", patient).volume_cc == heart.volume_cc


@pytest.mark.parametrize(
    ("typed", "cause"), [("GTV + 5", "no unit"), pytest.param("(" * 600 + "GTV" + ")" * 600, "600 deep", id="deep")]
)
def test_bad_expressions_are_explained(small_patient, typed, cause):
    with pytest.raises(rtocl.InputError, match=cause):
        evaluate(typed, small_patient)


def test_a_target_gets_one_dose(small_patient):
    protocol = rtocl.load_protocol({"prescription": {"GTV": 66}})
    assert choose_levels(protocol, small_patient, {"gtv": "6000 cGy"}).doses == {"GTV": 60}
    with pytest.raises(rtocl.InputError, match="'GTV' and 'gtv' are the same target"):
        choose_levels(protocol, small_patient, {"GTV": 60, "gtv": 50})


@pytest.mark.parametrize("typed", ["Heart=1,040", "Heart = 1\u00b704", "Heart=\uff11.04"])
def test_a_stopping_power_is_read_like_any_number(small_patient, typed):
    (override,), _ = choose_overrides({"Heart": small_patient.structure("Heart")}, {}, {}, [typed])
    assert override.density.value == 1.04
