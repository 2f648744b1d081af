"""What the name and the type of an ROI say about it as a target.

The grammar is that of AAPM TG-263 (Mayo et al., Int J Radiat Oncol Biol Phys 100, 2018): a kind, a classifier, a
number, then suffixes for the image, the site and the dose, as in GTVp1_PT1, PTVn_4R or PTV_5040. Clinics' own habits
are read too.
"""

import re
from dataclasses import dataclass, field
from enum import IntEnum

from rtocl.patient.names import LEFT, LUNG, RIGHT, TARGETS, organ_candidates, plain

_KIND = re.compile("gtv|ctv|itv|ptv")
_WORD = re.compile(r"\d+(?:[.,]\d+)?|[^\W\d_]+")
_CLASSIFIERS = "p|n|t|m|sb|par|v|vas|primary|prim|tumou?r|nodes?|nodal|ln"
_PLAIN_WORDS = f"{_CLASSIFIERS}|total|c?gy"
_PREFIXES = f"{_CLASSIFIERS}|{LEFT}|{RIGHT}|[rl][uml]l|total|sum|boost|sib|high|low|mid|new|final|pet|ct|mri?|rx"
_HELPERS = (
    "opt[a-z]*|eval[a-z]*|dvh|ring[a-z]*|shell|prv|crop[a-z]*|overlap|ovl|avoid[a-z]*|(?:hot|cold)(?:spots?)?|help[a-z]*|hilf[a-z]*|"
    "old|test|te?mp|copy|backup|dnu|unused|tuning|control|aux"
)
# Anatomy in which "opt" means optic, and "ring" no ring around a target.
_ANATOMY = (
    r"(?<![a-z])opt[a-z]*?[\W_]*(?:nerv|nrv|chias|tract|path|n(?![a-z]))[a-z]*|"
    r"(?<![a-z])(?:n|nerv[a-z]*|nrv|chias[a-z]*|tract[a-z]*)[\W_]*opt[a-z]*|"
    r"(?:anal|waldeyer'?s?|cricoid|inguinal|tracheal|pelvic)[\W_]*ring"
)
_WITHOUT = "minus|sub|subtract|excl[a-z]*|ex|not|wo|without|less|ohne|sans|outside"
_LEVELS = {
    "high": "high",
    "mid": "mid",
    "int": "mid",
    "low": "low",
    "elective": "low",
    "boost": "boost",
    "sib": "boost",
}
# The interpreted types (PS3.3 C.8.8.8.1) of what is no tissue. Not AVOIDANCE, which clinics give to organs too.
NO_ORGAN_TYPES = (
    *("CONTROL", "DOSE_REGION", "TREATED_VOLUME", "IRRAD_VOLUME", "DOSE_MEASUREMENT", "REGISTRATION", "ISOCENTER"),
    *("MARKER", "CONTRAST_AGENT", "BOLUS", "SUPPORT", "FIXATION"),
    *("BRACHY_CHANNEL", "BRACHY_ACCESSORY", "BRACHY_SRC_APP", "BRACHY_CHNL_SHLD"),
)
_HELPER_TYPES = ("CONTROL", "AVOIDANCE", "DOSE_REGION", "TREATED_VOLUME", "IRRAD_VOLUME")
# As planning systems name an isodose that is turned into a structure: "Dose 95[%]", "iso50", "107%".
_ISODOSE = r"(?<![a-z])(?:dose|dosis|iso(?:dose|dosis)?|idl)[\s_-]*\d|\d\W*(?:c?gy|%)?\W*(?:isodose|idl)|\d\s*\[?%"
_NO_TISSUE = (
    "nto?|normal ?tissue|d2cm|art[ei]fa[ck]ts?|contrast|wire|bolus|clips?|fiducials?|couch[a-z]*|override|"
    "suv(?:max|peak)?"
)
# A smaller number in a name counts lesions or lymph node stations.
_LEAST_LEVEL_GY = 15


class Evidence(IntEnum):
    """Why an ROI is taken for a target, from the strongest reason to the weakest."""

    PLAIN = 0  # GTV-1, PTVn, PTV_6600
    SUFFIXED = 1  # GTV_RUL, Boost PTV
    TYPED = 2  # "Tumour", of the type GTV
    LAST_RESORT = 3  # PTV_5mm, or a PTV of the type CONTROL: a helper if there is any other
    UNCLEAR = 4  # "Lung GTV" may be the tumour, or the lung without it
    HELPER = 5  # zPTV, PTV_opt, GTV+5


@dataclass(frozen=True)
class TargetName:
    """One ROI that is named or typed as a target.

    Attributes:
        kind: GTV, CTV, ITV or PTV; or iGTV, the GTV over all phases of breathing.
        level: The dose that the name states, such as "66 Gy" or "high", if any.
        is_part: Whether it is named as the primary tumour or the nodes alone.
        source: "the plan" or "the dose", if that gave or confirmed the level.
    """

    kind: str
    evidence: Evidence
    level: str = ""
    is_part: bool = False
    source: str = field(default="", compare=False)

    @property
    def dose_gy(self) -> float | None:
        return float(self.level.removesuffix(" Gy")) if self.level.endswith(" Gy") else None

    @property
    def rank(self) -> float:
        """Higher for a higher dose level."""
        return self.dose_gy or {"boost": 3, "high": 2, "mid": 1, "low": -1}.get(self.level, 0)


