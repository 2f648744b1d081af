"""Reading a column of labelled codes as what a model takes it for: categories, a yes or no, or a number."""

import re
from collections.abc import Callable, Sequence

from rtocl.errors import InputError
from rtocl.patient.names import name_key
from rtocl.risk.cells import Cell, Label, Shown, as_text, label_of, stored, with_percent_sign
from rtocl.risk.context import ContextInput
from rtocl.risk.value_labels import grades_of, means_missing, means_none, without_code


def words_of(cell: Cell) -> str:
    """A cell's label, without its code."""
    return without_code(label_of(cell), cell.stored) if isinstance(cell, Shown | Label) else ""


def distinct(cells: Sequence[Cell]) -> list[Cell]:
    """One cell for each value that the file holds. Two codes may show the same number."""
    return list({(stored(cell), label_of(cell)): cell for cell in cells if cell is not None}.values())


def codes_text(cells: Sequence[Cell]) -> str:
    """Such as "1 = none, 2 = mild"."""
    own = sorted((cell for cell in distinct(cells) if isinstance(cell, Shown | Label)), key=lambda cell: cell.stored)
    return ", ".join(f"{cell.stored:g} = {label_of(cell)}" for cell in own[:8] if label_of(cell))


def read_as(kind: ContextInput, cells: Sequence[Cell]) -> list[Cell]:
    """The cells, with each labelled one in the form that `kind` can parse."""
    categories = {str(category).casefold() for category in kind.categories}
    unknown = {
        cell
        for cell in cells
        if isinstance(cell, str) and cell.casefold() not in categories and means_missing(words_of(cell) or cell)
    }
    cells = [None if cell in unknown else cell for cell in cells]
    if not any(map(label_of, cells)):
        return list(cells)
    if kind.yes_no:
        return _answers(kind.name, cells)
    if not kind.categories:
        _check_numbers(kind, cells)
        return list(cells)
    # Codes come last, and only those of a number: which code a word had in training is not known.
    readings: list[Callable[[Cell], Cell]] = [
        lambda cell: label_of(cell) or cell,
        lambda cell: words_of(cell) or cell,
        lambda cell: cell,
        lambda cell: cell.stored if isinstance(cell, Shown) else cell,
    ]
    fitting = (reading for reading in readings if all(_parses(kind, reading(cell)) for cell in distinct(cells)))
    return list(map(next(fitting, readings[0]), cells))


def _parses(kind: ContextInput, cell: Cell) -> bool:
    try:
        kind.parse(cell)
    except InputError:
        return False
    return True


def _answers(name: str, cells: Sequence[Cell]) -> list[Cell]:
    """Where the labels do not tell which is the yes, the codes do."""
    own = distinct(cells)
    words = [words_of(cell) for cell in own]
    if len(own) <= 2 and all(words):
        votes, grades = [_vote(name, each) for each in words], [grades_of(each) for each in words]
        # Two single grades may be all that a small table has of a longer scale.
        if len(own) == 2 and grades[0] and grades[1]:
            is_split = any(each[0] < each[1] for each in grades if each) or set(map(stored, own)) == {0, 1}
            votes = [is_split and grades[0][0] > grades[1][1], is_split and grades[1][0] > grades[0][1]]
        if votes[0] != (other := votes[1] if votes[1:] else 0):
            first, is_yes = stored(own[0]), votes[0] > other
            return [None if cell is None else float((stored(cell) == first) == is_yes) for cell in cells]
    return [words_of(cell) if isinstance(cell, Label) else cell for cell in cells]


def _vote(name: str, label: str) -> int:
    """1 if a label affirms what its column is named for, -1 if it denies that, and otherwise 0."""
    if name_key(label) == name_key(name) or label.casefold() == "yes":
        return 1
    if label.casefold() == "no":
        return -1
    # Under a name that denies, such as "never_smoker", a denial is a yes.
    parts = re.findall(r"[^\W_]+", name.casefold())
    if not means_none(label) or "free" in parts or any(map(means_none, parts)):
        return 0
    # "Non-small cell" does not deny "nsclc".
    denied = re.match(r"no[nt]\W+(\w{1,4})", label.casefold())
    return 0 if denied and denied[1] not in name.casefold() and denied[1] != "at" else -1


def as_context(name: str, cells: Sequence[Cell]) -> list[Cell]:
    """For values that reach a model one by one: 25% as that text, and labelled answers as what their labels say."""
    own = distinct(cells)
    if all(isinstance(cell, Shown) and cell.label and cell == cell.stored and cell in (0, 1) for cell in own):
        return _answers(name, cells)
    return list(map(with_percent_sign, cells))


def _check_numbers(kind: ContextInput, cells: Sequence[Cell]) -> None:
    own = distinct(cells)
    if (kind.unit or kind.plausible) and any(label_of(cell) in ("TRUE", "FALSE") for cell in own):
        raise InputError(f"{kind.name} has TRUE or FALSE, where a number is needed. Correct those cells.")
    shifted = [cell for cell in own if isinstance(cell, Shown) and cell.label and cell != cell.stored]
    bare = [cell for cell in own if isinstance(cell, float) and not _states_its_number(cell)]
    if shifted and bare:
        raise InputError(
            f"the labels of {kind.name} give other numbers than its codes ({codes_text(shifted)}), and the code "
            f"{as_text(stored(bare[0]))} has no label that gives one. Label each code with its grade."
        )


def _states_its_number(cell: float) -> bool:
    words = words_of(cell)
    return words.casefold() in ("yes", "no") or grades_of(words) == (cell, cell) or words == as_text(cell)


def suspected_label(cells: Sequence[Cell]) -> Shown | None:
    """Among measurements, a code such as 9 that lies far outside them, and has a label in words that are not known."""
    if len(plain := {cell for cell in cells if isinstance(cell, float) and not label_of(cell)}) < 4:
        return None
    low, high = min(plain), max(plain)
    for cell in distinct(cells):
        if not isinstance(cell, Shown) or not cell.label or re.search(r"\d", words_of(cell)):
            continue
        is_far = cell < 0 <= low or not low - (high - low) / 2 <= cell <= high + (high - low) / 2
        if is_far and re.fullmatch(r"-\d+|9*[6-9]|8+|7+", f"{cell:g}"):
            return cell
    return None
