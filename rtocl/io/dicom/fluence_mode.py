"""Whether a photon beam is flattened. Planning systems say so in several ways, and older ones only hint at it."""

import re
from collections.abc import Iterator

from pydicom.dataset import Dataset

from rtocl.io.dicom.control_points import code, points_of, stated
from rtocl.io.dicom.files import decoded

# Flattened 6 MV beams run at about 600 MU/min at most. The unflattened and radiosurgery modes reach 800 or more.
FLATTENED_MU_MIN = 750.0
# "Varian Medical Systems VISION 3285" has a copy of the standard's sequence. Anonymisers may drop the creator.
_VARIAN_GROUP = 0x3285
_FFF = re.compile(r"(?<!F)FFF(?!F)|UNFLAT|FILTER.?FREE")
# A private value counts only if it is nothing but the mode's name, since it may as well be a hash or a colour.
_ONLY_FFF = re.compile(r"(X?\d{1,2} ?(X|MV)?[ _-]?)?FFF")
_NAMES = {"BeamName": "name", "BeamDescription": "description", "TreatmentMachineName": "machine's name"}


def other_fluence(beam: Dataset, highest_mu_min: float) -> str:
    """What shows that it is not the standard, flattened beam, in words. Empty if nothing does."""
    modes = beam.get("PrimaryFluenceModeSequence") or []
    for mode in modes:
        kind, name = code(mode, "FluenceMode"), code(mode, "FluenceModeID")
        if kind not in ("", "STANDARD") or _FFF.search(name) or "SRS" in name:
            return f"the fluence mode {name or kind}"
    private = [each for item in (beam, points_of(beam)[0]) for each in _private_texts(item)]
    varian = " ".join(text for group, text in private if group == _VARIAN_GROUP)
    if found := re.search("FFF|SRS", varian) or re.search("NON_STANDARD", varian):
        return f"the fluence mode {found[0]} in Varian's private tags"
    if any(_ONLY_FFF.fullmatch(text) for _, text in private):
        return "the fluence mode FFF in a private tag"
    if (rate := max(stated(beam, "DoseRateSet"), default=0)) > highest_mu_min:
        return f"the dose rate of an unflattened (FFF) or radiosurgery mode ({rate:g} MU/min)"
    # A name is often left over from a copied beam, so a stated mode counts before it.
    if "STANDARD" in varian or any(code(mode, "FluenceMode") for mode in modes):
        return ""
    named = (words for keyword, words in _NAMES.items() if _FFF.search(code(beam, keyword)))
    return next((f"the fluence mode FFF by its {words}" for words in named), "")


def _private_texts(item: Dataset) -> Iterator[tuple[int, str]]:
    """With their groups. In implicit VR, a private sequence arrives as its bytes."""
    for tag in [tag for tag in item.keys() if tag.is_private and not tag.is_private_creator]:  # noqa: SIM118
        try:
            element = item[tag]
            values = [each.value for part in element.value for each in part] if element.VR == "SQ" else [element.value]
        except Exception:  # a private value that cannot be parsed says nothing
            continue
        yield from ((tag.group, decoded(value).upper()) for value in values if isinstance(value, str | bytes))
