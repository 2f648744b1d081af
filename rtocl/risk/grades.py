"""Whether each patient's grade meets a condition such as ">= 2". A labelled code has the grade of its label."""

import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl._runtime.quantities import TwoReadingsError, read_number
from rtocl._runtime.shell import quote
from rtocl.errors import InputError
from rtocl.risk.cells import Cell, Label, Shown, as_text, label_of, stored
from rtocl.risk.coded_columns import codes_text, distinct, words_of
from rtocl.risk.context import ContextInput
from rtocl.risk.table import Table
from rtocl.risk.value_labels import grades_of, means_missing, means_none

_SIGNS = {">=": operator.ge, "≥": operator.ge, ">": operator.gt, "==": operator.eq, "=": operator.eq}


def threshold(text: str) -> float | None:
    """The number in a condition; None if it has a label instead."""
    try:
        return read_number(text, "The threshold of --outcome")
    except TwoReadingsError:
        raise
    except InputError:
        return None


def has_grades(cells: Sequence[Cell]) -> bool:
    return any(cell in (2.0, 3.0) or (_grades(cell) or (0,))[0] in (2, 3) for cell in distinct(cells))


def meets(table: Table, column: str, sign: str, bound: str) -> Floats:
    """1 or 0 for each row, and NaN where the grade is missing."""
    table.check_readable(column, takes_dates=False)
    cells = [None if isinstance(c, str) and means_missing(words_of(c) or c) else c for c in table.columns[column]]
    if (number := threshold(bound)) is None:
        return _by_label(table, column, cells, sign, bound.strip())
    _check_words(table, column, cells)
    ranges = {(stored(cell), label_of(cell)): _grades(cell) for cell in distinct(cells)}
    has_grade = [ranges.get((stored(cell), label_of(cell))) for cell in cells]
    for cell, own in zip(cells, has_grade, strict=True):
        if own and own[0] < own[1] and _is_split(own, sign, number):
            raise InputError(
                f"{table.source}: {column} = '{label_of(cell) or cell}' may or may not be {sign} {number:g}. Give an "
                "--outcome whose grade lies between two of its labels."
            )
    least = [cell if own is None else _at(own[0], cell) for cell, own in zip(cells, has_grade, strict=True)]
    values = np.array(replace(table, columns={column: least}, units={}).values(ContextInput(column)), dtype=float)
    if (
        not table.knows_codes
        and len(odd := values[(values < 0) | (values > 5)])
        and np.nanmedian(values) <= 5 >= number
    ):
        raise InputError(
            f"{table.source}: {column} = {odd[0]:g} is no grade. If it stands for a missing value, give "
            f"--missing={odd[0]:g}; if not, --missing none."
        )
    return np.where(np.isnan(values), np.nan, _SIGNS[sign](values, number))


def _grades(cell: Cell) -> tuple[float, float] | None:
    if not label_of(cell):
        return grades_of(cell) if isinstance(cell, str) else None
    is_none = isinstance(cell, Label) and cell.casefold() == "none"
    return grades_of(words_of(cell)) or grades_of(label_of(cell)) or ((0.0, 0.0) if is_none else None)


def _at(grade: float, cell: Cell) -> Cell:
    """It stays a labelled code, so that codes without a grade beside it are noticed."""
    return Shown(grade, cell.stored, label=f"grade {grade:g}") if isinstance(cell, Shown | Label) else grade


def _is_split(grades: tuple[float, float], sign: str, number: float) -> bool:
    if sign in ("=", "=="):
        return grades[0] <= number <= grades[1]
    return bool(_SIGNS[sign](grades[0], number) != _SIGNS[sign](grades[1], number))


def _check_words(table: Table, column: str, cells: Sequence[Cell]) -> None:
    """Codes with labels such as "none" and "mild" are grades only if they count from 0."""
    coded = sorted(
        (c for c in distinct(cells) if isinstance(c, Shown | Label) and c.stored >= 0), key=lambda c: c.stored
    )
    worded = [c for c in coded if label_of(c) and not _grades(c) and _is_word(c)]
    starts_late = any(means_none(label_of(cell)) and cell.stored != 0 for cell in worded)
    if starts_late or any(isinstance(cell, Label) for cell in worded):
        example = label_of(coded[min(2, len(coded) - 1)])
        raise InputError(
            f"{table.source}: the labels of {column} do not state its grades ({codes_text(cells)}). Name the least "
            f"label that counts, like --outcome {quote(f'{column}>={example}')}."
        )


def _is_word(cell: Cell) -> bool:
    return label_of(cell).casefold() not in ("yes", "no", "true", "false")


def _by_label(table: Table, column: str, cells: Sequence[Cell], sign: str, label: str) -> Floats:
    """Labels are in the order of their codes. Plain text has no order."""
    own = distinct(cells)
    named = [cell for cell in own if label.casefold() in (label_of(cell).casefold(), words_of(cell).casefold())]
    named = named or [cell for cell in own if isinstance(cell, str) and cell.casefold() == label.casefold()]
    if not named:
        shown = ", ".join(sorted(label_of(cell) or as_text(cell) for cell in own)[:12])
        raise InputError(f"{table.source}: no {column} is '{label}'. Give --outcome a number, or one of: {shown}.")
    if sign in ("=", "=="):
        return np.array([np.nan if cell is None else stored(cell) in map(stored, named) for cell in cells], dtype=float)
    if any(isinstance(stored(cell), str) for cell in own):
        raise InputError(
            f"{table.source}: {column} is text, which has no order. Give its grades as numbers, or one word, like "
            f"--outcome {quote(f'{column}={label}')}."
        )
    codes, least = (np.array(list(map(stored, each)), dtype=float) for each in (cells, named))
    denials = np.array([stored(cell) for cell in own if means_none(words_of(cell))], dtype=float)
    # The codes may count down, from the worst to "none".
    direction = -1 if np.nanmax(codes) in denials and np.nanmin(codes) not in denials else 1
    steps = np.unique(codes[~np.isnan(codes)])
    if not table.knows_codes and len(steps) > 2 and steps[-1] - steps[-2] > 2 * np.diff(steps).min():
        last = cells[int(np.nanargmax(codes))]
        raise InputError(
            f"{table.source}: the last code of {column} stands apart ({codes_text(cells)}). If it is no grade, give "
            f"--missing {quote(label_of(last) or as_text(last))}; if it is one, --missing none."
        )
    return np.where(np.isnan(codes), np.nan, _SIGNS[sign](direction * codes, direction * least[0]))
