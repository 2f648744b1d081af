import pytest

from rtocl import InputError
from rtocl.patient.names import map_names


@pytest.mark.parametrize(
    ("names", "standard"),
    [
        (["Lung L", "Lung-Right"], "Lungs"),
        (["LT LUNG", "Lunge_re"], "Lungs"),
        (["Total Lung"], "Lungs"),
        (["GTV-1", "gtv-2"], "GTV"),
        (["GTVp", "GTV_n1"], "GTV"),
        (["PTV_6600"], "PTV"),
        (["Spinal-Cord"], "SpinalCord"),
        (["Rückenmark"], "SpinalCord"),
        (["Œsophage"], "Esophagus"),
        (["External"], "Body"),
    ],
)
def test_clinic_names_are_recognised(names, standard):
    assert map_names([*names, "Couch"]) == {standard: names}


def test_helper_structures_are_not_mistaken_for_organs():
    assert (
        map_names(["Lung-PTV", "Lungs-GTV", "Cord_PRV", "Cord+5", "GTV+5", "PTV ring", "PTV-GTV", "Heart valve"]) == {}
    )


def test_the_cord_is_preferred_to_the_canal():
    assert map_names(["Spinal canal", "Cord"]) == {"SpinalCord": ["Cord"]}


def test_targets_of_different_doses_are_not_merged():
    with pytest.raises(InputError, match="--structure PTV=NAME"):
        map_names(["PTV_50", "PTV_66"])
    assert map_names(["PTV_50", "PTV_66"], chosen={"ptv": "ptv_66"}) == {"PTV": ["PTV_66"]}


def test_a_choice_replaces_the_guess_and_must_exist():
    assert map_names(["GTV-1", "GTV-2"], chosen={"GTV": "GTV-2"}) == {"GTV": ["GTV-2"]}
    with pytest.raises(InputError, match=r"did you mean 'GTV-1'.*Found: 'GTV-1'"):
        map_names(["GTV-1"], chosen={"GTV": "GTV1"})
