"""The cells of a table, and those of which a file tells more than their value."""

import re
from typing import Self

Cell = float | str | None

# A spreadsheet's errors, in English, German, French and Dutch.
_ERROR = re.compile(
    r"(?i)#(div/0|value|ref|name|num|spill|calc|wert|bezug|zahl|valeur|nom|nombre|deel/0|waarde|verw|naam|getal)[!?]"
    r"|#{3,}|err:\d{3}"
)


class Shown(float):
    """A number as its file shows it: 25 for 25%, and 0 for a code that is labelled "Grade 0".

    Attributes:
        stored: The number that the file holds, and that a model fitted to it with other software has seen.
        unit: The unit that its format names.
        label: The words that the file shows in its place.
        digits: How many it is filled up to with leading zeros.
    """

    stored: float
    unit: str
    label: str
    digits: int

    def __new__(
        cls, value: float, stored: float | None = None, unit: str = "", label: str = "", digits: int = 0
    ) -> Self:
        cell = super().__new__(cls, value)
        cell.stored = float(value if stored is None else stored)
        cell.unit, cell.label, cell.digits = unit, label, digits
        return cell


class Label(str):
    """The label of a code, such as "former" for 2."""

    stored: float

    def __new__(cls, text: str, stored: float = 0.0) -> Self:
        cell = super().__new__(cls, text)
        cell.stored = stored
        return cell


class Date(str):
    """A date or a time. A spreadsheet turns numbers such as 2.1 into one."""


class Unreadable(str):
    """A cell whose value is not in the file. Its text says what it is."""

    remedy: str

    def __new__(cls, text: str, remedy: str = "") -> Self:
        cell = super().__new__(cls, text)
        cell.remedy = remedy
        return cell


def as_text(cell: object) -> str:
    """A whole number has no decimals, and a missing value is empty."""
    return "" if cell is None else f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)


def label_of(cell: Cell) -> str:
    """The words that a file shows for a code; empty for any other cell."""
    return str(cell) if isinstance(cell, Label) else cell.label if isinstance(cell, Shown) else ""


def stored(cell: Cell) -> Cell:
    return cell.stored if isinstance(cell, Shown | Label) else cell


def is_percent(cell: Cell) -> bool:
    """Whether it shows 25% and holds 0.25."""
    return isinstance(cell, Shown) and cell.unit == "%" and cell != cell.stored


def with_percent_sign(cell: Cell) -> Cell:
    """As text such as "25%", where the unit of its column is lost: only the model can tell 25 from 0.25."""
    return f"{cell:.15g}%" if is_percent(cell) else cell


def fault(cell: Cell, *, takes_dates: bool = True) -> str:
    """What a cell is, and the remedy, if it holds no value. It completes "mld is ..."."""
    if isinstance(cell, Unreadable):
        return f"{cell}. {cell.remedy}"
    if isinstance(cell, str) and _ERROR.fullmatch(cell):
        return f"{cell}, a spreadsheet's error. Correct the cell, or empty it if the value is missing."
    if isinstance(cell, Date) and not takes_dates:
        return (
            f"a date or a time ({cell.removesuffix(' 00:00:00')}). A spreadsheet turns entries such as 2.1 or 1-2 into "
            "dates. Format the cell as a number, and type it again."
        )
    return ""
