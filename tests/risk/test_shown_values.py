"""A value means what its file shows: number formats, value labels and missing codes."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import rtocl
from rtocl.io.manifest import read_manifest
from rtocl.io.table_file import as_cohort
from rtocl.risk.context import ContextInput
from rtocl.risk.outcomes import Outcome

QUANTEC, NIEZINK, MLD = "rp-quantec-2010", "rp2-niezink-2023", {"mld": "Lungs-GTV:Dmean"}
RNG = np.random.default_rng(0)
GRADES = RNG.permutation(np.repeat([0, 1, 2, 3, 4], [30, 24, 14, 8, 4]))  # 26 of grade 2 or higher
COHORT = pd.DataFrame({"mld": RNG.uniform(5, 20, 80) + GRADES, "fev1": RNG.uniform(1, 4, 80).round(2)})


@pytest.fixture
def workbook(tmp_path):
    def written(*rows):
        """A cell is a value, or a value and its format."""
        book = openpyxl.Workbook()
        for i, row in enumerate(rows, start=1):
            for j, cell in enumerate(row, start=1):
                value, form = cell if isinstance(cell, tuple) else (cell, None)
                own = book.active.cell(i, j, value)
                own.number_format = form or own.number_format
        book.save(path := tmp_path / "t.xlsx")
        return path

    return written


@pytest.fixture
def formula(tmp_path):
    def written(risk, more):
        (path := tmp_path / "m.toml").write_text(f'risk = "logistic({risk})"\n{more}')
        return rtocl.load_model(path)

    return written


@pytest.fixture
def spss(tmp_path):
    def written(labels, missing=None, **columns):
        path = tmp_path / "t.sav"
        table = COHORT.assign(**columns)
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels, missing_ranges=missing)
        return path

    return written


def events(path, outcome, **options):
    table, asked = as_cohort(path, ["mld"], **options), Outcome(outcome)
    return asked.read(table.subset(asked.known(table)))[0].tolist()


def with_results(path, result):
    """The workbook as a program saves it that stores a result with each formula."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, re.sub(rb"><f>([^<]*)</f><v ?(?:/>|></v>)", result, data))
    return path


@pytest.mark.parametrize("header", ["V20 (%)", "v20", "V20 (fraction)"])
@pytest.mark.parametrize("cell", [(0.25, "0.0%"), (0.25, "[Red]0 %;-0%"), (25, '0.0"%"'), (25, r"0\%"), "25%"])
def test_a_percent_cell_is_the_share_that_it_shows(workbook, formula, header, cell):
    path = workbook([header], [cell])
    for risk, unit in (("-3 + 0.05 * v20", ""), ("-3 + 5 * v20", ":fraction")):
        model = formula(risk, f'dose = {{ v20 = "Lungs-GTV:V20{unit}" }}')
        assert rtocl.predict_risk(model, path) == pytest.approx([expit(-1.75)])
    assert rtocl.predict_risk(model, path, units={"v20": "fraction"}) == pytest.approx([expit(-1.75)])


@pytest.mark.parametrize(
    "cell",
    [
        (20_000, "0.0,"),
        (20_000, '#,##0.0, "Gy"'),
        (2000, '#,##0 "cGy"'),
        (2000, r"General\ \c\G\y"),
        (2000, r"0\.00"),
        (20, '0.0 "Gy (mean)"'),
        (20, '0.000,"k"'),
        (20, "0.00E+00"),
        (20, "# ?/?"),
        (20, "@"),
        (20, ";;;"),
        (20, '_-* #,##0.00_-;-* #,##0.00_-;_-* "-"??_-;_-@_-'),
        (20, '[=999]"n/a";[>100]0,;0.0'),
    ],
)
def test_a_dose_is_what_its_format_shows(workbook, cell):
    assert rtocl.predict_risk(QUANTEC, workbook(["mld"], [cell], [(0, '0;-0;"-"')])) == pytest.approx(
        expit([-3.87 + 0.126 * 20, -3.87])
    )


