"""A patient's context as a file of names and values: TOML, JSON, CSV or Excel."""

from itertools import zip_longest
from pathlib import Path
from typing import Any

from rtocl._runtime.arguments import AnyPath
from rtocl.errors import InputError
from rtocl.io.table_file import read_rows
from rtocl.io.text import check_distinct, read_json, read_text, read_toml

_HEADERS = ("value", "wert", "valeur", "valor", "valore", "waarde")


def read_context(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls"):
        pairs = _pairs(path)
    else:
        pairs = list((read_json(path) if read_text(path).lstrip().startswith("{") else read_toml(path)).items())
    context: dict[str, Any] = {}
    for key, value in pairs:
        if not all(
            isinstance(each, str | int | float | None) for each in (value if isinstance(value, list) else [value])
        ):
            raise InputError(f"{path}: '{key}' must be a number, a word, true/false or [LOW, HIGH], like: age = 67")
        if context.setdefault(key.strip(), value) is not value:
            raise InputError(f"{path}: '{key.strip()}' is given twice. Keep one.")
    check_distinct(context, f"{path}: it")
    return context


def _pairs(path: Path) -> list[tuple[str, Any]]:
    """From a header above one row, or from two columns of names and values."""
    rows = read_rows(path)
    # In two columns, a title is a first row without a value.
    while len(rows) > 2 and len(rows[0]) == 2 and rows[0][1] in (None, ""):
        del rows[0]
    header = [str(cell).casefold() for cell in rows[0]] if rows and len(rows[0]) > 1 else []
    if (at := next((header.index(word) for word in _HEADERS if word in header), None)) is not None:
        columns = list(zip_longest(*rows))
        return [(str(name), value) for name, value in zip(columns[at == 0], columns[at], strict=True) if name][1:]
    # Two rows of two can be read both ways. A value among the names decides.
    if all(len(cells) == 2 for cells in rows) and (len(rows) != 2 or _is_value(rows[0][1])):
        return [(str(name), value) for name, value in rows]
    if len(rows) == 2 and len(rows[0]) >= len(rows[1]):
        return [(str(name), value) for name, value in zip_longest(*rows) if name]
    raise InputError(f"{path}: give one patient, as a header above one row, or as two columns of names and values.")


def _is_value(cell: Any) -> bool:
    return (
        not isinstance(cell, str)
        or cell.lstrip("+-")[:1].isdigit()
        or cell.casefold() in ("yes", "no", "true", "false")
    )


def load_context(file: AnyPath) -> dict[str, Any]:
    """Read the facts about a patient.

    Args:
        file: A TOML, JSON, CSV or Excel file of names and values.

    Returns:
        A dictionary, for the argument `context`.

    Raises:
        InputError: If the file cannot be read.

    Example:
        >>> rtocl.load_context("patients/context.example.toml")["age"]
        67
    """
    return read_context(Path(file))
