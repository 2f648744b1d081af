"""From the names that clinics give structures to those of AAPM TG-263."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from rtocl.errors import InputError, did_you_mean

STANDARD = ("GTV", "PTV", "Body", "Lungs", "Lungs-GTV", "Heart", "Esophagus", "SpinalCord")
TARGETS = ("GTV", "CTV", "ITV", "PTV")

Choices = Mapping[str, str | Sequence[str]]
_T = TypeVar("_T")

# Patterns are in the form that `_key` gives: lower case, without accents, spaces or punctuation.
_LUNG = "(?:lung|lung[ea]|long|poumon|pulmon|polmone|pulmao|pluco|легкое|肺)"
_LEFT = "(?:l|lt|left|li|links|linke|linker|g|gauche|izq|izquierdo|sx|sin|sinistro|e|esq|esquerdo|lewe|левое|左)"
_RIGHT = "(?:r|rt|right|re|rechts|rechte|rechter|d|droit|der|derecho|dx|destro|dir|direito|prawe|правое|右)"
_PART = "(?:p|n|t|primary|prim|tumou?r|nodes?|nodal|ln|total)?"

# Whole-name matches only: "Cord_PRV", "Lung-PTV" and "PTV ring" are other structures.
_PATTERNS = {
    "GTV": rf"gtv{_PART}\d*(?:c?gy)?",
    "PTV": rf"ptv{_PART}\d*(?:c?gy)?",
    "Body": "body|external|patient|outline|bodyoutline|bodycontour|outercontour|korper|aussenkontur|contourexterne|"
    "cuerpo|corpo|тело|体輪郭|体表",
    "Heart": "heart|herz|hart|coeur|corazon|cuore|coracao|hjarta|hjerte|serce|сердце|心[脏臟臓]",
    "Esophagus": "o?eso(?:ph|f)agus|o?esophage|osophagus|speiserohre|slokdarm|esofago|przelyk|пищевод|食[管道]",
    "SpinalCord": "spinalcord|cord|myelon|myelum|rue?ckenmark|ruggenmerg|moelle|moelleepiniere|medula|medulaespinal|"
    "medulla|medullaspinalis|midollo|midollospinale|ryggmarg|rdzen|спинноимозг|脊[髓髄]",
}
_BOTH_LUNGS = (
    "lungs|(?:total|both|whole|combined)lungs?|lungs?(?:total|both|whole|bilat|combined)|lungen|longen|poumons|"
    "pulmones|polmoni|pulmoes|lungor|pluca|легкие|[双两両全]肺"
)
# Tried only where nothing above matches.
_FALLBACKS = {"Body": "skin", "SpinalCord": "spinalcanal|canalspinal", "Lungs": _LUNG}


_LETTERS = str.maketrans({"œ": "oe", "ø": "o", "æ": "a", "ł": "l"})


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name.casefold().translate(_LETTERS))
    # "+" stays, so that "GTV+5" (a margin) differs from "GTV-5" (a number).
    return re.sub(r"[^\w+]|_", "", plain)


def name_key(name: object) -> str:
    """Names that differ only in case, spaces and underscores are the same."""
    return re.sub(r"[\s_]+", "", str(name)).casefold()


def standard_spelling(name: str) -> str:
    """A standard name as TG-263 writes it, if only case and spaces differ. Any other name as it is."""
    return _spelling(name, STANDARD) or name


class ByName(dict[str, _T]):
    """Standard names first. A name also finds the one entry that differs from it only in case and spaces."""

    def __init__(self, entries: Mapping[str, _T]) -> None:
        super().__init__((name, entries[name]) for name in (*STANDARD, *entries) if name in entries.keys())  # noqa: SIM118

    def __missing__(self, name: str) -> _T:
        if (own := _spelling(name, self.keys())) is None:
            raise KeyError(name)
        return self[own]

    def __contains__(self, name: object) -> bool:
        return _spelling(str(name), self.keys()) is not None


def _matching(pattern: str, names: Collection[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, _key(name))]


def lung_sides(names: Collection[str]) -> tuple[list[str], list[str]]:
    """The names that stand for a left lung, and those for a right lung."""
    left, right = (_matching(f"{_LUNG}{side}|{side}{_LUNG}", names) for side in (_LEFT, _RIGHT))
    return left, right


def is_target(name: str) -> bool:
    """Whether a structure is meant to receive dose."""
    return bool(re.match(f"i?({'|'.join(TARGETS)})", name, flags=re.IGNORECASE))


def map_names(
    names: Collection[str], *, external: Collection[str] = (), chosen: Choices | None = None, strict: bool = True
) -> dict[str, list[str]]:
    """For each standard name, the structures whose union it is.

    Args:
        names: The structures of the file.
        external: Those that the file marks as the patient's outline.
        chosen: The user's choices, which replace the guesses.
        strict: Whether to refuse PTVs of different doses.
    """
    left, right = lung_sides(names)
    mapping = {standard: _matching(pattern, names) for standard, pattern in _PATTERNS.items()}
    mapping["Lungs"] = left + right if left and right else _matching(_BOTH_LUNGS, names) or left + right
    mapping["Body"] = [name for name in external if name in names] or mapping["Body"]
    for standard, pattern in _FALLBACKS.items():
        mapping[standard] = mapping[standard] or _matching(pattern, names)

    choices = {standard_spelling(key): value for key, value in (chosen or {}).items()}
    for standard, wanted in choices.items():
        if standard not in STANDARD and (hint := _misspelt(standard)):
            raise InputError(f"'{standard}' is not a standard structure{hint}. They are: {', '.join(STANDARD)}.")
        mapping[standard] = [_find(name, standard, names) for name in ([wanted] if isinstance(wanted, str) else wanted)]

    levels = {_dose_level(name) for name in mapping["PTV"]} - {None}
    if strict and len(levels) > 1 and "PTV" not in choices:
        raise InputError(
            f"The structures {quoted(mapping['PTV'])} look like targets of different doses, and are not merged. "
            "Choose the one to plan with --structure PTV=NAME."
        )
    order = [*STANDARD, *(name for name in mapping if name not in STANDARD)]
    return {standard: mapping[standard] for standard in order if mapping.get(standard)}


def _misspelt(name: str) -> str:
    """A hint if a new name is likely a slip for a standard one. Others, such as CTV or Lung_L, are the user's own."""
    return "" if is_target(name) or any(lung_sides([name])) else did_you_mean(name, STANDARD)


def _dose_level(name: str) -> str | None:
    digits = re.search(r"[1-9]\d+", _key(name))
    return digits[0] if digits else None


def _spelling(name: str, names: Collection[str]) -> str | None:
    """The name as it is written among `names`, if case and spaces are all that differ."""
    if name in names:
        return name
    same = [other for other in names if name_key(other) == name_key(name)]
    return same[0] if len(same) == 1 else None


def _find(name: str, standard: str, names: Collection[str]) -> str:
    if found := _spelling(name, names):
        return found
    raise InputError(
        f"There is no structure '{name}' to use as {standard}{did_you_mean(name, names)}. Found: {quoted(names)}."
    )


def quoted(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in names) or "none"
