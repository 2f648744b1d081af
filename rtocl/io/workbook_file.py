"""The cells of an Excel workbook, as it shows them."""

import datetime
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from rtocl._runtime import size_caps
from rtocl.errors import InputError
from rtocl.io.number_format import shown
from rtocl.risk.cells import Date, Shown, Unreadable

UNCALCULATED = Unreadable(
    "a formula without a saved result", "Open the workbook in a spreadsheet program, let it calculate, and save it."
)


def workbook_rows(path: Path) -> dict[str, list[list[Any]]]:
    """The rows of each sheet, from its first."""
    try:
        with path.open("rb") as file:
            book, uncalculated = _opened(file, path)
    except size_caps.TooLargeError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        OSError,
        SyntaxError,
    ) as error:
        raise InputError(f"{path}: this is not a readable Excel workbook. Save it as .xlsx or CSV.") from error
    sheets = {}
    for sheet in book.worksheets:
        own = uncalculated.get(sheet.title, set())
        rows = [
            [UNCALCULATED if own and cell.coordinate in own else _value(cell) for cell in row] for row in sheet.rows
        ]
        # Formulas that are filled down below a table, or that total it, are no patients.
        if any(UNCALCULATED in row and set(row) - {UNCALCULATED, None} for row in rows):
            rows = [row if set(row) - {UNCALCULATED, None} else [] for row in rows]
        sheets[sheet.title] = rows
    return sheets


def _opened(file: BinaryIO, path: Path) -> tuple[Any, dict[str, set[str]]]:
    """The workbook with the results of its formulas, and by sheet the cells of those that have none."""
    import openpyxl

    archive = zipfile.ZipFile(file)
    size = sum(member.file_size for member in archive.infolist())
    size_caps.check_limit(f"{path}: unpacked, it", size, size_caps.TEXT_BYTES, "bytes", "Keep only the table in it.")

    def holds(pattern: bytes) -> bool:
        return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if name.endswith(".xml"))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that openpyxl leaves out
        book = openpyxl.load_workbook(file, data_only=True)
        if not holds(rb"<(\w+:)?f[ />]"):
            return book, {}
        results = {
            sheet.title: [
                book[sheet.title][cell.coordinate] for row in sheet.rows for cell in row if cell.data_type == "f"
            ]
            for sheet in openpyxl.load_workbook(file).worksheets
        }
    # XlsxWriter saves 0 as the result of every formula, and asks for a calculation when the file is opened.
    are_stand_ins = all(cell.value == 0 for cells in results.values() for cell in cells) and holds(
        rb'fullCalcOnLoad="(1|true)"'
    )
    # The empty text that a formula gives has a type of its own.
    return book, {
        title: {cell.coordinate for cell in cells if are_stand_ins or (cell.value is None and cell.data_type == "n")}
        for title, cells in results.items()
    }


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, bool):
        return Shown(value, label=str(value).upper())
    if isinstance(value, int | float):
        return value if cell.number_format == "General" else shown(value, cell.number_format)
    return Date(value) if isinstance(value, datetime.date | datetime.time | datetime.timedelta) else value
