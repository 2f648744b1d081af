"""A CT scanner's calibration: a table of HU against density or stopping power, or MCsquare's scanner folder."""

import re
from pathlib import Path

import numpy as np

from rtocl.dose.calibration import Calibration
from rtocl.dose.materials import SCHNEIDER_TISSUES, STOPPING_RATIO
from rtocl.errors import InputError, located
from rtocl.io.table_file import read_table
from rtocl.io.text import read_number, read_text

_DENSITIES, _MATERIALS = "HU_Density_Conversion.txt", "HU_Material_Conversion.txt"
_HU = re.compile(r"(?i)hu\b|hounsfield|ct\b")
_STOPPING = re.compile(r"(?i)stopping|(?<![a-z])(rsp|spr|rlsp)(?![a-z])")
_DENSITY = re.compile(r"(?i)density|g/c")


def read_calibration(path: Path) -> Calibration:
    path = path / _DENSITIES if path.is_dir() else path
    of_mcsquare = path.name == _DENSITIES
    heading, rows = _rows(path)
    with located(path):
        stopping = bool(_STOPPING.search(heading))
        if re.search("(?i)electron", heading) or stopping == bool(of_mcsquare or _DENSITY.search(heading)):
            raise InputError("its header must name the second column as 'density' (g/cm3) or as 'RSP', and no other.")
        hu, values = np.array(sorted(rows)).T.tolist()
        if len(set(hu)) < len(hu) or min(values) < 0 or max(values) > 25:
            raise InputError("it gives an HU twice, or a value that no material has. Give g/cm3, or a ratio to water.")
        if np.diff(values).min() < -0.1:
            raise InputError(f"its values fall after {hu[np.diff(values).argmin()]:g} HU. Check the rows there.")
        air, water = np.interp([-1000, 0], hu, values)
        if air > 0.1 or not 0.9 < water < 1.1 or hu[-1] < 200:
            raise InputError(
                f"it gives {air:.3g} at -1000 HU and {water:.3g} at 0 HU, and ends at {hu[-1]:g} HU. Give the whole "
                "curve from air (near 0) through water (near 1) to bone."
            )
    name = path.resolve().parent.name if of_mcsquare else path.stem
    if stopping:
        return Calibration.of_stopping_powers(name, hu, values)
    materials = path.with_name(_MATERIALS)
    tissues = _tissues(materials) if of_mcsquare and materials.exists() else SCHNEIDER_TISSUES
    return Calibration(name, tuple(hu), tuple(values), tissues)


def _tissues(path: Path) -> tuple[tuple[float, int], ...]:
    rows = sorted(_rows(path, least=1)[1])
    if unknown := [number for _, number in rows if number not in STOPPING_RATIO]:
        raise InputError(f"{path}: the material {unknown[0]:g} is not known. Use MCsquare's numbers, 1 to 82.")
    return tuple((hu, int(number)) for hu, number in rows)


def _rows(path: Path, least: int = 3) -> tuple[str, list[tuple[float, float]]]:
    """What the file calls its columns, and its pairs of numbers."""
    plain = path.suffix.lower() not in (".csv", ".tsv", ".xlsx", ".xls")
    if plain:
        lines = [line.partition("#") for line in read_text(path).splitlines()]
        first = next((i for i, (data, _, _) in enumerate(lines) if re.match(r"\s*[-+\u2212]?\d", data)), len(lines))
        heading = " ".join("".join(line) for line in lines[:first])
        cells = [re.split(r"\s*;\s*|,?\s+", data.strip()) for data, _, _ in lines[first:] if data.strip()]
    else:
        columns = read_table(path, ["HU"]).columns
        named = [name for name in columns if _HU.match(name) or _STOPPING.search(name) or _DENSITY.search(name)]
        order = sorted(named if len(named) == 2 else columns, key=lambda name: not _HU.match(name))
        heading, cells = " ".join(order), [list(map(str, row)) for row in zip(*map(columns.get, order), strict=True)]
    with located(path):
        if len(cells) < least or any(len(row) != 2 for row in cells):
            raise InputError(f"this is not a calibration. Give two columns, HU and a value, in at least {least} rows.")
        return heading, [(read_number(hu, "An HU"), read_number(value, f"The value at {hu} HU")) for hu, value in cells]
