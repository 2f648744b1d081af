"""A CT scanner's calibration: a table of HU against density or stopping power, or MCsquare's scanner folder."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtocl._runtime.quantities import NUMBER, plain
from rtocl.dose.calibration import Calibration
from rtocl.dose.materials import SCHNEIDER_TISSUES, STOPPING_RATIO
from rtocl.errors import InputError, located
from rtocl.io.table_file import read_table
from rtocl.io.text import read_number, read_text

_DENSITIES, _MATERIALS = "HU_Density_Conversion.txt", "HU_Material_Conversion.txt"
_HU = re.compile(r"(?i)hu\b|hounsfield|ct\b")
_STOPPING = re.compile(r"(?i)stopping|(?<![a-z])(rsp|spr|rlsp)(?![a-z])")
_DENSITY = re.compile(r"(?i)density|g/c")
_NUMERIC = re.compile(rf"[-+]?{NUMBER}")
_DELIMITERS = ("", ";", "\t", "|", ",", " ")
# Extended scales for metal end below this.
_HIGHEST_HU = 70_000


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
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls"):
        columns = read_table(path, ["HU"]).columns
        rows = [["" if cell is None else str(cell) for cell in row] for row in zip(*columns.values(), strict=True)]
        heading, cells = _chosen(list(columns), rows)
    else:
        heading, cells = _text_cells(read_text(path).splitlines())
    with located(path):
        if len(cells) < least or any(len(row) != 2 for row in cells):
            raise InputError(
                f"this is not a calibration. Give a column HU and one named density or RSP, in at least {least} rows."
            )
        # Where HU have decimal commas throughout, as in -1000,000, no comma stands between thousands.
        most = 0 if any(re.search(r"(\d{4}|\b0),", hu) for hu, _ in cells) else _HIGHEST_HU
        return heading, [
            (read_number(hu, "An HU", most), read_number(value, f"The value at {hu} HU")) for hu, value in cells
        ]


def _chosen(header: Sequence[str], rows: Sequence[Sequence[str]]) -> tuple[str, list[list[str]]]:
    """The column of HU, then that of the values."""
    named = [i for i, name in enumerate(header) if _HU.match(name) or _STOPPING.search(name) or _DENSITY.search(name)]
    if len(named) > 2:
        named = [i for i in named if "electron" not in header[i].lower()]
    order = sorted(named if len(named) == 2 else range(len(header)), key=lambda i: not _HU.match(header[i]))
    return " ".join(header[i] for i in order), [[row[i] for i in order] for row in rows]


def _text_cells(lines: Sequence[str]) -> tuple[str, list[list[str]]]:
    """By the first delimiter that gives rows of one width. A header may be a comment, as it is in MCsquare's files."""
    for delimiter in _DELIMITERS:
        split = [_split(line.partition("#")[0], delimiter) for line in lines]
        first = next((i for i in range(len(split)) if _begins_data(split[i : i + 10])), len(split))
        above = [line for line in lines[:first] if line.strip("# \t=-")]
        header = _split(above[-1].lstrip("# \t"), delimiter) if above else []
        if delimiter == " ":  # a unit in brackets is no column
            header = [name for name in header if not re.fullmatch(r"\(.*\)|\[.*\]", name)]
        rows = [cells for cells in split[first:] if cells and cells != header]
        if (widths := set(map(len, rows))) == {2}:
            is_reversed = len(header) == 2 and _HU.match(header[1]) and not _HU.match(header[0])
            return " ".join(above), [row[::-1] if is_reversed else row for row in rows]
        if delimiter and len(header) > 2 and widths == {len(header)}:
            return _chosen(header, rows)
    return "", []


def _begins_data(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first of these rows is data. A title may hold numbers too, but a header follows it."""
    if not rows[0] or _NUMERIC.match(rows[0][0].lstrip("(")):
        return bool(rows[0])
    counts = [sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) for cells in rows if cells]
    return min(counts[:2]) > 1


def _split(line: str, delimiter: str) -> list[str]:
    """Without a delimiter, semicolons and spaces both part the cells. Empty cells are left out."""
    try:
        cells = (
            next(
                csv.reader(
                    [line.strip() if delimiter != " " else plain(line)], delimiter=delimiter, skipinitialspace=True
                ),
                [],
            )
            if delimiter
            else re.split(r" ?; ?|,? ", " ".join(line.split()))
        )
    except csv.Error:
        return [line]
    return [text for cell in cells if (text := plain(cell).strip("\"'"))]
