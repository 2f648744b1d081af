import json
from pathlib import Path

import openpyxl
import pytest

import rtocl
from rtocl.io.protocol_file import ProtocolData, read_protocol
from rtocl.protocol.protocol import BUILT_IN
from tests.helpers import APPELT, write_protocol

ROOT = Path(__file__).parents[2]


def test_the_shipped_protocols_hold_their_limits():
    assert list(map(str, read_protocol("maragno2024").goals)) == [
        "SpinalCord Dmax <= 54 Gy",
        "Lungs-GTV Dmean <= 20 Gy",
        "Heart Dmean <= 20 Gy",
    ]
    nsclc = read_protocol("nsclc")
    assert {"PTV D95 >= 95 %", "Body Dmax <= 110 %", "Lungs-GTV V20 <= 37 %"} < set(map(str, nsclc.goals))
    assert nsclc.targets == {"GTV": 66, "PTV": 65}
    assert nsclc.terms[-1].kind == "conformity"


def test_the_example_files_are_usable():
    assert read_protocol(ROOT / "plans/protocols/60-gy-posterior.toml").prescription_gy == 60
    context = rtocl.load_context(ROOT / "patients/context.example.toml") | {"gtv_cc": 100}
    for model in rtocl.published_models():
        assert list(model.read_context(context)) == [each.name for each in model.context]


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_protocol_saved_on_windows_is_the_same(tmp_path, encoding):
    path = tmp_path / "nsclc.toml"
    path.write_bytes(("# Œsophage\n" + BUILT_IN["nsclc"].read_text()).replace("\n", "\r\n").encode(encoding))
    assert read_protocol(path) == read_protocol("nsclc")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("grid_mm", "grid", r"unknown key 'beams.grid' \(did you mean 'grid_mm'"),
        ("GTV = 66", "GTV = 6600", "cGy"),
        ("weight = 0.01", "weight = -1", "greater than 0"),
        ("grid_mm = 5", "grid_mm = 0", "dose grid of 0 mm"),
        ("grid_mm = 5", "fractions = 5", "wrong section"),
        ("34 Gy", "3,400 cGy", "two ways"),
        ("[beams]", "[beams", "not valid TOML"),
    ],
)
def test_a_faulty_protocol_names_the_file_and_the_fault(tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(BUILT_IN["nsclc"].read_text().replace(old, new))
    with pytest.raises(rtocl.InputError, match=f"mine.toml: .*{message}"):
        read_protocol(path)


def test_context_may_be_json(tmp_path):
    (tmp_path / "context.json").write_text(json.dumps(APPELT))
    assert rtocl.load_context(tmp_path / "context.json") == APPELT


@pytest.mark.parametrize("model", rtocl.published_models(), ids=lambda model: model.name)
def test_a_saved_model_predicts_the_same(model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = rtocl.load_model(tmp_path / "model.json")
    context = model.read_context(rtocl.load_context(ROOT / "patients/context.example.toml") | {"gtv_cc": 100})
    rows = context | {name: [5, 16.8, 25] for name in model.dose}
    assert loaded.predict(rows).tolist() == model.predict(rows).tolist()
    assert (loaded.context, loaded.dose, loaded.limits) == (model.context, model.dose, model.limits)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"format":1', '"format":2', "Upgrade"), ('"left":[1', '"left":[0', "form a tree"), ("}", "", "not valid JSON")],
)
def test_a_damaged_model_is_refused(tmp_path, old, new, message):
    path = tmp_path / "model.json"
    rtocl.load_model("rp2-maragno-2024").save(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.load_model(path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", b"Age,Smoker\n67.5,No\n"),
        ("a.csv", "Patient 12;\n\n AGE ;67,5\nsmoker;nein\n".encode("utf-16")),
        ("a.csv", b"value;name;unit\n67,5;age;years\nFALSE;smoker;"),
        ("a.csv", b"age\t67.5\nsmoker\tn"),
        ("a.toml", b'Age = "67,5"\nsmoker = "non"'),
        ("a.xlsx", [["Context"], [], [None, "age", "smoker", "ward"], [None, 67.5, False, "B"]]),
    ],
)
def test_context_as_people_save_it(small_plan, tmp_path, name, content):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    else:
        book = openpyxl.Workbook()
        for row in content:
            book.active.append(row)
        book.save(tmp_path / name)
    limit = rtocl.RiskLimit(rtocl.load_model("rp2-niezink-2023"), 1)
    adapted = rtocl.adapt(small_plan, limit, context=rtocl.load_context(tmp_path / name))
    assert adapted.risks[0].applied.context == {"age": 67.5, "smoker": 0}


def test_a_protocol_may_have_decimal_commas_and_any_case_in_its_goals(small_patient, tmp_path):
    plan = rtocl.plan(small_patient, write_protocol(tmp_path, ["ptv d95 >= 50,5 gy", "Spinal cord Dmax ≤ 45Gy"]))
    assert [goal.goal for goal in plan.goals] == ["PTV D95 >= 50.5 Gy", "SpinalCord Dmax <= 45 Gy"]


def test_a_protocol_may_have_units_and_any_case_in_its_values(tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        'prescription = "60 Gy"\nptv_margin_mm = "0,7 cm"\ndelivery.technique = "VMAT"\n'
        'robustness.range_percent = "3 %"\nbeams.gantry_deg = ["90 deg", 180]'
    )
    protocol = read_protocol(path)
    assert (protocol.targets, protocol.ptv_margin_mm, protocol.delivery.technique) == ({"PTV": 60}, 7, "vmat")
    assert (protocol.uncertainty.range_percent, protocol.beams.gantry_deg) == (3, (90, 180))
    assert rtocl.load_protocol({"prescription": {"A": "5040 cGy", "a": 50.4}}).prescription_gy == 50.4


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_protocol, "prescription = { PTV = 60, ptv = 50 }", "both 'PTV' and 'ptv'"),
        (read_protocol, "prescription = { PTV_Low = 60, PTV_LOW = 50 }", "both"),
        (read_protocol, 'structures = { Ring = "PTV + 5 mm", ring = "PTV + 9 mm" }', "both"),
        (read_protocol, 'robustness.covered = { PTV = "CTV", Ptv = "GTV" }', "both"),
        (read_protocol, 'prescription = "6,000 cGy"', "two ways"),
        (read_protocol, "prescription = true", "must be a number"),
        (read_protocol, "prescription = 60 Gy", "line 1, 'prescription = 60 Gy'. Put text and units in straight"),
        (read_protocol, "fractions = 5\nfractions = 6", "line 2.*twice"),
        (read_protocol, 'beams = 3\ngoals = "x"', "goals must be a list in square brackets; beams must be a table"),
        (rtocl.load_context, "age = 60\nAge = 70", "both 'age' and 'Age'"),
        (rtocl.load_context, "age = [[60]]", "must be a number"),
        pytest.param(read_protocol, f"fractions = {'9' * 5000}", "thousands of digits", id="digits"),
        pytest.param(read_protocol, f"prescription = {'9' * 400}", "must be a number", id="overflow"),
        pytest.param(read_protocol, f"goals = {'[' * 600}{']' * 600}", "too deeply", id="lists"),
        pytest.param(read_protocol, f"a{'.a' * 50_000} = 1", "too deeply", id="keys"),
        pytest.param(read_protocol, f"structures.A = '{'(' * 600}B{')' * 600}'", "600 deep", id="brackets"),
        pytest.param(rtocl.load_context, f'{{"age": {"9" * 5000}}}', "thousands of digits", id="json"),
    ],
)
def test_unclear_or_endless_text_is_refused_in_plain_words(tmp_path, read, text, message):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(rtocl.InputError, match=f"mine.toml: .*{message}"):
        read(path)


def test_a_stored_protocol_opens_with_keys_that_would_be_asked_about():
    stored = {"prescription": {"Boost": 60, "boost": 50}}
    assert ProtocolData.model_validate(stored).build().targets == stored["prescription"]
