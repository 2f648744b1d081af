"""The command line: arguments, progress, messages and exit codes. It imports numerical libraries only to work."""

import gc
import io
import sys
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from rtocl._runtime.forks import may_fork
from rtocl._runtime.signals import end_on_signals
from rtocl._version import RESEARCH_NOTICE, __version__
from rtocl.cli import adapting, checking, cohorts, explaining, learning, linacs, measuring, planning, reading, selecting


def _without_flag_types(parameters: list[Any]) -> list[Any]:
    """A flag takes no value, so its help shows no type."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_flag_types(super().get_params(ctx))


app = typer.Typer(
    cls=_Group,
    help=f"Radiotherapy planning with a patient's predicted toxicity as a constraint. {RESEARCH_NOTICE}",
    epilog="Exit status: 0 done, 2 bad input, 3 no plan meets the request.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    planning.demo,
    reading.inspect,
    planning.protocols,
    planning.plan,
    adapting.adapt,
    adapting.sweep,
    explaining.explain,
    cohorts.cohort,
    checking.verify,
    checking.compare,
    selecting.select,
    reading.recompute,
    linacs.machines,
    linacs.commission,
    measuring.dvh,
    measuring.models,
    learning.risk,
    reading.features,
    learning.train,
    learning.recalibrate,
    learning.simulate,
    checking.setup_opentps,
):
    app.command(cls=_Command)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"rtocl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True, help="Show the version."),
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a structure's name may not fit the terminal's encoding
    end_on_signals()
    # Collecting garbage among the libraries' many objects takes a tenth of a command's time, most of it at the exit.
    gc.set_threshold(200_000)
    may_fork.set(True)
    try:
        app(prog_name="rtocl")
    finally:
        gc.freeze()
