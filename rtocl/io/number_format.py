"""What a spreadsheet's number format makes of a number. Its rounding is ignored."""

import operator
import re
from dataclasses import dataclass
from functools import lru_cache

from rtocl.risk.cells import Shown
from rtocl.risk.units import is_unit
from rtocl.risk.value_labels import labelled_number

# Text in quotes, an escaped character, padding, a colour or condition, the general format, or one character.
_TOKEN = re.compile(r'(?is)"[^"]*"?|\\.|[_*].|\[[^\]]*\]|general|e[-+]|.')
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) ?(-?\d+(?:\.\d+)?)\]")
_SIGNS = {
    "<=": operator.le,
    ">=": operator.ge,
    "<>": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_MULTIPLES = {"k": 3, "thousand": 3, "m": 6, "million": 6}


@dataclass(frozen=True)
class _Section:
    """The part of a format for some numbers, such as the negative ones.

    Attributes:
        digits: The characters that stand for the number, such as "#,##0.0". Empty if only text is shown.
        power: The number is shown times ten to this power.
    """

    condition: tuple[str, float] | None
    digits: str
    power: int
    before: str
    after: str


def shown(value: float, number_format: str) -> float | None:
    """The number that a cell shows, as `Shown` if it shows more than the number. None if it shows "n/a" or the like."""
    if (section := _section_for(value, _sections(number_format))) is None:
        return value
    text = f"{section.before}{section.after}".strip()
    if not section.digits:
        # A zero may be hidden, or be shown as a dash.
        return labelled_number(float(value), text) if any(map(str.isalpha, text)) else value
    number = float(f"{value * 10.0**section.power:.15g}") if section.power else value
    if is_unit(unit := text.strip("()[] +-")):
        return Shown(number, value, unit)
    if section.power:
        return Shown(number, value, "%" if "%" in text else "")
    if re.fullmatch("0{2,}", section.digits) and float(value).is_integer() and value >= 0 and not text:
        return Shown(value, digits=len(section.digits))
    return value


def _section_for(value: float, sections: tuple[_Section, ...]) -> _Section | None:
    """Without conditions, the sections are for positive numbers, negative ones and zero."""
    if not any(section.condition for section in sections):
        at = 1 if value < 0 else 2 if value == 0 else 0
        return sections[at if at < len(sections) else 0]
    for section in sections:
        if section.condition is None or _SIGNS[section.condition[0]](value, section.condition[1]):
            return section
    return None


@lru_cache(maxsize=256)
def _sections(number_format: str) -> tuple[_Section, ...]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format[:255]):  # Excel's own limit
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    return tuple(map(_section, parts[:3]))


def _section(tokens: list[str]) -> _Section:
    condition = next(((m[1], float(m[2])) for m in map(_CONDITION.fullmatch, tokens) if m), None)
    tokens = ["#" if token.lower() in ("general", "@") else token for token in tokens if token[0] not in "[_*"]
    places = [i for i, token in enumerate(tokens) if token in ("0", "#", "?")]
    if not any(tokens[i] != "?" for i in places) and "/" not in tokens:
        return _Section(condition, "", 0, _literal([token for token in tokens if token != "?"]), "")
    start, end = (places[0], places[-1] + 1) if places else (0, 0)
    while end < len(tokens) and tokens[end] in (",", "."):
        end += 1
    digits, after = "".join(tokens[start:end]), _literal(tokens[end:])
    # Each percent sign multiplies by 100, and each comma that no digit follows divides by 1,000.
    commas = sum(map(len, re.findall(r",+(?=\.|$)", digits)))
    power = 2 * tokens.count("%") - 3 * commas
    if _MULTIPLES.get(after.strip().lower()) == 3 * commas:
        power, after = power + 3 * commas, ""
    # A point that is only text, as in 0\.00, shows centigray as gray.
    if drawn := re.fullmatch(r'[0#]+(?:\\[.,]|"[.,]")(0+)', digits):
        power -= len(drawn[1])
    return _Section(condition, digits, power, _literal(tokens[:start]), after)


def _literal(tokens: list[str]) -> str:
    return "".join(token.strip('"').removeprefix("\\") for token in tokens)
