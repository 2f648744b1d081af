"""Results go to standard output; progress, warnings and errors to standard error."""

import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from rtocl._runtime import progress
from rtocl.errors import InfeasibleError, InputError

_SECONDS_BETWEEN_LINES = 2.0


def _plain(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "?", text)


def say(text: str = "") -> None:
    print(_plain(text))


def tell(text: str) -> None:
    print(_plain(text), file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        tell(f"Warning: {message}")


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1, ends_in_text: bool = False
) -> None:
    """Print a table, at its natural width so that no number is ever cut. Columns after the first few are numbers."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for number, title in enumerate(header):
        is_text = number < text_columns or (ends_in_text and number == len(header) - 1)
        grid.add_column(_plain(title), justify="left" if is_text else "right")
    for row in rows:
        grid.add_row(*map(_plain, row))
    Console(markup=False, highlight=False, emoji=False, width=10_000).print(grid, crop=False)


@contextmanager
def working() -> Iterator[None]:
    """Show progress and warnings while the block runs, and turn its errors into a message and an exit status."""
    try:
        with warnings.catch_warnings(record=True) as caught, _progress_shown():
            warnings.simplefilter("always", UserWarning)
            yield
    except (InputError, InfeasibleError) as error:
        tell(f"Error: {error}" if isinstance(error, InputError) else str(error))
        raise typer.Exit(2 if isinstance(error, InputError) else 3) from None
    except OSError as error:
        tell(
            f"Error: {error.filename or 'a file'}: {error.strerror or error}. Check the free space and the permissions."
        )
        raise typer.Exit(2) from None
    except MemoryError:
        tell("Error: the memory ran out. Use a coarser --grid, fewer beamlets or a larger computer.")
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        tell("Interrupted. Earlier results are as they were.")
        raise typer.Exit(130) from None
    warn(dict.fromkeys(str(each.message) for each in caught))


@contextmanager
def _progress_shown() -> Iterator[None]:
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        stages: list[str] = []
        last_told = time.monotonic()

        def show(description: str, fraction: float | None) -> None:
            nonlocal last_told
            # "Optimising (round 2)" continues the stage "Optimising".
            if (stage := description.partition(" (")[0]) not in stages[-1:]:
                stages.append(stage)
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(description, total=None if fraction is None else 1)
                if not console.is_terminal:
                    tell(f"{stage}...")
                    last_told = time.monotonic()
            elif not console.is_terminal and time.monotonic() - last_told > _SECONDS_BETWEEN_LINES:
                tell(f"  {description}" + ("" if fraction is None else f": {fraction:.0%}"))
                last_told = time.monotonic()
            bar.update(bar.task_ids[-1], description=_plain(description), completed=fraction)

        with progress.listening(show, cache(tell)):
            yield


def pairs(items: Iterable[str] | None, option: str, form: str) -> list[tuple[str, str]]:
    """Split each KEY=VALUE of a repeated option."""
    split = []
    for item in items or ():
        key, _, value = (part.strip() for part in item.partition("="))
        if not key or not value:
            raise InputError(f"{option} {item} is not understood. Write {option} {form}.")
        split.append((key, value))
    return split
