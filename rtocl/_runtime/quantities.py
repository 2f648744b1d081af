"""The one reader of typed numbers and their units. docs/numbers.md says what it reads, and what it asks about."""

import math
import re
import unicodedata
from itertools import accumulate

from rtocl.errors import InputError

MINUS_SIGNS = "-\u2010\u2011\u2012\u2013\u2014\u2015\u2212\u02d7\u2796\ufe58\ufe63\uff0d"
RAISED_DOTS = "\u00b7\u2219\u22c5\u2022\u2027\u0387\u30fb"
# A run of digits and separators in `plain` text. Whether it is a number is for `read_number` to say.
NUMBER = r"(?:\d|[.,](?=\d))(?:[\d.,'_]|\u00b7(?! ?10 ?\^)| (?=\d{3}(?!\d)))*(?:[eE][-+]?\d+)?"
DEEPEST_BRACKETS = 50
_LONGEST_NUMBER = 100

_SIGNS = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys(RAISED_DOTS, "\u00b7")
    | dict.fromkeys("\u00d7\u2715\u2a2f", "\u00d7")
    | dict.fromkeys("\u2264\u2266\u2a7d", "<=")
    | dict.fromkeys("\u2265\u2267\u2a7e", ">=")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u200b\u200c\u200d\u200e\u200f\u2060\ufeff", "")
    | {"\u2217": "*", "\u00f7": "/", "\u2215": "/", "\u066b": ".", "\u00ba": "\u00b0"}
)
_SUPERSCRIPTS = re.compile("[\u207a\u207b]?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_QUANTITY = re.compile(rf"([-+]?) ?({NUMBER})(?: ?(?:[\u00d7x*\u00b7] ?10 ?\^|\u00d7 ?10(?=-)) ?([-+]?\d+))? ?(.*)")

# For each unit: its quantity, its size, and its other spellings in lower case. Months and weeks are averages.
_UNITS: dict[str, tuple[str, float, str]] = {
    "Gy": ("dose", 100, "gye gyrbe cge gray"),
    "cGy": ("dose", 1, "cgye cgyrbe"),
    "%": ("share", 1, "percent"),
    "fraction": ("share", 100, ""),
    "cc": ("volume", 1, "ml cm3"),
    "l": ("volume", 1000, "litre litres liter liters"),
    "mm": ("length", 1, ""),
    "cm": ("length", 10, ""),
    "s": ("time", 1, "sec second seconds"),
    "min": ("time", 60, "minute minutes"),
    "h": ("time", 3600, "hour hours"),
    "days": ("time", 86_400, "day"),
    "weeks": ("time", 604_800, "week"),
    "months": ("time", 2_629_800, "month mo"),
    "years": ("time", 31_557_600, "year yrs yr y"),
    "degrees": ("angle", 1, "degree deg \u00b0"),
    "kg": ("mass", 1, ""),
    "MU": ("meterset", 1, ""),
}
_SPELLINGS = {word: name for name, (_, _, others) in _UNITS.items() for word in (name.lower(), *others.split())}


class TwoReadingsError(InputError):
    """Text that may mean either of two numbers."""


def plain(text: str) -> str:
    """With ASCII digits, signs and single spaces. Superscripts follow a ^, so that they never join a number."""
    if not text.isascii():
        text = _SUPERSCRIPTS.sub(r"^\g<0>", text.translate(_SIGNS))
        text = "".join(map(_plain_character, text)).translate(_SIGNS)
    return " ".join(text.split())


def _plain_character(character: str) -> str:
    if character.isdecimal():
        return str(unicodedata.decimal(character))
    # Spelt out, a fraction or a circled digit would join the digits before it.
    if unicodedata.decomposition(character).startswith(("<fraction>", "<circle>", "<sub>")):
        return character
    return unicodedata.normalize("NFKC", character)


def excerpt(value: object) -> str:
    """What was typed, short enough for a message."""
    text = " ".join(str(value).split())
    return text if len(text) <= 80 else f"{text[:60]}..."


def check_size(text: str, subject: str, longest: int) -> None:
    """Refuse text that would take a parser long, or too deep."""
    if len(text) > longest:
        raise InputError(f"{subject} has {len(text):,} characters, and rtocl reads up to {longest:,}. Shorten it.")
    steps = ((character in "([{") - (character in ")]}") for character in plain(text))
    if (depth := max(accumulate(steps), default=0)) > DEEPEST_BRACKETS:
        raise InputError(
            f"{subject} has brackets {depth:,} deep, and rtocl reads up to {DEEPEST_BRACKETS}. Use fewer brackets."
        )


def unit_name(text: str) -> str:
    """The usual spelling of a unit, such as "cc" for "ml". An unknown one is only put in lower case."""
    key = re.sub(r"[\s()\[\]^]", "", plain(text).lower())
    return _SPELLINGS.get(key, key)


def convert(number: float, given: str, wanted: str) -> float | None:
    """The number in another unit; None if the units do not fit."""
    given, wanted = unit_name(given), unit_name(wanted)
    if given == wanted:
        return float(number)
    if given not in _UNITS or wanted not in _UNITS or _UNITS[given][0] != _UNITS[wanted][0]:
        return None
    # Rounding makes 0.7 cm the same number as 7 mm.
    return float(f"{number * _UNITS[given][1] / _UNITS[wanted][1]:.15g}")


def read_number(text: str, subject: str, unit: str = "", *, most: float = math.inf) -> float:
    """A finite number, in `unit`. The text may name any unit that fits that one.

    Args:
        subject: What the number is, to begin a message.
        most: The highest value that could be meant. It settles 1,500 as 1.5 where 1500 would be above it.

    Raises:
        InputError: If the text is no such number; `TwoReadingsError` if it could be either of two.
    """
    check_size(text.strip(), subject, _LONGEST_NUMBER)
    match = _QUANTITY.fullmatch(plain(text))
    if not match or not (readings := _readings(match[2])):
        raise _no_number(text, subject, unit)
    sign, digits, power, typed_unit = match.groups()
    if (size := convert(1, typed_unit or unit, unit)) is None:
        raise _no_number(text, subject, unit)
    if len(readings) > 1 and float(readings[1]) * size <= most and _may_group(digits, unit_name(typed_unit)):
        decimal = f"{float(readings[0]):g}"
        # A fourth decimal rules out thousands.
        settled = f"{decimal}0" if len(_readings(decimal)) > 1 and unit_name(typed_unit) == "cGy" else decimal
        raise TwoReadingsError(
            f"{subject} is '{excerpt(text)}', which can be read in two ways. Write {sign}{readings[1]} or "
            f"{sign}{settled}."
        )
    try:
        number = convert(float(sign + readings[0] + (f"e{power}" if power else "")), typed_unit or unit, unit)
    except ValueError:
        number = None
    if number is None or not math.isfinite(number):
        raise _no_number(text, subject, unit)
    return number


def read_whole_number(text: str, subject: str) -> int:
    if not (number := read_number(text, subject)).is_integer():
        raise InputError(f"{subject} is '{excerpt(text)}', which is not a whole number. Give one without decimals.")
    return int(number)


def _no_number(text: str, subject: str, unit: str) -> InputError:
    wanted = {"": "", "fraction": " or a percentage"}.get(unit, f" in {unit}")
    example = {"": "2.5", "fraction": "0.2 or 20%"}.get(unit, f"2.5 or 2.5 {unit}")
    return InputError(f"{subject} is '{excerpt(text)}', which is not a number{wanted}. Write it like {example}.")


def _readings(digits: str) -> list[str]:
    """The number as Python writes it: first with a lone mark as the decimal one, then with it between thousands."""
    digits = re.sub(r"(?<=\d)_(?=\d)", "", digits)
    readings = []
    if re.fullmatch(r"(\d+[.,]?|\d*[.,\u00b7]\d+)([eE][-+]?\d+)?", digits):
        readings.append(re.sub("[,\u00b7]", ".", digits))
    if grouped := re.fullmatch(r"([1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,\u00b7](\d+))?", digits):
        readings.append(grouped[1].replace(grouped[2], "") + (f".{grouped[3]}" if grouped[3] else ""))
    return readings


def _may_group(digits: str, unit: str) -> bool:
    """Whether its one mark may stand between thousands.

    A point may, before a unit that is counted in thousands. Such a volume is a round one, and rtocl itself writes no
    trailing zero, so what it has stored is never asked about.
    """
    return "," in digits or unit == "cGy" or (unit == "cc" and digits.endswith("0"))
