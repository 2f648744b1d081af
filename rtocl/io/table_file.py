"""Tables as people save them: CSV in any of its dialects, Excel, SPSS, Stata and SAS."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from rtocl._runtime.arguments import as_list
from rtocl._runtime.shell import quote
from rtocl.errors import InputError, did_you_mean
from rtocl.io.staging import staged_file
from rtocl.io.statistics_file import is_statistics_file, statistics_rows
from rtocl.io.text import read_text, write_csv
from rtocl.io.workbook_file import workbook_rows
from rtocl.patient.names import name_key
from rtocl.risk.cells import Cell, Date, Label, Shown, Unreadable, as_text, with_percent_sign
from rtocl.risk.cohort_table import is_patient_column, tidied
from rtocl.risk.context import MISSING
from rtocl.risk.table import Table
from rtocl.risk.units import header_key, is_unit

_POINT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group} ']\d{{3}})+([{mark}]\d+)?") for mark, group in (".,", ",.")
}

# What SPSS exports for a missing value, and #N/A in German and Dutch.
_NOT_AVAILABLE = {"#null!", "#nv", "#n/b"}

_Row = tuple[int, list[Any]]


def _read(path: Path, wanted: set[str], sheet: str | None = None) -> tuple[list[_Row], str | None]:
    """The rows that are not empty, and the delimiter if the file is text."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}). Give a CSV or Excel file.") from error
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: this is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    if start == b"PK\x03\x04":
        return _sheet(path, wanted, sheet), None
    if sheet is not None:
        raise InputError(f"{path}: this is no Excel workbook, so it has no sheets. Leave --sheet out.")
    if is_statistics_file(path, start):
        return _filled(enumerate(statistics_rows(path), start=1)), None
    return _delimited(path, wanted)


def read_rows(path: Path) -> list[list[Any]]:
    """The cells as they are shown, without the empty columns."""
    rows = [[with_percent_sign(cell) for cell in cells] for _, cells in _read(path, set())[0]]
    used = {i for cells in rows for i, cell in enumerate(cells) if cell not in (None, "")}
    kept = [[cell for i, cell in enumerate(cells) if i in used] for cells in rows]
    # A title or a remark has a single cell.
    return [
        cells
        for cells in kept
        if len(used) == 1 or len(cells) == 2 or sum(cell not in (None, "") for cell in cells) > 1
    ]


def write_table(frame: Any, path: Path) -> None:
    """A DataFrame as CSV."""
    with staged_file(path) as staged:
        write_csv(staged, [frame.columns, *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()])


def read_table(
    path: Path,
    expected: Collection[str] = (),
    *,
    text: Collection[str] | Callable[[str], bool] = (),
    sheet: str | None = None,
) -> Table:
    """The table in a file.

    Args:
        expected: Headers that help to find it below a title, or among sheets.
        text: Columns that stay as they were typed, so that 007 is not 7.
    """
    wanted = set(map(header_key, expected))
    rows, delimiter = _read(path, wanted, sheet)
    if not rows:
        raise InputError(f"{path}: the file is empty. Give a table with a header and a row for each patient.")
    top = _header(rows, wanted)
    header = [str(cell) if cell is not None else "" for cell in rows[top][1]]
    body = [(number, cells) for number, cells in rows[top + 1 :] if cells != rows[top][1]]
    named = max(i for i, name in enumerate(header) if name) + 1
    for number, cells in body:
        if any(cell not in (None, "") for cell in cells[len(header) :]) or (delimiter and len(cells) < named):
            raise InputError(
                f"{path}, row {number}: it has {len(cells)} fields, and the header {len(header)}. Correct "
                "or remove the row; a value that holds the separator needs quotes."
            )
    units = {}
    if body and _is_units_row(first := body[0][1]):
        units, body = {name: unit for name, cell in zip(header, first, strict=False) if (unit := _unit(cell))}, body[1:]
    if not body:
        raise InputError(f"{path}: there is no row below the header.")
    raw: dict[str, list[Any]] = {}
    for i, name in enumerate(header):
        cells = [row[i] if i < len(row) else None for _, row in body]
        if name in raw:
            raise InputError(f"{path}: two columns are named '{name}'. Rename one.")
        if name or any(cell not in (None, "") for cell in cells):
            raw[name or f"unnamed {i + 1}"] = cells
    numbers = [number for number, _ in body]
    typed = {name for name in raw if (text(name) if callable(text) else name_key(name) in map(name_key, text))}
    mark = _decimal_mark({name: cells for name, cells in raw.items() if name not in typed}, delimiter)
    columns: dict[str, list[Cell]] = {
        name: list(map(_as_typed, cells)) if name in typed else _column(cells, mark, f"{path}: {name}")
        for name, cells in raw.items()
    }
    return Table(columns, str(path), numbers, units)


def _as_typed(cell: Any) -> Cell:
    """As text. A share is a fraction, and a dose is in Gy, as where a number is typed without a unit."""
    if isinstance(cell, Date | Unreadable):
        return cell
    if isinstance(cell, Shown):
        if cell.digits:
            return as_text(cell).zfill(cell.digits)
        cell = float(f"{cell / 100:.15g}") if cell.unit.lower() in ("%", "cgy") else cell
    return as_text(cell) or None


def _unit(cell: Any) -> str:
    return unit if is_unit(unit := str(cell).strip("()[]")) else ""


