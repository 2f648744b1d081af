"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rtocl
from rtocl.cli.terminal import pairs

PlanFolder = Annotated[Path, Argument(metavar="PLAN", help="A folder that plan or adapt wrote.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder to write.")]
Force = Annotated[bool, Option("--force", help="Replace earlier results there.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Facts = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="A fact about the patient; LOW..HIGH if uncertain.")
]
Context = Annotated[Path | None, Option(metavar="FILE", help="Such facts in TOML or JSON; --set wins.")]


def read_facts(file: Path | None, settings: list[str] | None) -> dict[str, Any]:
    return (rtocl.load_context(file) if file else {}) | dict(pairs(settings, "--set", "age=67"))
