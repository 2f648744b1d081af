"""The commands that look at doses and models."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rtocl
from rtocl.cli.options import Accept, DoseScale, Fractions, Json, number
from rtocl.cli.terminal import say, table, working


def dvh(
    rtstruct: Annotated[Path, Argument(metavar="RTSTRUCT", help="An RT Structure Set file.")],
    rtdose: Annotated[Path, Argument(metavar="RTDOSE", help="An RT Dose file, or a folder of the beams' doses.")],
    metric: Annotated[
        list[str] | None, Option(metavar="NAME", help="Such as D95, D0.03cc, V20cc, gEUD(8) or Mean[cGy].")
    ] = None,
    choice: Annotated[
        list[str] | None, Option("--rtdose", metavar="NUMBER|FILE", help="Which of a folder's doses.")
    ] = None,
    accept: Accept = None,
    dose_scale: DoseScale = None,
    fractions: Fractions = None,
    eqd2: Annotated[
        float | None, Option(metavar="ALPHA_BETA", parser=number("Gy"), help="Measure EQD2, for this ratio in Gy.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure a dose in each structure of a structure set.

    Example: rtocl dvh plans/lung/dicom/RS.dcm plans/lung/dicom/RD.dcm --metric D95 --metric V20
    """
    with working():
        from rtocl.evaluation.metrics import TypedMetric

        results = rtocl.dvh(
            rtstruct,
            rtdose,
            metrics=metric,
            doses=choice or (),
            accept=accept or (),
            dose_scale=dose_scale,
            fractions=fractions,
            eqd2=eqd2,
        )
    if as_json:
        say(json.dumps(results, indent=2))
        return
    if eqd2:
        say(f"Doses are EQD2, for an alpha/beta of {eqd2:g} Gy.")
    header = [f"{name}\n{TypedMetric.read(name).unit}" for name in next(iter(results.values()))]
    table(["Structure", *header], [[name, *(f"{v:.2f}" for v in row.values())] for name, row in results.items()])


def models(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="A published model, or a model file.")] = None,
) -> None:
    """List the published risk models, or describe one.

    Example: rtocl models rp2-appelt-2014
    """
    with working():
        from rtocl.report.tables import model_entries
        from rtocl.report.text import labelled_text

        chosen = rtocl.published_models() if name is None else [rtocl.load_model(name)]
    for model in chosen:
        say(model.name + (" (SIMULATED patients; not clinical)" if model.simulated else ""))
        entries = model_entries(model)
        if name is None:
            entries = [(label, text) for label, text in entries if label in ("Outcome", "Dose", "Source")]
            entries[-1:-1] = [("Context", ", ".join(each.name for each in model.context))] if model.context else []
        for label, text in entries:
            say(labelled_text(label, text))
        say()
    if name is None:
        say("Read a model's caveats before using it: rtocl models NAME")
