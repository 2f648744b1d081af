"""A cohort's manifest: a row for each patient, with a DICOM path and context."""

import re
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from rtocl.errors import InputError
from rtocl.io.table_file import read_table
from rtocl.patient.names import name_key
from rtocl.risk.table import Cell, Table, as_text

# Each column that is not context, with the headers that it may have.
_HEADERS = {
    "dicom": ("dicom", "dicom_path", "dicom_folder", "path", "folder"),
    "patient": ("patient", "patient_id", "id"),
    **{name: (name,) for name in ("model", "max_risk", "protocol", "structures", "series", "structure_set")},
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

    @property
    def structures(self) -> dict[str, list[str]]:
        chosen: dict[str, list[str]] = {}
        for item in filter(str.strip, self.settings.get("structures", "").split(";")):
            standard, _, name = (part.strip() for part in item.partition("="))
            if not (standard and name):
                raise InputError(f"structures = '{item}' is not understood. Write it like GTV=GTV-1; Heart=Cor.")
            chosen.setdefault(standard, []).append(name)
        return chosen


def read_manifest(manifest: Any) -> list[Entry]:
    """From a file, whose paths start at its own folder, or from a DataFrame."""
    headers = [header for each in _HEADERS.values() for header in each]
    if isinstance(manifest, str | PathLike):
        table, base = read_table(Path(manifest), headers, text=headers), Path(manifest).absolute().parent
    else:
        table, base = Table.of(manifest), Path.cwd()
    own = {name_key(name): name for name in table.columns}
    found = {key: [own[h] for h in map(name_key, each) if h in own] for key, each in _HEADERS.items()}
    if not found["dicom"]:
        table.find("dicom")
    columns = {key: names[0] for key, names in found.items() if names}
    entries: dict[str, Entry] = {}
    for index, row in enumerate(table.rows):
        cells = {name: values[index] for name, values in table.columns.items()}
        settings = {key: text for key, name in columns.items() if (text := as_text(cells.pop(name)))}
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
