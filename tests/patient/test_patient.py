import math

import pytest

import rtocl
from rtocl.patient import algebra
from rtocl.patient.body import find_body
from rtocl.patient.patient import assemble
from rtocl.patient.structure import Structure
from rtocl.patient.synthetic import make_thorax
from tests.helpers import SMALL_THORAX, box


@pytest.fixture(scope="module")
def thorax():
    return make_thorax(SMALL_THORAX)


def without(drawn, *names):
    return {name: structure for name, structure in drawn.items() if name not in names}


def test_the_body_is_derived_without_the_couch(thorax):
    patient = assemble(*thorax)
    body = patient.structures["Body"]
    assert body.section(0).area == pytest.approx(math.pi * 168 * 106, rel=0.02)
    assert body.bounds_mm[1][1] < 109  # the couch starts at 110
    assert patient.origins["Body"].startswith("derived")


@pytest.mark.parametrize("name", ["lung1_001", "lung1_002"])
def test_the_derived_body_matches_the_clinics(real_dicom, name):
    patient = rtocl.load_patient(real_dicom(name))
    drawn, derived = patient.structures["Body"], find_body(patient.ct)
    assert 2 * algebra.intersection(drawn, derived).volume_cc / (drawn.volume_cc + derived.volume_cc) > 0.98


@pytest.mark.parametrize(
    ("dropped", "standard"), [(["GTV-1"], "GTV"), (["Lung L", "Lung R"], "Lungs"), (["Spinal cord"], "SpinalCord")]
)
def test_a_missing_essential_lists_the_names_found(thorax, dropped, standard):
    with pytest.raises(rtocl.InputError, match=rf"as {standard}\. Found: .*'Heart'.*--structure {standard}="):
        assemble(thorax[0], without(thorax[1], *dropped))


def test_one_lung_alone_is_warned_of(thorax):
    assert "one lung only" in assemble(thorax[0], without(thorax[1], "Lung L")).warnings[0]


def test_a_skipped_slice_is_warned_of(thorax):
    slabs = thorax[1]["Lung L"].slabs
    patient = assemble(thorax[0], thorax[1] | {"Lung L": Structure(slabs[:10] + slabs[11:])})
    assert f"'Lung L' has little or no contour at z = {slabs[10].z_mm:.1f}" in patient.warnings[0]


def test_a_target_outside_the_ct_is_refused(thorax):
    with pytest.raises(rtocl.InputError, match="GTV lies outside"):
        assemble(thorax[0], thorax[1] | {"GTV-1": box((0, 0, 500), (20, 20, 520))})


def test_a_drawn_ptv_is_kept_and_a_missing_one_derived(thorax):
    drawn = box((-90, -40, -50), (-30, 20, 10))
    assert assemble(thorax[0], thorax[1] | {"PTV-1": drawn}).with_ptv(15).structures["PTV"] is drawn
    derived = assemble(*thorax).with_ptv(15)
    assert derived.structures["PTV"].bounds_mm[0][0] == pytest.approx(-62 - 15 - 15, abs=0.3)
    assert "15 mm" in derived.origins["PTV"]
