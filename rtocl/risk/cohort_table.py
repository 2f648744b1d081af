"""Tidying a table of patients as clinics keep them: units, codes for missing values, totals and identifiers."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rtocl._runtime.shell import quote
from rtocl.errors import InputError
from rtocl.risk.cells import Cell, Shown, Unreadable, as_text, is_percent, label_of, stored
from rtocl.risk.context import ContextInput
from rtocl.risk.table import Table
from rtocl.risk.units import factor, is_unit, split_cell

IDENTIFIER_NAMES = r"(patient|pat|pt|subject|case|study|record|row)(id|no|nr|num|number|code)?|(first|last)name|no"
_SUMMARY = (
    r"(?i)(grand )?(totals?|sum|mean|average|avg|median|sd|std|st\.? ?dev|min|max"
    r"|gesamt|summe|mittelwert|totaal|moyenne)\W*"
)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_patient_column(name: str) -> bool:
    return bool({"id", "mrn", "uid"} & set(words(name)) or re.fullmatch(IDENTIFIER_NAMES, "".join(words(name))))


def patient_column(table: Table) -> str | None:
    """The column that tells the patients apart. A study's or a centre's ID does not."""
    named = [name for name in table.columns if is_patient_column(name)]
    return next((name for name in named if len(set(table.columns[name])) > len(table.rows) / 3), None)


def patient_labels(table: Table) -> list[str]:
    """Their IDs, or else their numbers from 1."""
    column = patient_column(table)
    return list(map(as_text, table.columns[column] if column else range(1, len(table.rows) + 1)))


def repeats(table: Table) -> list[str]:
    cells = [cell for cell in table.columns[column] if cell is not None] if (column := patient_column(table)) else []
    if repeated := len(cells) - len(set(cells)):
        return [f"{column} repeats in {repeated} rows. A patient in several rows makes the validation look too good."]
    return []


def tidied(table: Table, missing: Sequence[object], units: Mapping[str, str]) -> Table:
    table = _without_summaries(table)
    for name, unit in units.items():
        if not is_unit(unit):
            raise InputError(
                f"--unit {name}={unit} is not understood. Use Gy, cGy, %, fraction, cc, ml, l, years or months."
            )
    table = replace(table, units={**table.units, **{table.find(name): unit for name, unit in units.items()}})
    codes = {_as_cell(str(code)) for code in missing} - {"none"}
    columns, found = {}, dict(table.units)
    for name, cells in table.columns.items():
        if is_patient_column(name):
            columns[name] = cells
            continue
        kept = [None if _is_among(cell, codes) else cell for cell in cells]
        kept = _without_unclear_shares(kept, name, table.unit(name))
        columns[name], found[name] = _without_units(*_in_one_unit(kept, table.unit(name)))
    return replace(table, columns=columns, units=found, knows_codes=table.knows_codes or bool(missing))


def _is_among(cell: Cell, codes: Collection[Cell]) -> bool:
    """By what it shows or by its label. A number in a format of percent may also be named as the file holds it."""
    names = (cell, label_of(cell) or stored(cell))
    return any((each.casefold() if isinstance(each, str) else each) in codes for each in names)


def _without_unclear_shares(cells: list[Cell], name: str, unit: str) -> list[Cell]:
    """Among cells that show 25%, one that shows 0.3 has probably lost its format."""
    shares = [cell for cell in cells if isinstance(cell, Shown) and is_percent(cell)]
    bare = [cell for cell in cells if type(cell) is float and cell != 0]
    if not (shares and bare) or max(shares) <= 1 or unit.lower() == "fraction":
        return cells
    if not (small := [cell for cell in bare if 0 < cell <= 1]) or len(small) < len(bare) / 2:
        return cells
    remedy = f"Give all its cells one format, or --unit {quote(f'{name}=fraction')} if that means {100 * small[0]:g}%."
    unclear = Unreadable(f"{small[0]:g}, among cells in percent", remedy)
    return [unclear if cell is small[0] else cell for cell in cells]


def _in_one_unit(cells: list[Cell], unit: str) -> tuple[list[Cell], str]:
    """Numbers whose formats name a unit, in the column's unit."""
    if not (own := [cell.unit for cell in cells if isinstance(cell, Shown) and cell.unit]):
        return cells, unit
    unit = unit or own[0]

    def converted(cell: Cell) -> Cell:
        if not isinstance(cell, Shown) or not cell.unit or (scale := factor(cell.unit, unit)) == 1:
            return cell
        if scale is None:
            return Unreadable(f"in {cell.unit}, and its column in {unit}", "Correct the cell's format.")
        return float(f"{cell * scale:.15g}")

    return list(map(converted, cells)), unit


def _as_cell(text: str) -> Cell:
    try:
        return float(text)
    except ValueError:
        return text.strip().casefold()


def _without_units(cells: list[Cell], unit: str) -> tuple[list[Cell], str]:
    """Cells such as "15.2 Gy" as numbers in one unit. If that cannot be done for all, they stay as they are."""
    parts = {cell: split_cell(cell) for cell in cells if isinstance(cell, str)}
    given, numbers = [own for _, own in parts.values() if own], dict[Cell, Cell]()
    if not given or (not unit and len({factor(own, given[0]) for own in given}) > 1 and float in map(type, cells)):
        return cells, unit
    for cell, (text, own) in parts.items():
        try:
            number, scale = ContextInput("").parse(text), factor(own, unit or given[0])
        except InputError:
            return cells, unit
        if scale is None:
            return cells, unit
        numbers[cell] = None if number is None else float(number) * scale
    return [numbers.get(cell, cell) for cell in cells], unit or given[0]


def _without_summaries(table: Table) -> Table:
    """Without rows that are labelled as a total or a mean, or a last row that is the total of the others."""
    labels = table.columns[patient_column(table) or next(iter(table.columns))]
    summary = np.array([bool(re.fullmatch(_SUMMARY, str(cell))) for cell in labels])
    if labels[-1] is None and len(labels) > 3:
        filled = [cells for cells in table.columns.values() if isinstance(cells[-1], float)]
        sums = [(cells[-1], sum(cell for cell in cells[:-1] if isinstance(cell, float))) for cells in filled]
        summary[-1] = bool(sums) and all(np.isclose(float(last or 0), total) for last, total in sums)
    if not summary.any() or summary.all():
        return table
    rows = ", ".join(str(row) for row, is_summary in zip(table.rows, summary, strict=True) if is_summary)
    return replace(
        table.subset(~summary),
        warnings=(*table.warnings, f"{table.source}, row {rows}: a total or a mean, and no patient. It is left out."),
    )
