"""Lungs from their lobes, and the heart from its chambers, as automatic segmentation draws them."""

import re
from collections.abc import Collection
from typing import NamedTuple

from rtocl.patient.names import lung_sides, quoted
from rtocl.patient.organ_names import words_of

# A part's name has these words, after `words_of`, and no others but the optional ones.
_LOBES = {
    "left upper lobe": ("lul", "l s"),
    "left lower lobe": ("lll", "i l"),
    "right upper lobe": ("rul", "r s"),
    "right middle lobe": ("rml", "m r", "m"),
    "right lower lobe": ("rll", "i r"),
    "lingula": ("lingula", "l lingula"),
}
_CHAMBERS = {
    "left atrium": ("la", "atrium l"),
    "right atrium": ("ra", "atrium r"),
    "left ventricle": ("lv", "l ventricle"),
    "right ventricle": ("rv", "r ventricle"),
    "myocardium": ("myocardium", "myo", "l myocardium", "lv myocardium", "l myocardium ventricle"),
}
_OPTIONAL = ("lingula", "myocardium")


class FromParts(NamedTuple):
    """The ROIs to unite, with a remark; or none, with the reason and the remedy."""

    names: list[str]
    remark: str
    is_doubtful: bool = False


def _found(table: dict[str, tuple[str, ...]], names: Collection[str], filler: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in names:
        words = words_of(name)
        own = " ".join(word for word in words if not re.fullmatch(filler, word))
        for part, forms in table.items():
            # "L S" alone says too little.
            if own in forms and (len(own) < len(" ".join(words)) or own == forms[0] or len(own) > 3):
                found.setdefault(part, name)
    return found


def lungs_from_lobes(names: Collection[str], whole_sides: Collection[str]) -> FromParts | None:
    """None if no lobe is needed. `whole_sides` are the lungs that are drawn in one piece."""
    sides = dict(zip(("left", "right"), lung_sides(whole_sides), strict=True))
    lobes = {
        part: name
        for part, name in _found(_LOBES, names, "lungs?|lobes?|lobus").items()
        if not sides["right" if part.startswith("right") else "left"]
    }
    if not lobes or (whole_sides and not any(sides.values())):
        return None
    absent = [part for part in _LOBES if part not in (*lobes, *_OPTIONAL) and not sides[part.split()[0]]]
    used = [*whole_sides, *lobes.values()]
    if len(absent) > 1:
        return None if whole_sides else FromParts([], _incomplete("Lungs", used, absent))
    lacking = f" The {absent[0]} is not among them. Unless it was resected, lung doses are wrong." if absent else ""
    return FromParts(used, f"Lungs is the union of {quoted(used)}.{lacking}", bool(absent))


def heart_from_chambers(names: Collection[str]) -> FromParts | None:
    """None unless all four are there. A single chamber is an organ of its own."""
    chambers = _found(_CHAMBERS, names, "heart|cardiac|chamber")
    if any(part not in (*chambers, *_OPTIONAL) for part in _CHAMBERS):
        return None
    return FromParts(
        list(chambers.values()),
        f"Heart is the union of {quoted(list(chambers.values()))}. That is less than the whole heart of atlases and "
        "risk models, so its dose may differ.",
    )


def _incomplete(organ: str, used: Collection[str], absent: Collection[str]) -> str:
    return (
        f"{quoted(used)} are parts of {organ}, but the {' and the '.join(absent)} are not drawn. Export the whole "
        f"organ, or unite the parts by repeating --structure {organ}=NAME."
    )
