"""The commands that make plans."""

from pathlib import Path
from typing import Annotated

from typer import Argument

import rtocl
from rtocl.cli.baselines import FromDicom, with_dicom_options
from rtocl.cli.options import Baseline, Beams, Dicom, Force, Label, Out, Robust, Solver, TimeLimit, check_out, labelled
from rtocl.cli.results import show_and_save, show_plan
from rtocl.cli.terminal import say, table, working
from rtocl.errors import InputError, did_you_mean


def demo(out: Out = Path("plans/demo"), force: Force = False) -> None:
    """Plan and adapt a synthetic patient, with no input.

    Example: rtocl demo --out plans/demo
    """
    with working():
        adapted = rtocl.demo(out, force=force)
    show_plan(adapted)
    say(f"\nWrote {out / 'patient'}, {out / 'baseline'} and {out / 'adapted'}. Open {out / 'adapted/report.html'}.")


@with_dicom_options
def plan(
    dicom: Dicom,
    out: Out,
    source: FromDicom,
    baseline: Baseline = "protocol",
    beams: Beams = None,
    robust: Robust = False,
    solver: Solver = "native",
    time_limit: TimeLimit = None,
    label: Label = None,
    force: Force = False,
) -> None:
    """Make a baseline plan that meets a protocol's hard goals.

    Example: rtocl plan patients/lung --structure GTV=GTV-1 --out plans/lung
    """
    with working():
        check_out(rtocl.Plan, out, force=force)
        result = source.plan(
            dicom,
            baseline,
            beams=beams,
            robust=robust,
            solver=solver,
            time_limit_s=time_limit,
        )
        result = labelled(result, label)
    show_and_save(result, out, force=force)


def protocols(name: Annotated[str | None, Argument(metavar="[NAME]", help="A built-in protocol.")] = None) -> None:
    """List the built-in protocols, or print one as TOML to copy and edit.

    Example: rtocl protocols head-neck
    """
    with working():
        texts = rtocl.protocols()
        if name is not None and name not in texts:
            raise InputError(f"There is no protocol '{name}'{did_you_mean(name, texts)}. Use {', '.join(texts)}.")
        rows = [(own, rtocl.load_protocol(own).description) for own in texts]
    if name:
        say(texts[name].rstrip())
    else:
        table(("Protocol", "For"), rows, text_columns=2)
