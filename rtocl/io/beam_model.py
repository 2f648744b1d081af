"""MCsquare's beam model file (BDL), in its double Gaussian or look-up table form."""

import re
import warnings
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from rtocl.dose.materials import STOPPING_RATIO
from rtocl.dose.mcsquare.machine_text import DISTANCES, TITLES
from rtocl.dose.proton.machine import COLUMNS, ProtonMachine, RangeShifter
from rtocl.errors import InputError, located
from rtocl.io.text import read_number, read_text

# The values that a column can have, by the start of its name.
_LIMITS = {
    "NominalEnergy": (5, 350, "MeV"),
    "MeanEnergy": (5, 350, "MeV"),
    "EnergySpread": (0, 10, "%"),
    "ProtonsMU": (1e3, 1e12, "protons"),
    "Weight": (0, 1, "of the protons"),
    "SpotSize": (0, 100, "mm"),
    "Divergence": (0, 0.3, "rad"),
    "Correlation": (-1, 1, ""),
}
_FARTHEST_MM = 20_000


def read_beam_model(path: Path) -> ProtonMachine:
    """The machine for planning, which has one range shifter: the first that is binary."""
    machine, _ = read_machine_and_shifters(path)
    if (count := len(_described_shifters(_lines(path)))) > bool(machine.shifter):
        used = f"Only '{machine.shifter.name}' is used" if machine.shifter else "None is binary, so none is used"
        warnings.warn(f"{path} describes {count} range shifter(s). {used}.", stacklevel=2)
    return machine


def _lines(path: Path) -> list[str]:
    return [words for line in read_text(path).splitlines() if (words := " ".join(line.partition("#")[0].split()))]


def read_machine_and_shifters(path: Path) -> tuple[ProtonMachine, list[RangeShifter]]:
    """The machine, and all its binary range shifters that are described in full."""
    lines = _lines(path)
    with located(path):
        if not lines or lines[0].casefold() not in (title.casefold() for title in TITLES):
            raise InputError(f"this is not an MCsquare beam model. Its first line must be '{TITLES[0]}'.")
        nozzle, x, y = (_distance(lines, title) for title in DISTANCES)
        if not (0 <= nozzle < min(x, y) and min(x, y) > 500):
            raise InputError(
                f"a nozzle at {nozzle:g} and magnets at {x:g} and {y:g} are not plausible. Give the distances in mm."
            )
        binary = [each for each in _described_shifters(lines) if each.get("type", "").lower() == "binary"]
        shifters = [_shifter(each) for each in binary[:1]]
        for each in binary[1:]:
            with suppress(InputError):  # a plan that needs it asks for its thickness
                shifters.append(_shifter(each))
        return ProtonMachine(path.stem, nozzle, (x, y), next(iter(shifters), None), _table(lines)), shifters


def _distance(lines: list[str], title: str) -> float:
    for line, following in pairwise(lines):
        if line.casefold() == title.casefold():
            return read_number(following, f"'{title}'", _FARTHEST_MM)
    raise InputError(f"it lacks the line '{title}'. Add it, with the distance in mm on the next line.")


def _described_shifters(lines: list[str]) -> list[dict[str, str]]:
    described: list[dict[str, str]] = []
    for match in filter(None, (re.fullmatch(r"(?i)RS_(\w+) ?= ?(.*)", line) for line in lines)):
        if not described or match[1].lower() in described[-1]:
            described.append({})
        described[-1][match[1].lower()] = match[2]
    return described


def _shifter(described: dict[str, str]) -> RangeShifter:
    material, density, water = (
        read_number(described.get(key.lower(), ""), f"RS_{key}") for key in ("material", "density", "WET")
    )
    if material not in STOPPING_RATIO or not 0.1 < density < 20 or not 5 <= water < 200:
        raise InputError(
            "the range shifter is not plausible. Give RS_material as a number of MCsquare's list (1 to 82), RS_density "
            "in g/cm3 and RS_WET in mm."
        )
    return RangeShifter(described.get("id", "shifter"), int(material), density, water)


def _value(cell: str, name: str, energy: str) -> float:
    lowest, highest, unit = _LIMITS[name.rstrip("12xy") if name[-1] in "12" or name[-2] in "12" else name]
    if not lowest <= (value := read_number(cell, f"{name} at {energy} MeV", highest)) <= highest:
        raise InputError(f"{name} is {value:g} at {energy} MeV. Give {lowest:g} to {highest:g} {unit}".strip() + ".")
    return value


def _table(lines: list[str]) -> tuple[tuple[float, ...], ...]:
    wanted = [name.casefold() for name in COLUMNS]
    top = next((i for i, line in enumerate(lines) if wanted[0] in line.casefold().split()), None)
    if top is None or lines[top].casefold().split() != wanted:
        raise InputError(f"its table needs these columns, in this order: {' '.join(COLUMNS)}.")
    rows = []
    for cells in (line.split() for line in lines[top + 1 :]):
        if len(cells) != len(COLUMNS):
            raise InputError(f"the row for {cells[0]} MeV has {len(cells)} values. Give all {len(COLUMNS)}.")
        rows.append(tuple(_value(cell, name, cells[0]) for name, cell in zip(COLUMNS, cells, strict=True)))
    stated = re.fullmatch(r"(?i)(\d{1,9}) energies", lines[top - 1])
    # More rows than stated are no fault: OpenTPS's own file has them.
    if len(rows) < max(int(stated[1]) if stated else 0, 2):
        raise InputError(
            f"its table has {len(rows)} rows after '{lines[top - 1]}'. Give every energy, and at least two."
        )
    columns = np.array(rows).T
    if np.any(np.diff(columns[:2]) <= 0):
        raise InputError("its energies do not ascend. Sort the rows, and give each energy once.")
    if np.any(columns[[4, 5, 8]] == 0):
        raise InputError("its first Gaussian has a weight or a size of 0. Give the main Gaussian first.")
    return tuple(rows)
