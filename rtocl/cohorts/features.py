"""From a folder of treated patients to the table that training takes."""

from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any
from warnings import warn

from rtocl._runtime import progress
from rtocl._runtime.arguments import AnyPath
from rtocl.errors import InputError, did_you_mean, located
from rtocl.evaluation.completeness import shortfalls
from rtocl.evaluation.treatment import Treatment
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import scan
from rtocl.io.dicom.selection import Selection
from rtocl.io.dicom.treatments import read_treatment
from rtocl.io.manifest import read_manifest, with_column_advice
from rtocl.io.table_file import as_table
from rtocl.patient.names import name_key, why_missing
from rtocl.patient.patient import SYNTHETIC_WARNING
from rtocl.risk.model import DoseInput
from rtocl.risk.simulation import SIMULATED, SOURCE_COLUMN
from rtocl.risk.table import Cell, Table, as_text

if TYPE_CHECKING:
    import pandas as pd

LUNG_FEATURES = {
    "mld": "Lungs-GTV:Dmean",
    "v5": "Lungs-GTV:V5",
    "v20": "Lungs-GTV:V20",
    "mhd": "Heart:Dmean",
    "gtv_cc": "GTV:Volume",
}
_KEY = "patient"


def features(
    folder: AnyPath,
    *,
    dose: Mapping[str, str] | None = None,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    clinical: Any = None,
    key: str | None = None,
    structure_set: str | int | None = None,
    doses: Sequence[str | int] = (),
    ignore: Sequence[str] = (),
    accept: Sequence[str] = (),
    dose_scale: float | None = None,
    choices: Any = None,
    fractions: int | None = None,
) -> "pd.DataFrame":
    """A row of dose features for each patient, that is each subfolder or zip archive, of a folder.

    What cannot be measured stays empty, with a warning, and the other patients go on.

    Args:
        folder: It has a subfolder or a zip archive for each patient.
        dose: For each column, its feature, as for `train`. By default mld, v5, v20, mhd and gtv_cc.
        structures: For standard names, the structure or structures of the file to use in place of the guess, such as
            `{"GTV": ["GTV-1", "GTV-2"]}`.
        clinical: A table of outcomes and context to join.
        key: Its column that holds each folder's name or the patient's ID. By default the first.
        structure_set: Where there are several: its number, file name, label or UID.
        doses: Where there are several, the one to use or those to sum: by number, file name or plan label, or "all".
        ignore: Structures to read as though they were not there.
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        dose_scale: A factor on the dose, such as the number of fractions for the dose of one.
        choices: A table of those choices for single patients. Its column `patient` has the folder's name, and the
            others are `structures`, `structure_set`, `rtdose`, `ignore`, `accept`, `dose_scale` and `fractions`.
        fractions: The course's number of fractions, for corrected dose, in place of what the files give.

    Returns:
        A DataFrame with the column `patient` and one for each feature.

    Raises:
        InputError: If no patient can be measured, or a table does not fit the folder.

    Example:
        >>> list(rtocl.features("patients/treated", dose={"mld": "Lungs-GTV:Dmean"}).patient)
        ['017']
    """
    import pandas as pd

    inputs = {name: DoseInput.parse(text) for name, text in (dose or LUNG_FEATURES).items()}
    joined = None if clinical is None else _Clinical(as_table(clinical, [key] if key else []), key, [_KEY, *inputs])
    if not (folder := Path(folder)).is_dir():
        raise InputError(f"{folder}: there is no such folder. Give one that has a folder or zip for each patient.")
    paths = sorted(
        p for p in folder.iterdir() if (p.is_dir() or p.suffix.lower() == ".zip") and not p.name.startswith((".", "__"))
    )
    shared = Selection(structures, None, structure_set, doses, ignore, accept, (), dose_scale, fractions)
    own_choices = {} if choices is None else _read_choices(choices, shared, [_name(path) for path in paths])
    warnings: list[str] = []

    def measure(path: Path) -> dict[str, Cell]:
        name = _name(path)
        row: dict[str, Cell] = {_KEY: name, **dict.fromkeys(inputs)}
        try:
            with scan(path) as found:
                treatment = read_treatment(Export(found), own_choices.get(name, shared))
        except InputError as error:
            warnings.append(f"{name} has no features. {with_column_advice(str(error), 'a --choices table')}")
            return row | (joined.row(name, "", warnings) if joined else {})
        values, own = _measured(treatment, inputs)
        warnings.extend(f"{name}: {warning}" for warning in own)
        progress.remark(f"{name}: {'; '.join(treatment.sources(each.feature.structure for each in inputs.values()))}")
        marks = {SOURCE_COLUMN: SIMULATED} if SYNTHETIC_WARNING in treatment.warnings else {}
        return row | values | (joined.row(name, treatment.patient_id, warnings) if joined else {}) | marks

    rows = progress.each(measure, paths, "Measuring patients")
    if all(row[column] is None for row in rows for column in inputs):
        remedy = "Give each a folder or zip with its RT Dose and RT Structure Set."
        raise InputError("\n".join([f"{folder}: no patient could be measured. {remedy}", *warnings[:3]]))
    for warning in warnings + (joined.unused() if joined else []):
        warn(warning, stacklevel=2)
    return pd.DataFrame(rows)


