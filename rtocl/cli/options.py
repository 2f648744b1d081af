"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rtocl
from rtocl.cli.terminal import pairs

PlanFolder = Annotated[Path, Argument(metavar="PLAN", help="A folder that plan or adapt wrote.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder to write.")]
Figures = Annotated[Path | None, Option(metavar="DIR", help="A folder for the figures and the numbers.")]
OutFile = Annotated[Path, Option(metavar="FILE", help="The file to write.")]
Dicom = Annotated[Path, Argument(metavar="DICOM", help="A folder or zip with one patient's files.")]
Structures = Annotated[
    list[str] | None, Option(metavar="STANDARD=NAME", help="Use this structure; repeat to unite several.")
]
Series = Annotated[str | None, Option(metavar="NUMBER", help="Which CT, as rtocl inspect lists them.")]
StructureSet = Annotated[str | None, Option(metavar="NUMBER|FILE", help="Which structure set, if there are several.")]
Doses = Annotated[list[str] | None, Option(metavar="NUMBER|FILE", help="Which dose, likewise; repeat to sum several.")]
Machine = Annotated[Path | None, Option(metavar="FILE", help="An MCsquare beam model; by default generic.")]
Calibration = Annotated[
    Path | None, Option(metavar="FILE|DIR", help="HU against density or stopping power; by default generic.")
]
Force = Annotated[bool, Option("--force", help="Replace earlier results there.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Facts = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="A fact about the patient; LOW..HIGH if uncertain.")
]
Context = Annotated[Path | None, Option(metavar="FILE", help="Such facts in TOML, JSON, CSV or Excel; --set wins.")]


def read_facts(file: Path | None, settings: list[str] | None) -> dict[str, Any]:
    return (rtocl.load_context(file) if file else {}) | dict(pairs(settings, "--set", "age=67"))


def read_structures(settings: list[str] | None) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for standard, name in pairs(settings, "--structure", "GTV=GTV-1"):
        chosen.setdefault(standard, []).append(name)
    return chosen
