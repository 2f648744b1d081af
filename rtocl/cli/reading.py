"""The commands that look into DICOM files."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rtocl
from rtocl._runtime.quantities import read_number
from rtocl._runtime.shell import quote
from rtocl.cli.options import (
    Accept,
    Calibration,
    Dicom,
    Doses,
    DoseScale,
    Force,
    Fractions,
    Ignore,
    Json,
    Machine,
    Mlc,
    OutFile,
    Overrides,
    Series,
    Structures,
    StructureSet,
    read_structures,
)
from rtocl.cli.results import show_blocks
from rtocl.cli.terminal import pairs, say, table, warn, working
from rtocl.errors import InputError


def inspect(
    dicom: Dicom,
    structure: Structures = None,
    series: Series = None,
    structure_set: StructureSet = None,
    rtdose: Doses = None,
    ignore: Ignore = None,
    accept: Accept = None,
    override: Overrides = None,
    dose_scale: DoseScale = None,
    as_json: Json = False,
) -> None:
    """Say what a folder or zip holds, and how it would be read.

    Example: rtocl inspect patients/lung
    """
    with working():
        found = rtocl.inspect(
            dicom,
            structures=read_structures(structure),
            series=series,
            structure_set=structure_set,
            doses=rtdose or (),
            ignore=ignore or (),
            accept=accept or (),
            overrides=override or (),
            dose_scale=dose_scale,
        )
    if as_json:
        say(json.dumps(found, indent=2))
        return
    files = found["files"]
    held = ", ".join(f"{count} {modality}" for modality, count in files["modalities"].items())
    say(
        f"{held}, of {files['patients']} patient ID(s). Passed over: {files['duplicates']} duplicate(s), "
        f"{files['not_dicom']} other file(s)."
    )
    for fault in files["unreadable"]:
        say(f"Left out: {fault}")
    for key, noun in (
        ("series", "CT series"),
        ("structure_sets", "Structure set"),
        ("plans", "Plan"),
        ("doses", "Dose"),
    ):
        for number, each in enumerate(found[key], start=1):
            _show(f"{noun} {number}: {each['name']}", each)
    used = found["planning"]
    _show(
        "For rtocl plan"
        + ("" if "error" in used else f": CT series {used['series']}, structure set {used['structure_set']}"),
        used,
    )
    _show("For rtocl risk and rtocl features", found["scoring"])


def _show(title: str, found: dict[str, Any]) -> None:
    say(f"\n{title}")
    if "size" in found:
        grid = (
            " x ".join(map(str, found["size"])) + " voxels of " + " x ".join(f"{mm:.3g}" for mm in found["spacing_mm"])
        )
        rest = (
            f"up to {found['max_gy']:.2f} Gy"
            if "max_gy" in found
            else ", ".join([found["position"], *found["encodings"]])
        )
        say(f"  {grid} mm; {rest}")
    if isinstance(structures := found.get("structures"), list):
        rows = [
            (s["name"], s["type"], s["note"], "" if s["volume_cc"] is None else f"{s['volume_cc']:.1f}")
            for s in structures
        ]
        table(("Structure", "Type", "Note", "Volume (cc)"), rows, text_columns=3)
    elif structures:
        used = [(name, each["from"], f"{each['volume_cc']:.1f}") for name, each in structures.items()]
        table(("Structure", "From", "Volume (cc)"), used, text_columns=2)
    if "fractions" in found:
        say(f"  {' + '.join(map(str, found['fractions'])) or 'An unknown number of'} fraction(s)")
    if found.get("prescription_gy"):
        say(f"  {found['prescription_gy']:g} Gy prescribed")
    for beam in found.get("beams", ()):
        energies = beam["energies_mev"]
        say(
            f"  '{beam['name']}': gantry {beam['gantry_deg']:g}, couch {beam['couch_deg']:g}; {beam['spots']} spots in "
            f"{len(energies)} layers of {min(energies):g} to {max(energies):g} "
            f"MeV{(', range shifter' if beam['range_shifter'] else '')}; "
            f"{beam['meterset']:.7g} {beam['unit']}"
        )
    for note in found.get("notes", ()):
        say(f"  {note}")
    if "error" in found:
        say(f"  Refused: {found['error']}")


def recompute(
    dicom: Dicom,
    out: OutFile,
    rtplan: Annotated[str | None, Option(metavar="FILE|NUMBER", help="The plan; by default the one in DICOM.")] = None,
    structure: Structures = None,
    series: Series = None,
    structure_set: StructureSet = None,
    grid: Annotated[float | None, Option(metavar="MM", help="The dose grid; by default the plan's, or 5.")] = None,
    mlc: Mlc = None,
    machine: Machine = None,
    energy: Annotated[
        list[str] | None,
        Option(metavar="6X|6FFF|...", help="What a beam is whose fluence mode the plan does not state."),
    ] = None,
    calibration: Calibration = None,
    range_shifter: Annotated[
        list[str] | None, Option(metavar="ID=MM", help="A range shifter's water-equivalent thickness.")
    ] = None,
    ignore: Ignore = None,
    accept: Accept = None,
    override: Overrides = None,
    dose_scale: DoseScale = None,
    force: Force = False,
) -> None:
    """Compute the dose of a proton or photon plan on its CT, and write it as an RT Dose.

    Example: rtocl recompute patients/lung --rtplan plans/lung/dicom/RP.dcm --out again.dcm
    """
    with working():
        from rtocl.io.staging import check_files

        check_files([out], force=force)
        result = rtocl.recompute(
            dicom,
            rtplan,
            structures=read_structures(structure),
            series=series,
            structure_set=structure_set,
            grid_mm=grid,
            mlc=mlc,
            machine=machine,
            energy=energy,
            calibration=calibration,
            ignore=ignore or (),
            accept=accept or (),
            overrides=override or (),
            range_shifters=_thicknesses(range_shifter),
            dose_scale=dose_scale,
        )
        metrics = ("Dmean", "D98", "D2", "Dmax")
        rows = [(name, *(f"{result.metric(name, metric):.2f}" for metric in metrics)) for name in result.origins]
        compared = []
        if result.agreement:
            from rtocl.report.machines import of_agreement

            compared = list(of_agreement(result.agreement))
        result.save(out, force=force)
    show_blocks(compared)
    table(("Structure", *(f"{metric} (Gy)" for metric in metrics)), rows)
    for note in result.notes:
        say(note)
    warn(result.warnings)
    say(f"\nWrote {out}.")


def _thicknesses(settings: list[str] | None) -> dict[str, float]:
    thicknesses = {}
    for text in settings or ():
        name, _, number = text.rpartition("=")  # an ID may hold "=" itself
        thicknesses[name.strip()] = read_number(number, "The thickness in --range-shifter ID=MM", "mm", most=500)
    return thicknesses


def features(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="With a folder or zip of DICOM for each patient.")],
    out: OutFile,
    dose: Annotated[
        list[str] | None,
        Option(metavar="COL=STRUCTURE:METRIC[:UNIT]", help="A column; by default the usual lung ones."),
    ] = None,
    structure: Structures = None,
    clinical: Annotated[Path | None, Option(metavar="TABLE", help="Outcomes and context to join.")] = None,
    key: Annotated[
        str | None, Option(metavar="COL", help="Its folder names or patient IDs; by default the first.")
    ] = None,
    structure_set: StructureSet = None,
    rtdose: Doses = None,
    ignore: Ignore = None,
    accept: Accept = None,
    dose_scale: DoseScale = None,
    choices: Annotated[
        Path | None, Option(metavar="TABLE", help="Those options for single patients, as a row for each.")
    ] = None,
    fractions: Fractions = None,
    force: Force = False,
) -> None:
    """Measure treated patients' doses, and write the CSV table that rtocl train takes.

    Example: rtocl features patients/treated --clinical outcomes.xlsx --out cohort.csv
    """
    with working():
        from rtocl.cohorts.features import LUNG_FEATURES
        from rtocl.io.staging import check_files
        from rtocl.io.table_file import write_table

        for noun, source in (("clinical", clinical), ("choices", choices)):
            if source and out.resolve() == source.resolve():
                raise InputError(f"--out {out} is the {noun} table itself. Choose another file.")
        check_files([out], force=force)
        bound = dict(pairs(dose, "--dose", "mld=Lungs-GTV:Dmean")) or LUNG_FEATURES
        cohort = rtocl.features(
            folder,
            dose=bound,
            structures=read_structures(structure),
            clinical=clinical,
            key=key,
            structure_set=structure_set,
            doses=rtdose or (),
            ignore=ignore or (),
            accept=accept or (),
            dose_scale=dose_scale,
            choices=choices,
            fractions=fractions,
        )
        write_table(cohort, out)
    say(
        f"Wrote {len(cohort)} patients to {out}; {len(cohort.dropna(subset=list(bound)))} have every feature. To train:"
    )
    doses = " ".join(
        f"--dose {quote(f'{name}={text}')}" for name, text in bound.items() if "volume" not in text.lower()
    )
    say(f"  rtocl train {quote(str(out))} --outcome COLUMN {doses} --out model.json")