def test_words_in_a_format_are_labels_and_a_missing_code_keeps_its_unit(workbook):
    answer, age = '[=1]"yes";[=2]"no"', '[=0]"unknown";0 "months"'
    rows = [[20, (780, age), (2, answer)], [20, (780, age), (1, answer)], [20, (0, age), 1], [20, (999, age), 1]]
    with pytest.warns(UserWarning, match="age is missing|read by its labels"):
        risks = rtocl.predict_risk(NIEZINK, workbook(["mld", "age", "smoker"], *rows), missing=[999])
    assert risks == pytest.approx([expit(0.305), expit(0.305 - 0.902), np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (datetime.date(2024, 5, 12), r"row 3: mld is a date or a time \(2024-05-12\)"),
        ((12.5, "d-mmm"), "row 3: mld is a date"),
        ((0.5, "h:mm"), "row 3: mld is a date or a time"),
        ("=10+2", "row 3: mld is a formula without a saved result"),
        ("#DIV/0!", "row 3: mld is #DIV/0!, a spreadsheet's error"),
        (True, "mld has TRUE or FALSE"),
        ((12, '0 "kg"'), "row 3: mld is in kg, and its column in Gy"),
    ],
)
def test_a_cell_that_shows_no_number_is_asked_about_only_where_it_is_used(workbook, cell, message):
    with pytest.raises(rtocl.InputError, match=rf"t\.xlsx.*{message}"):
        rtocl.predict_risk(QUANTEC, workbook(["mld (Gy)", "other"], [20, 1], [cell, 1]))
    assert rtocl.predict_risk(QUANTEC, workbook(["mld", "other"], [20, cell])) == pytest.approx([0.20587], abs=1e-5)


def test_the_saved_results_of_formulas_are_read_unless_they_are_stand_ins(workbook):
    def saved(result):
        return with_results(workbook(["mld", "n"], [20, 1], ["=10+10", 2]), result)

    assert rtocl.predict_risk(QUANTEC, saved(rb"><f>\1</f><v>20</v>")) == pytest.approx([0.20587] * 2, abs=1e-5)
    with pytest.warns(UserWarning, match="row 3: mld is missing"):
        rtocl.predict_risk(QUANTEC, saved(rb' t="str"><f>\1</f><v></v>'))
    with pytest.raises(rtocl.InputError, match="without a saved result"):
        rtocl.predict_risk(QUANTEC, saved(rb"><f>\1</f><v>0</v>"))
    filled_down = workbook(["mld", "twice"], [20, "=2*A2"], [None, "=2*A3"])
    assert rtocl.predict_risk(QUANTEC, filled_down) == pytest.approx([0.20587], abs=1e-5)


def test_a_share_that_has_lost_its_format_is_asked_about(workbook, formula):
    model = formula("-3 + 0.05 * v20", 'dose = { v20 = "Lungs-GTV:V20" }')
    assert rtocl.predict_risk(model, workbook(["v20"], [(0.25, "0%")], [30])) == pytest.approx(expit([-1.75, -1.5]))
    path = workbook(["v20"], [(0.25, "0%")], [0.3])
    with pytest.raises(rtocl.InputError, match=r"row 3: v20 is 0\.3, among cells in percent.*v20=fraction"):
        rtocl.predict_risk(model, path)
    assert rtocl.predict_risk(model, path, units={"v20": "fraction"}) == pytest.approx(expit([-1.75, -1.5]))


def test_a_model_that_was_fitted_to_the_stored_fractions_gets_them(workbook):
    table = COHORT[["mld"]].assign(dlco=COHORT.fev1 / 4)
    fitted = LogisticRegression().fit(table, GRADES >= 2)
    path = workbook(["mld", "dlco"], *([mld, (dlco, "0%")] for mld, dlco in table.to_numpy().tolist()))
    expected = fitted.predict_proba(table)[:, 1]
    assert rtocl.predict_risk(rtocl.RiskModel.from_sklearn(fitted, dose=MLD, training=table), path) == pytest.approx(
        expected
    )
    without_ranges = rtocl.RiskModel.from_sklearn(fitted, dose=MLD)
    with pytest.warns(UserWarning, match="--unit dlco=fraction"):
        rtocl.predict_risk(without_ranges, path)
    assert rtocl.predict_risk(without_ranges, path, units={"dlco": "fraction"}) == pytest.approx(expected)


