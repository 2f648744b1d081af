"""Reading a patient to plan."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from rtocl._runtime.arguments import AnyPath
from rtocl._runtime.flags import flags
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import scan
from rtocl.io.dicom.load import read_patient
from rtocl.io.dicom.selection import Selection
from rtocl.patient.patient import Patient


def read_options(export: Export, chosen: Selection) -> tuple[str, ...]:
    """The words of a command line. Files go by number, since a name or a UID may identify the patient."""
    series, structure_set = chosen.series, chosen.structure_set
    if series is not None or structure_set is not None:
        series, structure_set = export.numbers(series, structure_set)
    given = {name: getattr(chosen, name) for name in ("structures", "ignore", "overrides")}
    return tuple(flags(**given, series=series, structure_set=structure_set, accept=sorted(chosen.accepted)))


def load_patient(
    path: AnyPath,
    *,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    series: str | int | None = None,
    structure_set: str | int | None = None,
    ignore: Sequence[str] = (),
    accept: Sequence[str] = (),
    overrides: Sequence[str] = (),
) -> Patient:
    """Read a CT series and its structure set from a folder or a zip archive.

    Args:
        path: A folder, a zip archive or a DICOMDIR with one patient's files.
        structures: For standard names, the structure or structures of the file to use in place of the guess, such as
            `{"GTV": ["GTV-1", "GTV-2"]}`.
        series: Where it is unclear which CT to use: its number in `inspect`, its description or its UID.
        structure_set: Where there are several: its number, file name, label or UID.
        ignore: Structures to read as though they were not there.
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        overrides: The density overrides, bolus and supports to apply: each NAME, NAME=STOPPING_POWER, or "all".

    Returns:
        The `Patient`, with its structures under standard names.

    Raises:
        InputError: If the files cannot be read, or a check fails. The message names the option that settles it.

    Example:
        >>> rtocl.load_patient("patients/lung").origins["GTV"]
        "'GTV-1'"
    """
    started = time.perf_counter()
    chosen = Selection(structures, series, structure_set, (), ignore, accept, overrides)
    with scan(Path(path)) as found:
        export = Export(found)
        patient = read_patient(export, chosen)
        options = read_options(export, chosen)
    return replace(patient, read_seconds=time.perf_counter() - started, read_options=options)
