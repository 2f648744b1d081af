"""Results in the terminal."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtocl._runtime.result import Printable
from rtocl.cli.terminal import say, table, tell, warn, working

if TYPE_CHECKING:
    from rtocl import Plan


def show(result: Printable) -> None:
    from rtocl.report.text import blocks

    show_blocks(blocks(result))


def show_blocks(blocks: Iterable[Any]) -> None:
    for block in blocks:
        if isinstance(block, str):
            say(block)
        else:
            table(block.header, block.rows, text_columns=block.text_columns, ends_in_text=block.ends_in_text)
            say()


def show_plan(plan: "Plan") -> None:
    show(plan)
    warn(plan.warnings)
    for note in (*plan.case.patient.notes, *plan.caveats):
        tell(f"Note: {note}")


def show_and_save(plan: "Plan", out: Path, *, force: bool) -> None:
    """The answer comes first. The folder is written even if the reader of the output has gone, as `head` does."""
    plan.workspace.forget_searches()  # the figures need their memory
    try:
        show_plan(plan)
        sys.stdout.flush()
    except (BrokenPipeError, SystemExit) as error:
        if getattr(error, "code", 1) == 1:  # Rich ends so on a broken pipe. A signal has another code
            plan.save(out, force=force)
        raise
    with working():
        plan.save(out, force=force)
    say_written(out)


def say_written(out: Path) -> None:
    say(f"\nWrote {out}. Open {out / 'report.html'}.")


def show_result(result: Any, out: Path | None, *, as_json: bool) -> None:
    """A result whose folder is optional."""
    if as_json:
        say(json.dumps(result.summary(), indent=2))
    else:
        show(result)
    warn(result.warnings)
    tell(f"Wrote {out}." if out else "For the figures, add --out DIR.")