def test_a_context_file_and_a_manifest_show_their_values_too(workbook):
    context = rtocl.load_context(workbook(["name", "value"], ["dlco", (0.75, "0%")], ["age", (67, '0 "y"')]))
    assert [ContextInput("dlco", unit=unit).parse(context["dlco"]) for unit in ("%", "fraction")] == [75, 0.75]
    assert ContextInput("age").parse(context["age"]) == 67
    header = ["dicom", "max_risk", "prescription", "dlco"]
    (entry,) = read_manifest(workbook(header, [(7, "000"), (0.2, "0%"), (6000, '0 "cGy"'), (0.75, "0%")]))
    assert entry.settings == {"dicom": "007", "max_risk": "0.2", "prescription": "60"}
    assert ContextInput("dlco", unit="%").parse(entry.context["dlco"]) == 75
    with pytest.raises(rtocl.InputError, match="row 2: max_risk is a formula without"):
        read_manifest(workbook(header, ["a", "=1/5", 60, 75]))


@pytest.mark.parametrize(
    "labels",
    [
        ["Grade 0", "Grade 1", "Grade 2", "Grade 3", "Grade 4"],
        ["G0", "G1", "G2", "G3", "G4"],
        ["0", "1", "2", "3", "4"],
        ["None", "Grade I", "Grade II", "Grade III", "Grade IV"],
        ["1. Grade 0", "2. Grade 1", "3. Grade 2", "4. Grade 3", "5. Grade 4"],
        ["0 - none", "1 - mild", "2 - moderate", "3 - severe", "4 - life-threatening"],
        ["CTCAE v4.0 grade 0", "CTCAE v4.0 grade 1", "CTCAE v4.0 grade 2", "CTCAE v4.0 grade 3", "Ventilated"],
        ["Grad 0", "Grad 1", "Grad 2", "Grad 3", "Grad 4"],
        ["Grade 0-1", "Grade 0-1", "Grade 2", "Grade 3+", "Grade 3+"],
    ],
)
def test_an_outcome_has_the_grade_of_its_label(spss, labels):
    path = spss({"rp": dict(enumerate(labels, start=1))}, rp=GRADES + 1)
    assert events(path, "rp>=2") == (GRADES >= 2).tolist()


@pytest.mark.filterwarnings("ignore")
def test_labelled_grades_in_stata_are_validated_and_trained_on(tmp_path):
    labels = {code: f"Grade {code - 1}" for code in range(1, 6)}
    table = COHORT.assign(rp=GRADES + 1, cough=GRADES[::-1] + 1, fev1=COHORT.fev1.mask(COHORT.index < 3, 9))
    path = tmp_path / "t.dta"
    pyreadstat.write_dta(
        table, str(path), variable_value_labels={"rp": labels, "cough": labels, "fev1": {9: "unknown"}}
    )
    assert rtocl.validate(QUANTEC, path, outcome="rp>=2").summary()["events"] == 26
    training = rtocl.train(path, outcome="rp>=2", dose=MLD, learner="logistic")
    assert training.validation.summary()["events"] == 26
    assert training.model.ranges["cough"] == (0, 4)
    assert training.model.ranges["fev1"][1] == COHORT.fev1[3:].max()


def test_labels_in_words_are_asked_about_unless_their_codes_count_from_0(spss):
    words = ["none", "mild", "moderate", "severe", "life-threatening"]
    assert sum(events(spss({"rp_grade": dict(enumerate(words))}, rp_grade=GRADES), "rp_grade>=2")) == 26
    path = spss({"rp_grade": dict(enumerate(words, start=1))}, rp_grade=GRADES + 1)
    with pytest.raises(rtocl.InputError, match=r"1 = none, 2 = mild.*rp_grade>=moderate"):
        events(path, "rp_grade>=2")
    assert sum(events(path, "rp_grade>=moderate")) == 26
    assert sum(events(path, "rp_grade=Severe")) == 8
    assert sum(events(spss({"rp": dict(enumerate(words[::-1]))}, rp=4 - GRADES), "rp>=moderate")) == 26


def test_partly_labelled_grades_are_read_only_if_codes_and_labels_agree(spss):
    path = spss({"rp": {0: "Grade 0", 4: "Grade 4", 9: "not assessed"}}, rp=np.r_[9, GRADES[1:]])
    assert events(path, "rp>=2") == (GRADES[1:] >= 2).tolist()
    with pytest.raises(rtocl.InputError, match="has no label that gives one"):
        events(spss({"rp": {1: "Grade 0", 5: "Grade 4"}}, rp=GRADES + 1), "rp>=2")
    with pytest.raises(rtocl.InputError, match="'Grade 1-2' may or may not be >= 2"):
        events(spss({"rp": {0: "Grade 0", 1: "Grade 1-2"}}, rp=(GRADES > 0) * 1), "rp>=2")


