"""Listing what a folder holds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rtocl._runtime.arguments import AnyPath
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import scan
from rtocl.io.dicom.inspection import describe
from rtocl.io.dicom.selection import Selection


def inspect(
    path: AnyPath,
    *,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    series: str | int | None = None,
    structure_set: str | int | None = None,
    doses: Sequence[str | int] = (),
    ignore: Sequence[str] = (),
    accept: Sequence[str] = (),
    overrides: Sequence[str] = (),
    dose_scale: float | None = None,
) -> dict[str, Any]:
    """What a folder or a zip archive holds, and how `load_patient` and `load_treatment` would read it.

    Args:
        path: A folder, a zip archive or a DICOMDIR with one patient's files.
        structures: For standard names, the structure or structures of the file to use in place of the guess, such as
            `{"GTV": ["GTV-1", "GTV-2"]}`.
        series: Where it is unclear which CT to use: its number in `inspect`, its description or its UID.
        structure_set: Where there are several: its number, file name, label or UID.
        doses: Where there are several, the one to use or those to sum: by number, file name or plan label, or "all".
        ignore: Structures to read as though they were not there.
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        overrides: The density overrides, bolus and supports to apply: each NAME, NAME=STOPPING_POWER, or "all".
        dose_scale: A factor on the dose, such as the number of fractions for the dose of one.

    Returns:
        A dictionary with "files", "series", "structure_sets", "plans", "doses", "planning" and "scoring". What would be
        refused has the reason under "error".

    Raises:
        InputError: If there is no DICOM file.

    Example:
        >>> rtocl.inspect("patients/lung")["files"]["modalities"]["RTSTRUCT"]
        1
    """
    with scan(Path(path)) as found:
        return describe(
            Export(found), Selection(structures, series, structure_set, doses, ignore, accept, overrides, dose_scale)
        )
