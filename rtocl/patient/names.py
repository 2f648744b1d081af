"""From the names that clinics give structures to those of AAPM TG-263."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from rtocl.errors import InputError, did_you_mean

STANDARD = ("GTV", "PTV", "Body", "Lungs", "Lungs-GTV", "Heart", "Esophagus", "SpinalCord")
TARGETS = ("GTV", "CTV", "ITV", "PTV")

_LUNG = "(?:lung|lunge|long|poumon|pulmon|polmone)"
_LEFT = "(?:l|lt|left|li|links|g|gauche|izq|izquierdo|sx|sinistro)"
_RIGHT = "(?:r|rt|right|re|rechts|d|droit|der|derecho|dx|destro)"
_PART = "(?:p|n|t|primary|prim|tumou?r|nodes?|nodal|ln|total)?"

# Whole-name matches only: "Cord_PRV", "Lung-PTV" and "PTV ring" are other structures.
_PATTERNS = {
    "GTV": rf"gtv{_PART}\d*(?:c?gy)?",
    "PTV": rf"ptv{_PART}\d*(?:c?gy)?",
    "Body": "body|external|patient|outline|bodyoutline|bodycontour|outercontour|korper|aussenkontur|contourexterne",
    "Heart": "heart|herz|hart|coeur|corazon|cuore",
    "Esophagus": "o?esophagus|o?esophage|osophagus|speiserohre|slokdarm|esofago",
    "SpinalCord": "spinalcord|cord|myelon|myelum|ruckenmark|ruggenmerg|moelle|moelleepiniere|medula|midollo",
}
_BOTH_LUNGS = (
    "lungs|(?:total|both|whole|combined)lungs?|lungs?(?:total|both|whole|bilat|combined)|lungen|longen|poumons"
)
# Tried only where nothing above matches.
_FALLBACKS = {"Body": "skin", "SpinalCord": "spinalcanal|canalspinal", "Lungs": _LUNG}


def _key(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name.casefold().replace("œ", "oe"))
    # "+" stays, so that "GTV+5" (a margin) differs from "GTV-5" (a number).
    return re.sub(r"[^a-z0-9+]", "", plain)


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
    names: Collection[str], *, external: Collection[str] = (), chosen: Mapping[str, str | Sequence[str]] | None = None
) -> dict[str, list[str]]:
    """For each standard name, the structures whose union it is.

    Args:
        names: The structures of the file.
        external: Those that the file marks as the patient's outline.
        chosen: The user's choices, which replace the guesses.
    """
    left, right = lung_sides(names)
    mapping = {standard: _matching(pattern, names) for standard, pattern in _PATTERNS.items()}
    mapping["Lungs"] = left + right if left and right else _matching(_BOTH_LUNGS, names) or left + right
    mapping["Body"] = [name for name in external if name in names] or mapping["Body"]
    for standard, pattern in _FALLBACKS.items():
        mapping[standard] = mapping[standard] or _matching(pattern, names)

    choices = {_spelling(key, STANDARD) or key: value for key, value in (chosen or {}).items()}
    for standard, wanted in choices.items():
        if standard not in STANDARD and (hint := _misspelt(standard)):
            raise InputError(f"'{standard}' is not a standard structure{hint}. They are: {', '.join(STANDARD)}.")
        mapping[standard] = [_find(name, standard, names) for name in ([wanted] if isinstance(wanted, str) else wanted)]

    levels = {_dose_level(name) for name in mapping["PTV"]} - {None}
    if len(levels) > 1 and "PTV" not in choices:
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
    """The name as it is written among `names`, if case and outer spaces are all that differ."""
    if name in names:
        return name
    same = [other for other in names if other.casefold() == name.strip().casefold()]
    return same[0] if len(same) == 1 else None


def _find(name: str, standard: str, names: Collection[str]) -> str:
    if found := _spelling(name, names):
        return found
    raise InputError(
        f"There is no structure '{name}' to use as {standard}{did_you_mean(name, names)}. Found: {quoted(names)}."
    )


def quoted(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in names) or "none"
