"""Tables with a row for each patient: a cohort's manifest, and the choices that `features` takes."""

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from rtocl._runtime.flags import flag
from rtocl.errors import InputError
from rtocl.io.dicom.selection import Selection
from rtocl.io.table_file import read_table
from rtocl.io.text import read_number
from rtocl.patient.names import name_key
from rtocl.risk.cells import Cell, as_text, fault
from rtocl.risk.coded_columns import as_context
from rtocl.risk.table import Table

# The columns that stand for the option of the same name.
_CHOICES = ("series", "structure_set", "rtdose", "dose_scale", "ignore", "accept", "override")
_NUMBERS = ("max_risk", "prescription", "fractions", "dose_scale")
# Each column that is not context, with the headers that it may have.
_HEADERS = {
    "dicom": ("dicom", "dicom_path", "dicom_folder", "path", "folder"),
    "patient": ("patient", "patient_id", "id"),
    **{name: (name,) for name in ("model", "max_risk", "baseline", "protocol", "prescription", "fractions", *_CHOICES)},
    "structures": ("structures", "structure"),
}


@dataclass(frozen=True)
class Entry:
    """One patient.

    Attributes:
        where: The file and the row, for messages.
        name: The patient's label, made fit for a folder.
        settings: The cells that are not context, as text. Empty ones are left out.
        base: The folder that its paths start from.
    """

    where: str
    name: str
    settings: dict[str, str]
    context: dict[str, Cell]
    base: Path

    def path(self, column: str) -> Path:
        text = self.settings[column]
        typed, from_windows = (self.base / Path(each).expanduser() for each in (text, text.replace("\\", "/")))
        return typed if typed.exists() else from_windows

    def file_or_name(self, column: str) -> Path | str:
        return path if (path := self.path(column)).is_file() else self.settings[column]

    def several(self, column: str) -> list[str]:
        """The entries of a cell, which has a semicolon between them."""
        return [item.strip() for item in self.settings.get(column, "").split(";") if item.strip()]

    def reading(self, shared: Selection) -> Selection:
        """How the patient's files are read. The row's own cells come before what all patients share."""
        scale = self.settings.get("dose_scale")
        doses = [
            each
            for item in self.several("rtdose")
            for each in (re.findall(r"\d+", item) if re.fullmatch(r"[\d\s,+]+", item) else [item])
        ]
        return Selection(
            {**(shared.structures or {}), **self.structures},
            self.settings.get("series", shared.series),
            self.settings.get("structure_set", shared.structure_set),
            doses or shared.doses,
            [*shared.ignore, *self.several("ignore")],
            [*sorted(shared.accepted), *self.several("accept")],
            self.several("override") or shared.overrides,
            read_number(scale, "dose_scale") if scale else shared.dose_scale,
            round(read_number(self.settings["fractions"], "fractions"))
            if "fractions" in self.settings
            else shared.fractions,
        )

    @property
    def structures(self) -> dict[str, list[str]]:
        chosen: dict[str, list[str]] = {}
        for item in self.several("structures"):
            standard, _, name = (part.strip() for part in item.partition("="))
            if not (standard and name):
                raise InputError(f"structures = '{item}' is not understood. Write it like GTV=GTV-1; Heart=Cor.")
            chosen.setdefault(standard, []).append(name)
        return chosen


def read_manifest(manifest: Any, key: str = "dicom") -> list[Entry]:
    """From a file, whose paths start at its own folder, or from a DataFrame. `key` is the column that it must have."""
    headers = [header for each in _HEADERS.values() for header in each]
    if isinstance(manifest, str | PathLike):
        table, base = read_table(Path(manifest), headers, text=headers), Path(manifest).absolute().parent
    else:
        table, base = Table.of(manifest), Path.cwd()
    own = {name_key(name): name for name in table.columns}
    found = {column: [own[h] for h in map(name_key, each) if h in own] for column, each in _HEADERS.items()}
    if not (found[key] or found["dicom"]):
        table.find(key)
    columns = {column: names[0] for column, names in found.items() if names}
    entries: dict[str, Entry] = {}
    read = {name: as_context(name, values) for name, values in table.columns.items()}
    for index, row in enumerate(table.rows):
        cells = {name: values[index] for name, values in read.items()}
        for column, name in columns.items():
            if problem := fault(cells[name], takes_dates=column not in _NUMBERS):
                raise InputError(f"{table.source}, row {row}: {name} is {problem}")
        settings = {column: text for column, name in columns.items() if (text := as_text(cells.pop(name)))}
        entry = Entry(f"{table.source}, row {row}", _name(settings) or f"row-{row}", settings, cells, base)
        if (twin := entries.setdefault(entry.name.casefold(), entry)) is not entry:
            raise InputError(
                f"{entry.where}: the name '{entry.name}' is that of {twin.where.rpartition(', ')[2]} too. Give each "
                "row its own, in a column 'patient'."
            )
    if not entries:
        raise InputError(f"{table.source} has no patient. Give a row for each.")
    return list(entries.values())


def _name(settings: dict[str, str]) -> str:
    last = re.split(r"[/\\]", settings.get("dicom", "").rstrip("/\\"))[-1]
    return re.sub(r"[^\w.-]+", "_", settings.get("patient") or re.sub(r"(?i)\.zip$", "", last)).strip(".")[:60]


def with_column_advice(message: str, table: str) -> str:
    """A message about one patient, with the column that stands for the option which it offers."""
    columns = {flag(name): name for name in ("structures", *_CHOICES)}
    offered = list(dict.fromkeys(columns[option] for option in re.findall(r"--[\w-]+", message) if option in columns))
    if not offered:
        return message
    return f"{message}\nFor this patient alone, put the value in the column {' or '.join(offered)} of {table}."