def mentions_target(name: str) -> bool:
    return bool(_KIND.search(plain(name)))


def is_helper(name: str) -> bool:
    """Whether by its name an ROI is no organ: a ring for the optimiser, an isodose, a marker."""
    words = _WORD.findall(text := re.sub(_ANATOMY, "organ", plain(name)))
    is_dose = re.fullmatch(r"[dv]?\W*[\d.,]+\W*c?gy\W*", text)
    return bool(is_dose) or _is_helper(text, words) or _any(_NO_TISSUE, [*words, " ".join(words)])


def read_target(name: str, roi_type: str = "") -> TargetName | None:
    """None if the ROI is no target, and was not made from one either; or if it is an organ without a target."""
    text = plain(name)
    if not (match := _KIND.search(text)):
        return _typed(text, roi_type)
    kind, before, after = match[0].upper(), text[: match.start()], text[match.end() :]
    prefix, suffix = _WORD.findall(before), _WORD.findall(after)
    is_plain = not prefix and all(word[0].isdigit() or re.fullmatch(_PLAIN_WORDS, word) for word in suffix)
    if prefix[-1:] == ["i"] and kind in ("GTV", "CTV"):
        kind, prefix = "iGTV" if kind == "GTV" else "ITV", prefix[:-1]
    elif before == "p" and kind in ("GTV", "CTV"):  # PGTV and PCTV are the planning volumes of a GTV and a CTV
        kind = "PTV"
    unknown = [word for word in prefix if not (word[0].isdigit() or re.fullmatch(_PREFIXES, word))]
    has_margin = re.search(r"\+\s*\.?\d|\d\s*[mc]m|(?<![a-z])(exp|margin|plus)", after)

    if _is_helper(text, [*prefix, *suffix]) or _any(_WITHOUT, suffix) or "!" in after:
        evidence = Evidence.HELPER
    elif unknown and (before.rstrip(" _").endswith("-") or _any(_WITHOUT, prefix) or _names_other_organ(prefix)):
        return None
    elif unknown:
        evidence = Evidence.TYPED if roi_type == kind and not re.search(LUNG, before) else Evidence.UNCLEAR
    elif re.search(r"-[\s_]*i?[gcip]tv", after) or (has_margin and kind in ("GTV", "iGTV")):
        evidence = Evidence.HELPER
    elif has_margin or roi_type in _HELPER_TYPES or re.search(_ISODOSE, text):
        evidence = Evidence.LAST_RESORT
    else:
        evidence = Evidence.PLAIN if is_plain else Evidence.SUFFIXED
    return TargetName(kind, evidence, _level(f"{before} {after}", kind), _any(_CLASSIFIERS, [*prefix, *suffix]))


def _typed(text: str, roi_type: str) -> TargetName | None:
    if roi_type not in TARGETS or organ_candidates([text]):
        return None
    evidence = Evidence.HELPER if _is_helper(text, _WORD.findall(text)) else Evidence.TYPED
    return TargetName(roi_type, evidence, _level(text, roi_type))


def _any(pattern: str, words: list[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in words)


def _is_helper(text: str, words: list[str]) -> bool:
    """TG-263 starts the name of a structure that only serves the optimiser with z or an underscore."""
    marked = re.match(rf"_|z|x+(?:[^a-z]|i?[gcip]tv|{_HELPERS})", text)
    is_isodose = re.search(_ISODOSE, text) and not _KIND.search(text)
    return bool(marked or is_isodose) or _any(_HELPERS, words) or "donotuse" in "".join(words)


def _names_other_organ(words: list[str]) -> bool:
    """Heart_PTV is the heart without the PTV, or within it. Only in the lung could it be the tumour."""
    return bool(organ_candidates([*words, "".join(words)]).keys() - {"Lungs"})


def _level(text: str, kind: str) -> str:
    for match in re.finditer(r"(?<![\d.,x])(\d+(?:[.,]\d+)?)(?![\d.,]*\s*(?:[mc]m|%|fx?\b))\s*(c?gy)?", text):
        number, unit = float(match[1].replace(",", ".")), match[2]
        in_cgy = unit == "cgy" or (not unit and number >= 1000)
        dose_gy = number / 100 if in_cgy else number
        # On a GTV, two bare digits are as often a phase of breathing.
        if (unit or in_cgy or kind in ("CTV", "PTV")) and _LEAST_LEVEL_GY <= dose_gy <= 100:
            return f"{dose_gy:g} Gy"
    words = _WORD.findall(text) if kind in ("CTV", "PTV") else []
    return next((_LEVELS[word] for word in words if word in _LEVELS), "")
