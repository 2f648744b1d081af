"""The public functions that read a dose which was planned elsewhere. They import nothing of planning."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from warnings import warn

from rtocl._runtime.arguments import AnyPath
from rtocl._runtime.threads import in_threads
from rtocl.evaluation.fractionation import Correction
from rtocl.evaluation.metrics import STANDARD_METRICS, Feature, TypedMetric
from rtocl.evaluation.treatment import Treatment
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import scan
from rtocl.io.dicom.selection import Selection
from rtocl.io.dicom.treatments import read_dose_and_structures, read_treatment


def dvh(
    rtstruct: AnyPath,
    rtdose: AnyPath,
    *,
    metrics: Sequence[str] | None = None,
    doses: Sequence[str | int] = (),
    accept: Sequence[str] = (),
    dose_scale: float | None = None,
    fractions: int | None = None,
    eqd2: float | None = None,
) -> dict[str, dict[str, float]]:
    """Metrics of a dose for each structure of an RT Structure Set, under the file's own names.

    Warns of structures that the dose grid does not cover.

    Args:
        rtstruct: An RT Structure Set file.
        rtdose: An RT Dose file, or a folder or archive with one dose or the doses of a plan's beams.
        metrics: Such as "D95", "V20", "D0.03cc" or "Mean[cGy]". By default the usual twelve.
        doses: Where there are several, the one to use or those to sum: by number, file name or plan label, or "all".
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        dose_scale: A factor on the dose, such as the number of fractions for the dose of one.
        fractions: The course's number of fractions, for corrected dose, in place of what the files give.
        eqd2: An alpha/beta ratio in Gy. Every metric without a correction of its own is then of EQD2.

    Returns:
        For each structure, the value of each metric, in Gy, % or cc, or in the unit that its square brackets name.

    Raises:
        InputError: If the files cannot be read, or a check fails. The message names the option that settles it.

    Example:
        >>> table = rtocl.dvh("plans/lung/dicom/RS.dcm", "plans/lung/dicom/RD.dcm", metrics=["Dmean"])
        >>> round(table["GTV"]["Dmean"])
        66
    """
    shared = None if eqd2 is None else Correction.parse(f"EQD2({eqd2:g})")
    asked = [TypedMetric.parse(text, shared) for text in metrics] if metrics else map(TypedMetric, STANDARD_METRICS)
    wanted = {str(each): replace(each, metric=each.metric.of(each.metric.correction or shared)) for each in asked}
    whole = read_dose_and_structures(
        Path(rtstruct), Path(rtdose), Selection(doses=doses, accept=accept, dose_scale=dose_scale, fractions=fractions)
    )
    warnings = [*whole.warnings, *whole.assumptions([each.metric for each in wanted.values()])]

    def measure(name: str) -> tuple[dict[str, float], list[str]]:
        # One structure at a time, because a set may have hundreds and each one's samples take megabytes.
        one = replace(whole)
        row = {
            key: each.scale * one.evaluator.measure(Feature(name, each.metric), one.dose)
            for key, each in wanted.items()
        }
        return row, one.uncovered([name])

    rows = in_threads([partial(measure, name) for name in whole.structures], "Measuring structures")
    for warning in (*warnings, *(warning for _, own in rows for warning in own)):
        warn(warning, stacklevel=2)
    return {name: row for name, (row, _) in zip(whole.structures, rows, strict=True)}


def load_treatment(
    path: AnyPath,
    *,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    structure_set: str | int | None = None,
    doses: Sequence[str | int] = (),
    ignore: Sequence[str] = (),
    accept: Sequence[str] = (),
    dose_scale: float | None = None,
    fractions: int | None = None,
    series: str | int | None = None,
    overrides: Sequence[str] = (),
) -> Treatment:
    """Read an existing dose and its structures from a folder or a zip archive. Only adapting it needs the CT.

    Args:
        path: A folder, a zip archive or a DICOMDIR with one patient's files.
        structures: For standard names, the structure or structures of the file to use in place of the guess, such as
            `{"GTV": ["GTV-1", "GTV-2"]}`.
        structure_set: Where there are several: its number, file name, label or UID.
        doses: Where there are several, the one to use or those to sum: by number, file name or plan label. "all" sums
            every dose that no other holds.
        ignore: Structures to read as though they were not there.
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        dose_scale: A factor on the dose, such as the number of fractions for the dose of one.
        fractions: The course's number of fractions, for corrected dose, in place of what the files give.
        series: Only to adapt it: which CT to use, as for `load_patient`.
        overrides: Likewise, the density overrides to apply.

    Returns:
        The `Treatment`: the dose of the whole course, in Gy.

    Raises:
        InputError: If the files cannot be read, or a check fails. The message names the option that settles it.

    Example:
        >>> rtocl.load_treatment("patients/treated/017").fractions
        33
    """
    with scan(Path(path)) as found:
        return read_treatment(
            Export(found),
            Selection(structures, series, structure_set, doses, ignore, accept, overrides, dose_scale, fractions),
        )