def _name(path: Path) -> str:
    return path.name if path.is_dir() else path.stem


def _read_choices(table: Any, shared: Selection, names: Sequence[str]) -> dict[str, Selection]:
    """By the name of each patient's folder. A row or a column that fits nothing would be lost, so it is refused."""
    folders, chosen = {_plain(name): name for name in names}, {}
    for entry in read_manifest(table, "patient"):
        with located(entry.where):
            if unknown := [column for column, cell in entry.context.items() if cell is not None]:
                raise InputError(
                    f"'{unknown[0]}' is not a choice. The columns are patient, structures, structure_set, rtdose, "
                    "ignore, accept, dose_scale and fractions."
                )
            label = entry.settings.get("patient") or PureWindowsPath(entry.settings.get("dicom", "")).name
            if (key := _plain(label.removesuffix(".zip"))) not in folders:
                raise InputError(f"no patient's folder is named '{label}'{did_you_mean(label, names)}. Give its name.")
            chosen[folders[key]] = entry.reading(shared)
    return chosen


def _measured(treatment: Treatment, inputs: Mapping[str, DoseInput]) -> tuple[dict[str, Cell], list[str]]:
    names = list(dict.fromkeys(each.feature.structure for each in inputs.values()))
    present = [name for name in names if name in treatment.structures]
    warnings = [
        with_column_advice(
            f"there is no {name}, so its features are empty. {why_missing(name, treatment.structures)}",
            "a --choices table",
        )
        for name in names
        if name not in present
    ]
    measured = [each.feature for each in inputs.values() if each.feature.structure in present]
    lacking = {found.feature: found for found in shortfalls(treatment.evaluator, measured, treatment.dose)}
    if "grid" not in treatment.accepted:
        measured = [feature for feature in measured if feature not in lacking]
        remedy = "It is left empty. Export a larger grid or, to take the first value, add --accept grid."
        warnings += [with_column_advice(f"{found} {remedy}", "a --choices table") for found in lacking.values()]
    values: dict[str, Cell] = {
        column: round(each.scale * treatment.evaluator.measure(each.feature, treatment.dose), 4)
        for column, each in inputs.items()
        if each.feature in measured
    }
    warnings += treatment.assumptions(each.feature.metric for each in inputs.values())
    return values, [*treatment.warnings, *warnings, *treatment.uncovered(present)]


class _Clinical:
    """The rows of a table by their key."""

    def __init__(self, table: Table, key: str | None, taken: Sequence[str]) -> None:
        self._table, self._column = table, table.find(key) if key else next(iter(table.columns))
        others = [name for name in table.columns if name != self._column]
        if clash := [name for name in others if name_key(name) in map(name_key, taken)]:
            raise InputError(f"{table.source}: its column '{clash[0]}' would be written twice. Rename or remove it.")
        keys = [_plain(cell) for cell in table.columns[self._column]]
        if repeated := [row for row, each in zip(table.rows, keys, strict=True) if each and keys.count(each) > 1]:
            raise InputError(f"{table.source}, row {repeated[0]}: its {self._column} is in another row too. Keep one.")
        self._rows = {each: {name: table.columns[name][i] for name in others} for i, each in enumerate(keys) if each}
        self._used: dict[str, str] = {}

    def row(self, name: str, patient_id: str, warnings: list[str]) -> dict[str, Cell]:
        matches = list(dict.fromkeys(key for key in map(_plain, (name, patient_id)) if key in self._rows))
        if not matches:
            warnings.append(f"{name} is not in the column {self._column} of {self._table.source}.")
            return {}
        if len(matches) > 1 or self._used.setdefault(matches[0], name) != name:
            raise InputError(
                f"{self._table.source}: it is unclear which row is that of {name}, as folder names and patient IDs "
                "match it in more than one way. Name each folder as in the table, and give each patient one."
            )
        return self._rows[matches[0]]

    def unused(self) -> list[str]:
        count = len(self._rows.keys() - self._used)
        return [f"{count} row(s) of {self._table.source} have no patient in the folder."] if count else []


def _plain(cell: Cell) -> str:
    """Spreadsheets turn the ID 007 into the number 7."""
    text = as_text(cell)
    return (text.lstrip("0") or "0" if text.isdecimal() else text).strip().casefold()
