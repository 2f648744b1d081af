"""A patient's structures by name, with those that a TG-263 name describes and nobody has drawn."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtocl.patient import algebra
from rtocl.patient.names import STANDARD, ByName, is_target, lung_sides, organ_candidates, spelling
from rtocl.patient.organ_names import SIDES, organ_name, same_organ
from rtocl.patient.structure import Structure
from rtocl.patient.target_names import Evidence, read_target


class Structures(ByName[Structure]):
    """Besides its entries, it finds another spelling of one, and derives these on first use:

    Parotid_Ipsi, Parotid_Contra    the one of Parotid_L and Parotid_R on the tumour's side, and the other
    Parotids                        both
    SpinalCord_PRV05                the organ plus 5 mm
    Brain-PTV                       the organ without the target

    Attributes:
        highest: The target of the highest dose, if the names do not show it.
    """

    def __init__(
        self, entries: Mapping[str, Structure], unsettled: Mapping[str, str] | None = None, highest: str = ""
    ) -> None:
        super().__init__(entries, unsettled)
        self.highest = highest
        self._derived: dict[str, tuple[Structure, str] | None] = {}

    def __missing__(self, name: str) -> Structure:
        if own := spelling(name, self.keys()):
            return self[own]
        if (found := self._find(name)) is None:
            raise KeyError(name)
        return found[0]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or self._find(str(name)) is not None

    def origin(self, name: str) -> str:
        """Where a structure that has no entry in `origins` comes from."""
        own = spelling(name, self.keys())
        found = None if own else self._find(name)
        return found[1] if found else f"'{own or name}'"

    def _find(self, name: str) -> tuple[Structure, str] | None:
        if name not in self._derived:
            self._derived[name] = None  # also ends a search that comes back to this name
            if name not in self.unsettled and name not in STANDARD:
                found = self._spelt(name) or self._sided(name) or self._combined(name)
                self._derived[name] = found if found and found[0].slabs else None
        return self._derived[name]

    def _spelt(self, name: str) -> tuple[Structure, str] | None:
        standard = next(iter(organ_candidates([name])), None) if not any(lung_sides([name])) else None
        if standard in self.keys():
            return self[standard], standard
        if (target := read_target(name)) and target.level and target.evidence == Evidence.PLAIN:
            same = [own for own in self if read_target(own) == target]  # PTV70 is PTV_7000
        else:
            same = same_organ(name, self.keys())
        if len({id(self[own]) for own in same}) == 1:
            return self[same[0]], f"'{same[0]}'"
        return None

    def _sided(self, name: str) -> tuple[Structure, str] | None:
        name = organ_name(name) or name
        if not (match := re.fullmatch(r"(?i)(.+?)(?:[_ ](ipsi|contra)(?:lat|lateral)?|s)", name)):
            return None
        pair = [own for side in SIDES if (own := f"{match[1]}_{side}") in self]
        if not match[2]:
            return (algebra.union([self[own] for own in pair]), f"derived: {' + '.join(pair)}") if pair else None
        middle = [self[own] for own in pair] if len(pair) == 2 else [self[own] for own in ("Body",) if own in self]
        if not (pair and middle and (side := self._tumour_side(np.mean([each.centroid_mm[0] for each in middle])))):
            return None
        wanted = side if match[2].lower() == "ipsi" else -side
        centre = np.mean([each.centroid_mm[0] for each in middle])
        for own in (own for own in pair if np.sign(self[own].centroid_mm[0] - centre) == wanted):
            return self[own], f"{own}, as the tumour lies to the {'left' if side > 0 else 'right'}"
        return None

    def _tumour_side(self, middle_mm: Any) -> float:
        """1 for the left and -1 for the right, by the GTV or the target of the highest dose; near
        the midline, by all.
        """
        read = {name: each for name in self if (each := read_target(name)) and each.evidence <= Evidence.SUFFIXED}
        ranks = {name: each.rank for name, each in read.items()} | (
            {self.highest: np.inf} if self.highest in self.keys() else {}
        )
        if not ranks:
            return 0
        first = max(ranks, key=lambda name: (name == "GTV", ranks[name]))
        if abs(offset := self[first].centroid_mm[0] - middle_mm) < 5:
            offset = sum(self[name].volume_cc * (self[name].centroid_mm[0] - middle_mm) for name in ranks)
        return 1 if offset >= 0 else -1

    def _combined(self, name: str) -> tuple[Structure, str] | None:
        if (match := re.fullmatch(r"(.+)_PRV(\d\d?)", name)) and match[1] in self:
            organ, margin = self[match[1]], float(match[2])
            return algebra.expand(
                organ, margin, algebra.own_slices(organ, margin)
            ), f"derived: {match[1]} plus {margin:g} mm"
        organ_part, _, target = name.partition("-")
        if is_target(target) and organ_part in self and target in self:
            return algebra.difference(self[organ_part], self[target]), f"derived: {organ_part} minus {target}"
        return None


def origin_of(name: str, structures: Mapping[str, Structure], origins: Mapping[str, str]) -> str:
    """Where any structure came from, in words."""
    if name in origins:
        return origins[name]
    return structures.origin(name) if isinstance(structures, Structures) else f"'{name}'"
