"""Hiding a patient's name and ID where planning systems repeat them: in file names, labels and descriptions."""

import itertools
import re
from collections.abc import Mapping
from functools import lru_cache

KEYWORDS = ("PatientName", "PatientID", "OtherPatientIDs", "PatientBirthDate", "AccessionNumber")
HIDDEN = "***"
# rtocl's own synthetic patient is nobody.
SYNTHETIC_ID = "SYNTHETIC"
# Anything shorter would match by chance, as an ID of "1" does.
_SHORTEST_NAME, _SHORTEST_NUMBER = 3, 4


def hidden(text: str, attributes: Mapping[str, str], *, only_whole: bool = False) -> str:
    """The text with stars for each identifier.

    Args:
        attributes: The DICOM attributes of `KEYWORDS`.
        only_whole: Leaves single words of the name. In a structure's name, one such as "Long" may mean something else.
    """
    pattern = _pattern(tuple(attributes.get(keyword, "") for keyword in KEYWORDS), only_whole)
    return pattern.sub(HIDDEN, text) if pattern else text


@lru_cache(maxsize=64)
def _pattern(values: tuple[str, ...], only_whole: bool) -> re.Pattern[str] | None:
    name, patient_id, *others = values
    if patient_id == SYNTHETIC_ID:
        return None
    numbers = [patient_id, patient_id.lstrip("0"), *(each for text in others for each in re.findall(r"[\w-]+", text))]
    forms = [
        _words(each)
        for each in numbers
        if len(each) >= _SHORTEST_NUMBER + only_whole and not (only_whole and each.isalpha())
    ]
    for spelling in name.split("="):
        words = _words(spelling)[:4]
        forms += [list(pair) for pair in itertools.permutations(words, 2) if _is_long(pair)]
        forms += [words] if len(words) > 2 else []
        if not only_whole:
            forms += [
                [word]
                for word in words
                if not word.isdigit() and len(word) >= (_SHORTEST_NAME if word.isascii() else 2)
            ]
    patterns = [_bounded(words) for words in sorted(filter(None, forms), key=lambda words: -len("".join(words)))]
    return re.compile("|".join(patterns), re.IGNORECASE) if patterns else None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def _is_long(words: tuple[str, ...]) -> bool:
    return all(len(word) >= (_SHORTEST_NAME if word.isascii() else 1) for word in words)


def _bounded(words: list[str]) -> str:
    """The words with any signs between them, and not within a longer word or number."""
    before, after = (r"\d" if letter.isdigit() else "[a-z]" for letter in (words[0][0], words[-1][-1]))
    return rf"(?<!{before})" + r"[\W_]*".join(map(re.escape, words)) + rf"(?!{after})"
