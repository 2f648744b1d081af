"""Hiding a patient's name and ID where planning systems repeat them: in file names, labels and descriptions."""

import itertools
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from rtocl.patient.names import LEFT, LUNG, RIGHT, plain
from rtocl.patient.organ_names import organ_name

KEYWORDS = ("PatientName", "PatientID", "OtherPatientIDs", "PatientBirthDate", "AccessionNumber")
HIDDEN = "***"
# rtocl's own synthetic patient is nobody.
SYNTHETIC_ID = "SYNTHETIC"
# Anything shorter would match by chance, as an ID of "1" does. A structure's name may hold a dose in cGy.
_SHORTEST_NAME, _SHORTEST_NUMBER, _FEWEST_DIGITS_IN_STRUCTURE = 3, 4, 5
_SPELLED_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ß": "ss", "å": "aa", "ø": "oe", "æ": "ae"})
# Phantoms and teaching cases are named for what they hold, and so are their structures.
_NO_PERSON = re.compile(
    rf"{LUNG}s?|{LEFT}|{RIGHT}|[gcip]tv.*|target|phantom|water|test|body|head|neck|heart|cord|breast"
)


def hidden(text: str, attributes: Mapping[str, str], *, is_structure: bool = False) -> str:
    """The text with stars for each identifier.

    Args:
        attributes: The DICOM attributes of `KEYWORDS`.
        is_structure: Whether the text is a structure's name, which goals refer to. Only a long number or a whole
            name is hidden in one, since a word such as "Long" may as well mean the lung.
    """
    pattern = _pattern(tuple(attributes.get(keyword, "") for keyword in KEYWORDS), is_structure)
    return pattern.sub(HIDDEN, text) if pattern else text


@lru_cache(maxsize=64)
def _pattern(values: tuple[str, ...], is_structure: bool) -> re.Pattern[str] | None:
    name, patient_id, *others = values
    if patient_id == SYNTHETIC_ID:
        return None
    numbers = [patient_id, patient_id.lstrip("0"), *(each for text in others for each in re.findall(r"[\w-]+", text))]
    if is_structure:
        numbers = [each for each in numbers if sum(map(str.isdigit, each)) >= _FEWEST_DIGITS_IN_STRUCTURE]
    forms = [_words(each) for each in numbers if len(each) >= _SHORTEST_NUMBER]
    forms += _dates(values[KEYWORDS.index("PatientBirthDate")])
    for spelling in (each for own in name.split("=") for each in _spellings(own)):
        words = _words(spelling)[:4]
        if is_structure and any(_NO_PERSON.fullmatch(plain(word)) or organ_name(word) for word in words if word[2:]):
            continue
        forms += [list(pair) for pair in itertools.permutations(words, 2) if _is_long(pair)]
        if len(words) > 2:
            forms.append(words)
        if not is_structure:
            names = [word for word in words if not word.isdigit()]
            forms += [[word] for word in names if len(word) >= (_SHORTEST_NAME if word.isascii() else 2)]
            for word, other in itertools.permutations(names, 2):
                forms += [[word, other[0]], [other[0], word]] if len(word) >= _SHORTEST_NUMBER else []
    patterns = [_bounded(words) for words in sorted(filter(None, forms), key=lambda words: -len("".join(words)))]
    return re.compile("|".join(patterns), re.IGNORECASE) if patterns else None


def _spellings(name: str) -> list[str]:
    """Also as systems without accents write it: Müller as Muller and Mueller."""
    spelled_out = name.lower().translate(_SPELLED_OUT)
    bare = (re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", each)) for each in (name, spelled_out))
    return list(dict.fromkeys([name, *bare]))


def _dates(date: str) -> list[list[str]]:
    """A DICOM date in each order that people write."""
    if not re.fullmatch(r"\d{8}", date):
        return []
    year, month, day = date[:4], date[4:6], date[6:]
    return [[year, month, day], [day, month, year], [month, day, year]]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def _is_long(words: tuple[str, ...]) -> bool:
    return all(len(word) >= (_SHORTEST_NAME if word.isascii() else 1) for word in words)


def _bounded(words: list[str]) -> str:
    """The words with any signs between them, and not within a longer word or number."""
    before, after = (r"\d" if letter.isdigit() else "[a-z]" for letter in (words[0][0], words[-1][-1]))
    return rf"(?<!{before})" + r"[\W_]*".join(map(re.escape, words)) + rf"(?!{after})"
