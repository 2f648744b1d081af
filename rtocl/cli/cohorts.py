"""The command that plans a whole cohort."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import rtocl
from rtocl.cli.baselines import ForAnyPatient, with_dicom_options
from rtocl.cli.options import (
    Baseline,
    Beams,
    Context,
    Facts,
    MaxRisks,
    Models,
    NoHarm,
    Out,
    Robust,
    Solver,
    TimeLimit,
    paired,
    read_facts,
)
from rtocl.cli.results import show
from rtocl.cli.terminal import say, tell, warn, working


@with_dicom_options
def cohort(
    manifest: Annotated[Path, Argument(metavar="MANIFEST", help="A table with the column dicom, and the context.")],
    out: Out,
    source: ForAnyPatient,
    model: Models = None,
    max_risk: MaxRisks = None,
    no_harm: NoHarm = False,
    set_: Facts = None,
    context: Context = None,
    baseline: Baseline = "protocol",
    beams: Beams = None,
    solver: Solver = "native",
    robust: Robust = False,
    time_limit: TimeLimit = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Patients at a time; by default what the cores and memory allow.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS|FILE", help="Run on this Dask cluster.")] = None,
    force: Annotated[bool, Option("--force", help="Plan the finished patients again too.")] = False,
) -> None:
    """Plan and adapt every patient of a table. A rerun skips those that are finished.

    Example: rtocl cohort patients/manifest.example.csv --model rp2-niezink-2023 --out plans/cohort
    """
    with working():
        alone = model and len(model) == 1 and not max_risk  # its limit is then in the table
        result = rtocl.cohort(
            manifest,
            out,
            rtocl.load_model(model[0])
            if model and alone
            else [rtocl.RiskLimit(*pair) for pair in paired(model, max_risk, "--model", "--max-risk")],
            context=read_facts(context, set_),
            **source.keywords(),
            robust=robust,
            baseline=baseline,
            beams=beams,
            solver=solver,
            time_limit_s=time_limit,
            workers=workers,
            scheduler=scheduler,
            force=force,
            no_harm=no_harm,
        )
    show(result)
    warn([*result.warnings, *(f"{each.patient}: {text}" for each in result.patients for text in each.warnings)])
    for each in (each for each in result.patients if each.message):
        tell(f"{('Error: ' if each.status == 'failed' else '')}{each.patient}: {each.message}")
    say(f"Wrote {out / 'cohort.csv'}, {out / 'cohort.png'} and the plans in {out / 'patients'}.")
    if any(each.status == "failed" for each in result.patients):
        raise typer.Exit(2)
