"""The reader of numbers, and the options that go through it."""

import json
import random

import pytest
from typer.main import get_command

import rtocl
from rtocl._runtime.quantities import read_number
from rtocl.cli import app
from rtocl.cli.options import number_or_word, read_angles, read_prescription
from tests.helpers import run

COMMANDS = get_command(app).commands


@pytest.mark.parametrize(
    ("typed", "unit", "meant"),
    [
        ("0,125", "", 0.125),
        ("1.500", "", 1.5),
        ("1,500.25", "", 1500.25),
        ("1.500,25", "", 1500.25),
        ("5,000,000", "", 5e6),
        ("5_000_000", "", 5e6),
        ("4\u202f500 cGy", "Gy", 45),
        ("4'500cGy", "Gy", 45),
        ("\u22123\u00b787", "", -3.87),
        ("5\u00b710\u207b\u00b3", "", 0.005),
        ("\u0666\u0660 Gy(RBE)", "Gy", 60),
        ("0,7 CM", "mm", 7),
        ("1,5 l", "cc", 1500),
        ("2 cm\u00b3", "cc", 2),
        ("7 \uff05", "fraction", 0.07),
    ],
)
def test_a_number_is_read_in_its_unit(typed, unit, meant):
    assert read_number(typed, "It", unit) == meant


@pytest.mark.parametrize("typed", ["", "nan", "-inf", "1e999", "10\u00b2", "1\u00bd", "1 5", "1.2.3", "5 mm", "5-7"])
def test_what_is_no_dose_is_refused(typed):
    with pytest.raises(rtocl.InputError, match="not a number in Gy"):
        read_number(typed, "It", "Gy")


def test_no_way_of_writing_a_number_gives_another_one():
    generator, asked = random.Random(0), 0
    for _ in range(1000):
        value = round(10 ** generator.uniform(-1, 5), decimals := generator.randrange(5))
        group, mark = generator.choice([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")])
        typed = f"{value:,.{decimals}f}".translate({ord(","): group, ord("."): mark})
        try:
            assert read_number(f"{typed} cGy", "It", "cGy") == value
        except rtocl.InputError:
            assert typed[-4] in ".,"
            asked += 1
    assert 0 < asked < 250


@pytest.mark.parametrize(
    ("option", "typed", "name", "meant"),
    [
        ("--tolerance", "0,5", "tolerance", 0.5),
        ("--tolerance", "50 cGy", "tolerance", 0.5),
        ("--grid", "5 mm", "grid", 5),
        ("--grid", "0.3cm", "grid", 3),
        ("--time-limit", "2 min", "time_limit", 120),
        ("--time-limit", "inf", "time_limit", float("inf")),
        ("--fractions", "\uff13\uff10", "fractions", 30),
    ],
)
def test_an_option_takes_units_and_decimal_commas(option, typed, name, meant):
    assert COMMANDS["adapt"].make_context("adapt", ["a", "--out", "b", option, typed]).params[name] == meant


@pytest.mark.parametrize("given", ["--grid=nan", "--tolerance=inf", "--grid=5Gy", "--fractions=2.5", "--min-mu=1,500"])
def test_a_bad_number_names_its_option(given):
    result = run("adapt", "a", "--out", "b", given)
    assert result.exit_code == 2
    assert f"'{given.partition('=')[2]}'" in result.stderr


def test_limits_angles_and_prescriptions_are_read_alike():
    assert list(map(number_or_word, ["20%", "0,125", " Lowest", "nan"])) == [0.2, 0.125, "lowest", "nan"]
    assert (read_angles("0, 180\u00b0,270"), read_angles("22,5; 90")) == ([0, 180, 270], [22.5, 90])
    assert read_prescription(["A=50,400", "B=6 000 cGy"]) == {"A": 50.4, "B": 60}
    for typed in ("6,000", "6,000 cGy", "6.000 cGy"):
        with pytest.raises(rtocl.InputError, match="two ways"):
            read_prescription([typed])


@pytest.mark.parametrize("command", [[], ["dvh"], ["verify"]])
def test_help_gives_a_flag_no_type(command):
    text = run(*command, "--help").stdout
    assert "--help" in text
    assert "bool" not in text


def test_a_metric_is_given_in_the_unit_that_it_names(small_folder):
    files = (small_folder / "dicom/RS.dcm", small_folder / "dicom/RD.dcm")
    asked = ["Dmean", "Mean[cGy]", "Dmean:EQD2(2,5)", "Mean[EQD2Gy(2.5)]"]
    row = json.loads(run("dvh", *files, *(f"--metric={name}" for name in asked), "--json").stdout)["Heart"]
    assert list(row) == ["Dmean", "Dmean[cGy]", "Dmean:EQD2(2.5)"]
    assert row["Dmean[cGy]"] == pytest.approx(100 * row["Dmean"])
    assert run("dvh", *files, "--metric", "Mean[cGy]").stdout.splitlines()[1].split() == ["Structure", "cGy"]
    for metric, question in (("V2000", "V2000cGy"), ("D95[%]", "only a goal"), ("Mean[cc]", "does not fit")):
        with pytest.raises(rtocl.InputError, match=question):
            rtocl.dvh(*files, metrics=[metric])
