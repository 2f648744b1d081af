"""How long work reports on itself, without knowing who listens."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")
Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(stage: str, fraction: float | None = None) -> None:
    """Say what is being done and, if known, how much of it is finished."""
    if listener := _listener.get():
        listener(stage, fraction)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send all reports made inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def each(function: Callable[[_T], _R], items: Sequence[_T], stage: str) -> list[_R]:
    """Apply a function to the items as a single stage, which hides the stages within."""
    results = []
    for number, item in enumerate(items):
        report(stage, number / len(items))
        with listening(lambda *_: None):
            results.append(function(item))
    return results
