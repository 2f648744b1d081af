"""From a formula as a journal prints it to the text that Python's parser takes."""

import re

from rtocl._runtime.quantities import TwoReadingsError, check_size, plain, read_number

_LONGEST = 10_000
_QUOTED = re.compile("(\"[^\"]*\"|'[^']*'|[\u201c\u201e][^\u201c\u201d]*[\u201c\u201d]|\u2018[^\u2019]*\u2019)")
# Digits that are no part of a name, with the marks between them.
_MARKED = re.compile(r"(?<![\w.])(?<![\d.][eE][-+])\.?\d+(?:[.,\u00b7]\d+)+")
_TIMES_TEN = r"(?P<times>[\u00d7*\u00b7]|(?<=[\d ])x) ?10"
_POWER_OF_TEN = re.compile(
    rf"{_TIMES_TEN} ?(?:\^|\*\*) ?(?:(?P<bare>[-+]?\d+)(?![\d.,])|[({{] ?(?P<bracketed>[-+]?\d+) ?[)}}])"
)
# What is left of a power of ten when its superscript is pasted as plain text.
_FLATTENED = re.compile(rf"(?<=\d) ?{_TIMES_TEN}(?P<minus> ?- ?)(?P<power>\d\d?)(?![\w.,]|\u00b7\d)")
_DIVISOR = re.compile(r"/ ?[\w.,\u00b7]+ ?$")


def python_text(formula: str) -> str:
    """Categories in quotes stay as they were typed."""
    check_size(formula, "The risk", _LONGEST)
    parts = _QUOTED.split(" ".join(formula.split()))
    sums = [_with_powers(plain(part)) for part in parts[::2]]
    raises_points = _raises_points(" ".join(sums))
    parts[::2] = [
        re.sub("[\u00d7\u00b7]", "*", _MARKED.sub(lambda marked: _numbers(marked[0], raises_points), part))
        for part in sums
    ]
    parts[1::2] = [part if part[0] in "\"'" else repr(part[1:-1]) for part in parts[1::2]]
    return " ".join(parts).strip()


def _raises_points(text: str) -> bool:
    """Whether a raised dot between digits is a decimal point. No paper multiplies by 0, or with two signs."""
    if re.search(r"\.\d", text):
        return False
    has_other_sign = re.search(r"\u00d7|\*(?!1e)", text) and not re.search(r"\D\u00b7|\u00b7\D", text)
    return bool(has_other_sign or re.search(r"(?<![\w.])0\u00b7\d", text))


def _with_powers(text: str) -> str:
    def factor(match: re.Match[str], power: str) -> str:
        if _DIVISOR.search(match.string[max(match.start() - 100, 0) : match.start()]):
            raise TwoReadingsError(
                f"'{match[0].strip()}' after a division in the risk can be read in two ways. Put the divisor in "
                "brackets."
            )
        return f"*1e{power}"

    def flattened(match: re.Match[str]) -> str:
        is_cross, is_spaced = match["times"] in "\u00d7x", " " in match["minus"]
        if is_cross and not is_spaced:
            return factor(match, f"-{match['power']}")
        if is_spaced and not is_cross:
            return match[0]
        raise TwoReadingsError(
            f"'{match[0].strip()}' in the risk can be read in two ways. For a power of ten write * 10^-{match['power']}"
            f", and for a difference * 10 - {match['power']}."
        )

    text = _POWER_OF_TEN.sub(lambda match: factor(match, match["bare"] or match["bracketed"]), text)
    return _FLATTENED.sub(flattened, text)


def _numbers(marked: str, raises_points: bool) -> str:
    """One number, or a product of several, with decimal points."""
    factors = marked.split("\u00b7")
    if len(factors) == 1 or (raises_points and len(factors) == 2 and "," not in marked):
        return marked if re.fullmatch(r"[\d.]+", marked) else repr(read_number(marked, "A number in the risk"))
    if sum(factor.isdigit() for factor in factors) > 1:
        raise TwoReadingsError(
            f"{marked} in the risk can be read in two ways. Write a point for decimals, and a * for a product."
        )
    return "*".join(_numbers(factor, raises_points) for factor in factors)
