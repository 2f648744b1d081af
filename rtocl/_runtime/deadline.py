"""A time limit that every search inside a block keeps to."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from rtocl.errors import InfeasibleError, InputError

CUT_SHORT = "The time limit ended the search. This is the best verified result found by then."
_end: ContextVar[float] = ContextVar("end", default=math.inf)


def check(seconds: float | None) -> None:
    if seconds is not None and not seconds > 0:
        raise InputError(f"A time limit of {seconds:g} s is not usable. Give more than 0 seconds.")


@contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """An outer limit that ends sooner stays in force."""
    check(seconds)
    token = _end.set(min(_end.get(), time.monotonic() + (seconds or math.inf)))
    try:
        yield
    finally:
        _end.reset(token)


def share(part: float) -> AbstractContextManager[None]:
    """For one stage of a search: this part of the time that is left."""
    return within(None if (left := seconds_left()) is None else part * left)


def seconds_left() -> float | None:
    """For a solver that takes a limit of its own; None without one."""
    return None if math.isinf(_end.get()) else max(_end.get() - time.monotonic(), 0.01)


def has_passed() -> bool:
    return time.monotonic() >= _end.get()


def end_now() -> None:
    """For a search that has stopped early so as not to overrun. What follows it is then judged as out of time too."""
    _end.set(min(_end.get(), time.monotonic()))


def warnings() -> list[str]:
    """For the result of a search that has just ended."""
    return [CUT_SHORT] * has_passed()


def ran_out(before: str) -> InfeasibleError:
    """It names no goal and no lowest risk, since a search that was cut short shows nothing about those."""
    return InfeasibleError(f"The time limit ran out before {before}. Give a longer --time-limit.")
