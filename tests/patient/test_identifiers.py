import pytest

from rtocl.patient.identifiers import hidden

PERSON = {"PatientName": "Long^Mary-Ann", "PatientID": "0077419", "PatientBirthDate": "19431107"}


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("RP.0077419.LUNG.dcm", "RP.***.LUNG.dcm"),
        ("77419_boost", "***_boost"),
        ("LONG_MARY 60Gy", "*** 60Gy"),
        ("mary", "***"),
        ("born 19431107", "born ***"),
        ("Primary, longitudinal, 1.2.9774190", "Primary, longitudinal, 1.2.9774190"),
    ],
)
def test_a_label_loses_each_identifier_and_nothing_else(text, shown):
    assert hidden(text, PERSON) == shown


def test_a_name_in_another_script():
    assert hidden("山田太郎_plan1", {"PatientName": "Yamada^Taro=山田^太郎"}) == "***_plan1"


@pytest.mark.parametrize(
    ("name", "person", "shown"),
    [
        ("Long links", PERSON, "Long links"),
        ("PTV_0077419", PERSON, "PTV_***"),
        ("PTV_6600", {"PatientID": "6600"}, "PTV_6600"),
        ("Lung Left", {"PatientName": "Lung^Left"}, "Lung Left"),
        ("Bolus Doe Jane", {"PatientName": "Doe^Jane"}, "Bolus ***"),
    ],
)
def test_a_structure_keeps_what_may_be_anatomy_or_a_dose(name, person, shown):
    assert hidden(name, person, is_structure=True) == shown