@pytest.mark.parametrize(
    ("name", "no", "yes"),
    [
        ("rp", (1, "no pneumonitis"), (0, "pneumonitis")),
        ("rp", (1, "absent"), (2, "present")),
        ("rp", (2, "Grade < 2"), (1, "Grade 2 or higher")),
        ("rp", (0, "No"), (1, "Grade 2")),
        ("smoker", (1, "non-smoker"), (0, "smokes")),
        ("female", (1, "male"), (0, "female")),
        ("nsclc", (0, "small cell"), (1, "non-small cell")),
        ("never_smoker", (0, "ever"), (1, "never")),
        ("chemo", (0, "GI regimen"), (1, "5-FU")),
    ],
)
def test_a_yes_is_the_code_that_its_label_says(spss, name, no, yes):
    path = spss({name: dict([no, yes])}, **{name: np.where(GRADES >= 2, yes[0], no[0])})
    assert events(path, name) == (GRADES >= 2).tolist()


@pytest.mark.parametrize("label", ["unknown", "Not measured", "missing / refused", "FEV1 not done", "keine Angabe"])
def test_a_code_that_is_labelled_as_missing_is_missing(spss, label):
    table = as_cohort(spss({"fev1": {9: label}}, fev1=np.r_[9, COHORT.fev1[1:]]), ["fev1"])
    assert table.values(ContextInput("fev1")) == [None, *COHORT.fev1[1:]]


def test_a_far_code_with_another_label_is_asked_about(spss):
    path, fev1 = spss({"fev1": {9: "too breathless"}}, fev1=np.r_[9, COHORT.fev1[1:]]), ContextInput("fev1")
    with pytest.raises(rtocl.InputError, match=r"row 2: fev1 = 9 is labelled 'too breathless'.*--missing=9"):
        as_cohort(path, ["fev1"]).values(fev1)
    assert [as_cohort(path, ["fev1"], missing).values(fev1)[0] for missing in (9, "none")] == [None, 9]


def test_declared_missing_values_are_missing(spss, tmp_path):
    ranged = spss({}, {"fev1": [{"lo": 7, "hi": 9}]}, fev1=np.r_[7, 8.5, COHORT.fev1[2:]])
    extended = COHORT.assign(fev1=pd.Series(["a", "b", *COHORT.fev1[2:]], dtype=object))
    pyreadstat.write_dta(extended, str(tmp_path / "t.dta"), missing_user_values={"fev1": ["a", "b"]})
    for path in (ranged, tmp_path / "t.dta"):
        assert as_cohort(path, ["fev1"]).values(ContextInput("fev1")) == [None, None, *COHORT.fev1[2:]]


def test_categories_are_matched_by_their_labels(spss):
    smoking = ContextInput("smoking", categories=("never", "former", "current"))
    for labels, codes, expected in (
        ({0: "never", 1: "current"}, [1, 0], ["current", "never"]),
        ({1: "1. never", 2: "2. former", 8: "8. refused"}, [2, 8, 1], ["former", None, "never"]),
    ):
        table = as_cohort(spss({"smoking": labels}, smoking=np.resize(codes, 80)), ["smoking"])
        assert table.values(smoking)[: len(codes)] == expected


def test_sas_shows_percent_and_asks_for_its_labels(tmp_path):
    table, formats = pd.DataFrame({"v20": [0.25], "mld": [20.0], "rp": [3.0]}), {"v20": "PERCENT8.1", "rp": "GRADEF."}
    pyreadstat.write_xport(table, str(path := tmp_path / "t.xpt"), variable_format=formats | {"mld": "BEST12."})
    read = as_cohort(path, ["v20"])
    assert [read.values(ContextInput(name, unit=unit)) for name, unit in (("v20", "%"), ("mld", "Gy"))] == [[25], [20]]
    with pytest.raises(rtocl.InputError, match=r"SAS format GRADEF.*formats\.sas7bcat"):
        events(path, "rp>=2")


@pytest.mark.parametrize(("name", "start"), [("t.xlsx", b"PK\x03\x04"), ("t.sav", b"$FL2"), ("t.sas7bdat", b"")])
def test_a_damaged_file_is_refused_in_plain_words(tmp_path, name, start):
    (tmp_path / name).write_bytes(start + bytes(300))
    with pytest.raises(rtocl.InputError, match=r"not a readable [\w ,]+\. (Save|Export) it as"):
        rtocl.predict_risk(QUANTEC, tmp_path / name)
