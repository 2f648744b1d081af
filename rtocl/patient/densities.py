"""Densities that a structure set assigns, and objects outside the body: bolus, couch and fixation."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from rtocl._runtime.quantities import excerpt, read_number
from rtocl._runtime.shell import quote
from rtocl.errors import InputError
from rtocl.patient.names import ORGANS, find, organ_candidates, quoted, spelling
from rtocl.patient.structure import Structure

ACCESSORY_TYPES = ("BOLUS", "SUPPORT", "FIXATION")
_HIGHEST = 25.0


@dataclass(frozen=True)
class Density:
    """Relative to water. An electron density counts as a stopping power, from which it differs by a few percent."""

    quantity: Literal["stopping power", "electron density", "mass density"]
    value: float

    def __str__(self) -> str:
        return f"{self.quantity} {self.value:g}"


@dataclass(frozen=True)
class Override:
    """An ROI that counts in the dose, also outside the body. Without a density, the CT's own values count."""

    name: str
    structure: Structure
    density: Density | None


def choose_overrides(
    drawn: Mapping[str, Structure], types: Mapping[str, str], stated: Mapping[str, Density], wanted: Sequence[str]
) -> tuple[tuple[Override, ...], list[str]]:
    """The overrides that the user asks for, largest first so that small ones prevail; and warnings of the others.

    Args:
        wanted: Each is NAME, NAME=STOPPING_POWER, "all" or "none".
    """
    stated = {name: density for name, density in stated.items() if name in drawn}
    accessories = [name for name in drawn if types.get(name) in ACCESSORY_TYPES]
    blanket = _is_blanket(stated, [name for name in drawn if name not in accessories])
    densities: dict[str, Density | None] = {}
    keywords = {text.strip().lower() for text in wanted if not spelling(text, drawn)} & {"all", "none"}
    if "all" in keywords:
        if blanket:
            raise InputError(
                "It gives a density to nearly every structure, so --override all would replace the whole CT. "
                "Name those to apply with --override NAME."
            )
        densities = {name: stated.get(name) for name in (*stated, *accessories)}
    for text in (text for text in wanted if text.strip().lower() not in keywords):
        name, density = _parsed(text, drawn)
        densities[name] = density or stated.get(name)
    for name, density in densities.items():
        if density is None and types.get(name) == "BOLUS":
            raise InputError(
                f"The bolus '{name}' has no density. Give its stopping power, as in --override {quote(name + '=1')}."
            )
        if density and not 0 <= density.value <= _HIGHEST:
            raise InputError(
                f"'{name}' has the {density}. Give it relative to water, as in --override {quote(name + '=1')}."
            )
    overrides = sorted((Override(n, drawn[n], d) for n, d in densities.items()), key=lambda o: -o.structure.volume_cc)
    if "none" in keywords:
        return tuple(overrides), []
    left = {name: density for name, density in stated.items() if name not in (*densities, *accessories)}
    return tuple(overrides), _not_applied(left, [name for name in accessories if name not in densities], blanket)


def _is_blanket(stated: Collection[str], names: Collection[str]) -> bool:
    """Some systems export a default density for every ROI, whether they used it or not."""
    organs = [ways[0][0] for standard, ways in organ_candidates(names).items() if standard in ORGANS]
    return sum(name in stated for name in organs) >= 3 or (len(names) >= 4 and all(name in stated for name in names))


def _parsed(text: str, drawn: Collection[str]) -> tuple[str, Density | None]:
    name, sign, number = text.rpartition("=")
    if not sign or spelling(text, drawn):
        return find(text.strip(), "override", drawn), None
    try:
        value = read_number(number, "The stopping power", most=_HIGHEST)
    except InputError:
        raise InputError(
            f"--override {excerpt(text)} is not understood. Write NAME, or NAME=1.04 for a stopping power."
        ) from None
    return find(name.strip(), "override", drawn), Density("stopping power", value)


def _not_applied(stated: Mapping[str, Density], accessories: Sequence[str], blanket: bool) -> list[str]:
    warnings = []
    if stated and blanket:
        warnings.append(
            "The structure set gives a density to nearly every structure, as some systems do by default. These are "
            "not applied. To apply one, give --override NAME."
        )
    elif stated:
        listed = ", ".join(f"'{name}' ({density})" for name, density in stated.items())
        warnings.append(
            f"The density override of {listed} is not applied: the CT's own values count. To apply it, give "
            f"--override {quote(next(iter(stated)))}, or --override all."
        )
    if accessories:
        warnings.append(
            f"The bolus, support or fixation {quoted(accessories)} is not applied: outside Body, beams meet only air. "
            f"To apply it, give --override {quote(accessories[0])}."
        )
    return warnings
