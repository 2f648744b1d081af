"""What the label of a code says: a grade, a yes or a no, or that the value is missing."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from rtocl.risk.cells import Cell, Label, Shown
from rtocl.risk.context import MISSING

_UNKNOWN = (
    r"unknown|unk|missing|nd|n\.d\.|nk|na|n/a|n\.a\.|refused|declined|unavailable|undetermined|indeterminate|sysmis"
    r"|unspecified|inapplicable|unrecorded|unmeasured|unassessed|unassessable|unevaluable|omitted"
    r"|(do not|don.?t) know|cannot be (assessed|determined|evaluated)|lost to follow.?up"
    r"|not (known|available|recorded|done|assessed|assessable|measured|tested|performed|applicable|evaluable|evaluated"
    r"|stated|reported|documented|specified|collected|determined|asked|answered)"
    r"|no (data|answer|information|response given|measurement)"
    r"|unbekannt|fehlend|fehlt|keine angabe|k\.a\.|nicht (bekannt|erhoben|gemessen)|onbekend|ontbrekend|niet bekend"
    r"|inconnue?|manquante?|non renseignée?|desconocido|sconosciuto|ukendt|ukjent|okänd"
)
_ALL_UNKNOWN = re.compile(rf"\W*({_UNKNOWN})( value| data)?((\W+| or | and )({_UNKNOWN})){{0,3}}\W*")
_SOME_UNKNOWN = re.compile(rf"(?<!\w)({_UNKNOWN})(?!\w)")
_NONE = re.compile(r"(no|none|non|not|never|absent|without|nil|nein|keine?|geen|nee|aucune?)\b(?! (?:more|less) )")
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4, "v": 5}
_DIGIT = r"(\d|(?<=[ -])(?:iv|v|i{1,3}))(?![^\W_]|\.\d)"
_SCALE = r"(?<![a-z])(?:grades?|graad|grado|grad|gr|g|ctcae|ctc|rtog|ecog|who|ps|rp)\.? ?"
_SIGN = r"(>=|≥|>|<=|≤|<)? ?"
_RANGE = rf"{_DIGIT}(?: ?(?:[-\u2013/]|to|or|and) ?(?:{_SCALE})?{_DIGIT})?"
_OPEN = r" ?(\+|(?:or|and) (?:higher|more|above|worse|greater|lower|less|below))?"
# A number is a grade if a scale is named before it, or if it opens the label as in "2 - moderate".
_GRADES = (
    re.compile(rf"{_SIGN}{_SCALE}{_SIGN}{_RANGE}{_OPEN}"),
    re.compile(rf"^(){_SIGN}(?=\d){_RANGE}{_OPEN}(?=$|(?: [-\u2013]|[-\u2013] | ?[=:.(]) ?[a-z])"),
)


def _plain(label: str) -> str:
    return " ".join(label.replace("_", " ").casefold().split())[:200]


def without_code(label: str, code: float) -> str:
    """Stata's numlabel, like many people, writes the code before its label: "2. former"."""
    return re.sub(rf"^\[?{re.escape(f'{code:g}')} ?[-\u2013=:.)\]] ?(?=[^\W\d])", "", label)


def means_missing(label: str) -> bool:
    return (text := _plain(label)) in MISSING or bool(_ALL_UNKNOWN.fullmatch(text))


def means_none(label: str) -> bool:
    """Whether it denies, as "no toxicity" and "non-smoker" do."""
    return bool(_NONE.match(_plain(label)))


def grades_of(label: str) -> tuple[float, float] | None:
    """The least and the highest grade that a label covers: 2 and 2 for "Grade II", 2 and infinity for "G2+"."""
    text = _plain(label)
    if not (match := next(filter(None, (pattern.search(text) for pattern in _GRADES)), None)):
        return None
    before, after, first, last, opening = match.groups(default="")
    low, high = (float(_ROMAN.get(each, each)) for each in (first, last or first))
    sign = before or after or ("<=" if opening.endswith(("lower", "less", "below")) else ">=" if opening else "")
    if sign in (">=", "≥", ">"):
        low, high = low + (sign == ">"), math.inf
    elif sign:
        low, high = 0.0, high - (sign == "<")
    if low > 0 and means_none(text[: match.start()]):  # "no grade 2 or higher"
        return (0.0, low - 1) if high == math.inf else None
    return low, high


def labelled_number(code: float, label: str) -> Shown | None:
    """One code with its label: the number or the grade that the label states, else the code. None if it is missing."""
    words = without_code(label, code)
    if means_missing(words) or (code not in (0, 1) and _SOME_UNKNOWN.search(_plain(words))):
        return None
    if words.casefold() in ("yes", "no"):
        return Shown(words.casefold() == "yes", code, label=label)
    if re.fullmatch(r"-?\d+(\.\d+)?", words):
        return Shown(float(words), code, label=label)
    grades = grades_of(words)
    return Shown(grades[0] if grades and grades[0] == grades[1] else code, code, label=label)


def labelled_column(name: str, codes: Sequence[Cell], labels: Mapping[Cell, str]) -> list[Cell]:
    """A column of codes as its labels, such as "former" for 2. But 0 and 1, grades and measurements stay numbers."""
    present = {code for code in codes if code is not None}
    own: dict[Any, str] = {code: str(labels[code]).strip() for code in present if str(labels.get(code, "")).strip()}
    cells: dict[Cell, Cell]
    if any(isinstance(code, str) for code in present):
        cells = dict(own) if len(own) == len(present) else {code: None for code in own if means_missing(own[code])}
        return [cells.get(code, code) for code in codes]
    numbers = {float(code): label for code, label in own.items()}
    words = {label.casefold() for label in own.values()}
    is_grade = "grade" in " ".join([name.casefold(), *words])
    if len(own) == len(present) and not is_grade and (not present <= {0, 1} or words <= {"yes", "no"}):
        cells = {code: Label(label, code) for code, label in numbers.items()}
    else:
        cells = dict(_on_one_scale({code: labelled_number(code, label) for code, label in numbers.items()}))
    return [cells.get(code, code) for code in codes]


def _on_one_scale(cells: dict[float, Shown | None]) -> Mapping[Cell, Cell]:
    """Labels in words, such as "none" and "death", take their places among labels that state a grade."""
    known = [cell for cell in cells.values() if cell is not None]
    stated = [cell for cell in known if grades_of(without_code(cell.label, cell.stored)) == (cell, cell)]
    shifts = {cell - cell.stored for cell in stated}
    placed: dict[Cell, Cell] = dict(cells.items())
    for cell in known:
        if not stated or grades_of(words := without_code(cell.label, cell.stored)):
            continue
        if means_none(words) and min(stated) > 0:
            placed[cell.stored] = Shown(0, cell.stored, label=f"{cell.label} (grade 0)")
        elif len(shifts) == 1 and len(stated) > 1 and 0 <= (grade := cell.stored + min(shifts)) <= 5:
            placed[cell.stored] = Shown(grade, cell.stored, label=f"{cell.label} (grade {grade:g})")
    return placed
