"""The files of SPSS, Stata and SAS."""

import datetime
import re
from pathlib import Path
from typing import Any

from rtocl._runtime import size_caps
from rtocl.errors import InputError
from rtocl.ocl.internal import is_missing
from rtocl.risk.cells import Cell, Date, Shown, Unreadable
from rtocl.risk.value_labels import labelled_column

_READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# The formats of SAS itself that show a number as it is.
_PLAIN_SAS = {"", "BEST", "BESTD", "BESTX", "COMMA", "COMMAX", "D", "DOLLAR", "E", "EURO", "F", "NLNUM", "NUMX", "Z"}


def is_statistics_file(path: Path, start: bytes) -> bool:
    return start in (b"$FL2", b"$FL3") or path.suffix.lower() in _READERS


def statistics_rows(path: Path) -> list[list[Any]]:
    """The header and the rows, with their labels. Values that the file declares as missing are None."""
    import pyreadstat

    reader = _READERS.get(path.suffix.lower(), "read_sav")
    is_sas = reader in ("read_sas7bdat", "read_xport")
    frame, about = _read(getattr(pyreadstat, reader), path)
    catalogue = _catalogue(path) if is_sas else {}
    columns: list[list[Any]] = []
    for name in frame:
        cells = list(map(_cell, frame[name].tolist()))
        labels = about.variable_value_labels.get(name, {})
        if is_sas:
            own = re.sub(r"\d*\.?\d*$", "", about.original_variable_types.get(name) or "").upper()
            labels = catalogue.get(own, {})
            cells = cells if labels else [_in_sas_format(cell, own) for cell in cells]
        columns.append([name, *(labelled_column(name, cells, labels) if labels else cells)])
    return list(map(list, zip(*columns, strict=True)))


def _read(reader: Any, path: Path) -> tuple[Any, Any]:
    import pyreadstat

    size_caps.check_limit(
        f"{path}: the file", path.stat().st_size, size_caps.TEXT_BYTES, "bytes", "Give a smaller one."
    )
    try:
        frame, about = reader(str(path))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: this is not a readable file of SPSS, Stata or SAS. Export it as CSV.") from error
    return frame, about


def _cell(value: Any) -> Cell:
    if is_missing(value):
        return None
    if isinstance(value, datetime.date | datetime.time):
        return Date(value)
    return float(value) if isinstance(value, int | float) else str(value)


def _catalogue(path: Path) -> dict[str, dict[Cell, str]]:
    """SAS keeps value labels in a file of their own."""
    import pyreadstat

    for file in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if file.is_file():
            return {name.upper(): own for name, own in _read(pyreadstat.read_sas7bcat, file)[1].value_labels.items()}
    return {}


def _in_sas_format(cell: Cell, name: str) -> Cell:
    if not isinstance(cell, float) or name in _PLAIN_SAS:
        return cell
    if name in ("PERCENT", "PERCENTN", "NLPCT"):
        return Shown(float(f"{100 * cell:.15g}"), cell, "%")
    return Unreadable(
        f"a code of the SAS format {name}, whose labels are not in the file",
        "Put formats.sas7bcat beside it, or export the table as CSV with its formatted values.",
    )
