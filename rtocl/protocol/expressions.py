"""Structures that a protocol makes: "A + 5 mm", "A - 3 mm", "A + B", "A - B" and "A & B", from left to right.

A sign has a space on each side, since "Lungs-GTV" is one name. Brackets group.
"""

import re

from rtocl._runtime.quantities import MINUS_SIGNS, NUMBER, check_size, excerpt, plain, read_number
from rtocl.errors import InputError
from rtocl.patient import algebra
from rtocl.patient.patient import Patient
from rtocl.patient.structure import Structure

_MARGIN = re.compile(rf"{NUMBER} ?[mc]m", re.IGNORECASE)
_WIDEST_MM = 100
_LONGEST = 5000
_SIGNS = {
    **dict.fromkeys(MINUS_SIGNS, "-"),
    **dict.fromkeys("+\uff0b\u222a", "+"),
    **dict.fromkeys("&\uff06\u2229", "&"),
}
_SIGN = f"[{re.escape(''.join(_SIGNS))}]"


def check_expression(expression: str) -> None:
    check_size(expression, "The expression of a structure", _LONGEST)


def _tokens(expression: str) -> list[str]:
    """Names, margins, signs and brackets, as they were typed."""
    check_expression(expression)
    # Before a margin, a sign needs no spaces.
    spaced = re.sub(rf"(?i)({_SIGN})(?=\s*[\d.,\u00b7]+\s*[mc]m\b)", r" \1 ", expression)
    words = re.split(rf"(?:(?<=\s)({_SIGN})(?=\s)|([()]))", spaced)
    return [word.strip() for word in words if word and word.strip()]


def _is_margin(word: str) -> bool:
    return bool(_MARGIN.fullmatch(plain(word)))


def names_in(expression: str) -> list[str]:
    return [word for word in _tokens(expression) if word not in (*_SIGNS, "(", ")") and not _is_margin(word)]


def _for_patient(words: list[str], patient: Patient) -> list[str]:
    """With plain signs. A printer's dash may also be part of a name."""
    tokens: list[str] = []
    for word in words:
        tokens.append(word)
        if len(tokens) > 2 and tokens[-2] in MINUS_SIGNS[1:] and " ".join(tokens[-3:]) in patient.structures:
            tokens[-3:] = [" ".join(tokens[-3:])]
    return [_SIGNS.get(word, word) for word in tokens]


def evaluate(expression: str, patient: Patient) -> Structure:
    tokens, shown = _for_patient(_tokens(expression), patient)[::-1], excerpt(expression)
    fault = InputError(f"'{shown}' is not understood. Write it like 'A + 5 mm', 'A - B', 'A + B' or 'A & B'.")

    def operand() -> Structure:
        if not tokens or (word := tokens.pop()) in "+-&)":
            raise fault
        if re.fullmatch(NUMBER, plain(word)) and word not in patient.structures:
            raise InputError(f"The margin {word} in '{shown}' has no unit. Write {word} mm or {word} cm.")
        if word != "(":
            return patient.structure(word)
        inner = chain()
        if not tokens:
            raise fault
        tokens.pop()
        return inner

    def chain() -> Structure:
        result = operand()
        while tokens and tokens[-1] != ")":
            if (sign := tokens.pop()) not in "+-&":
                raise fault
            if sign != "&" and tokens and _is_margin(tokens[-1]):
                if (mm := read_number(tokens.pop(), "The margin", "mm", most=_WIDEST_MM)) > _WIDEST_MM:
                    raise InputError(f"'{shown}' has a margin of {mm:g} mm. Give at most {_WIDEST_MM} mm.")
                result = algebra.expand(result, mm, patient.ct.grid) if sign == "+" else algebra.shrink(result, mm)
            elif sign == "+":
                result = algebra.union([result, operand()])
            else:
                result = (algebra.difference if sign == "-" else algebra.intersection)(result, operand())
        return result

    whole = chain()
    if tokens:
        raise fault
    return whole