def _is_units_row(cells: Sequence[Any]) -> bool:
    """A lone "y" is more likely a yes than years."""
    stated = [cell for cell in cells if cell not in (None, "", "-")]
    return all(map(_unit, stated)) and (not stated or any(str(cell).casefold() != "y" for cell in stated))


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str) or isinstance(cell, Date | Unreadable):
        return cell
    text = re.sub("[\u200b-\u200f\ufeff\x1a]", "", unicodedata.normalize("NFKC", cell)).replace("\u2212", "-")
    text = " ".join(text.split())
    return Label(text, cell.stored) if isinstance(cell, Label) else text


def _filled(rows: Any) -> list[_Row]:
    cleaned = ((number, [_clean(cell) for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in cleaned if any(cell not in (None, "") for cell in cells)]


def _matches(cells: Sequence[Any], wanted: set[str]) -> int:
    return len(wanted & set(map(header_key, cells)))


def _header(rows: Sequence[_Row], wanted: set[str]) -> int:
    """The first row with the most expected names; failing that, the first that is about as full as the data."""
    top = rows[:50]
    if best := max(_matches(cells, wanted) for _, cells in top):
        return next(i for i, (_, cells) in enumerate(top) if _matches(cells, wanted) == best)
    widths = [sum(cell not in (None, "") for cell in cells) for _, cells in top]
    return next(i for i, width in enumerate(widths) if width > max(widths) / 2)


def _sheet(path: Path, wanted: set[str], chosen: str | None) -> list[_Row]:
    sheets = {title: rows for title, own in workbook_rows(path).items() if (rows := _filled(enumerate(own, start=1)))}
    if chosen is not None:
        if not (same := [title for title in sheets if name_key(title) == name_key(chosen)]):
            raise InputError(
                f"{path}: no sheet '{chosen}' has a table{did_you_mean(chosen, sheets)}. Use one of "
                f"{', '.join(sheets)}."
            )
        return sheets[chosen if chosen in same else same[0]]
    found = {title: max(_matches(cells, wanted) for _, cells in rows[:50]) for title, rows in sheets.items()}
    best = [title for title in sheets if found[title] == max(found.values())]
    if len(best) > 1 and found[best[0]] == len(wanted):
        raise InputError(
            f"{path}: the sheets {', '.join(best)} all fit. Give --sheet {quote(best[0])}, or save one as a file "
            "of its own."
        )
    return sheets[best[0]] if best else []


def _delimited(path: Path, wanted: set[str]) -> tuple[list[_Row], str]:
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?.*\n', text):
        text = "\n" + text[declared.end() :]

    def parse(delimiter: str) -> list[_Row]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = _filled((reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise InputError(
                f"{path}, row {reader.line_num}: this is not CSV, or a quote is never closed. Save it as CSV."
            ) from error
        return [row for row in rows if not (len(row[1]) == 1 and row[1][0].startswith("# "))]

    def fit(rows: list[_Row]) -> tuple[int, int]:
        """How many expected names the header has, and how many rows are as wide as it."""
        header = rows[_header(rows, wanted)][1] if rows else []
        return _matches(header, wanted), Counter(len(cells) for _, cells in rows)[len(header)] * (len(header) > 1)

    parsed = {delimiter: parse(delimiter) for delimiter in (declared[1] if declared else ";\t|,")}
    delimiter = max(parsed, key=lambda delimiter: fit(parsed[delimiter]))
    return parsed[delimiter], delimiter


def _decimal_mark(columns: dict[str, list[Any]], delimiter: str | None) -> str | None:
    """What the values that can be read only one way show; None if there are none, or both kinds."""
    texts = {cell for cells in columns.values() for cell in cells if isinstance(cell, str)}
    shown = {
        mark
        for mark in ".,"
        if any(
            mark in text and _number(text, mark) is not None and _number(text, ".,".replace(mark, "")) is None
            for text in texts
        )
    }
    # A file that separates with commas, and quotes none, cannot be using decimal commas.
    if not shown and delimiter == "," and not any("," in text and _number(text, ",") is not None for text in texts):
        return "."
    return shown.pop() if len(shown) == 1 else None


def _number(text: str, mark: str) -> float | None:
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[^-\d{mark}]", "", text).replace(",", "."))
    plain = _POINT.fullmatch(text) and (mark == "." or "." not in text)
    return float(text.replace(",", ".")) if plain or (mark == "," and _COMMA.fullmatch(text)) else None


def _column(cells: Sequence[Any], mark: str | None, subject: str) -> list[Cell]:
    mark = mark or _decimal_mark({"": list(cells)}, None)
    column: list[Cell] = []
    for cell in cells:
        if cell is None or isinstance(cell, Shown | Date | Unreadable):
            column.append(cell)
        elif isinstance(cell, int | float):
            column.append(float(cell))
        elif (text := cell if isinstance(cell, str) else str(cell)).casefold() in MISSING | _NOT_AVAILABLE:
            column.append(None)
        else:
            readings = {_number(text, each) for each in mark or ".,"} - {None}
            if len(readings) > 1:
                raise InputError(
                    f"{subject} = {text} can be read with a decimal or a thousands separator. Save the table as Excel, "
                    "or as CSV with decimal points and no thousands separators."
                )
            column.append(readings.pop() if readings else text)
    return column


def as_table(table: Any, expected: Collection[str]) -> Table:
    if isinstance(table, Table):
        return table
    return read_table(Path(table), expected) if isinstance(table, str | PathLike) else Table.of(table)


def as_cohort(
    table: Any,
    expected: Collection[str],
    missing: Any = (),
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> Table:
    """A table of patients for a model, tidied."""
    if isinstance(table, str | PathLike):
        table = read_table(Path(table), expected, text=is_patient_column, sheet=sheet)
    return tidied(as_table(table, expected), as_list(missing), units or {})
