"""Helpers of the public functions."""

from collections.abc import Sequence
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

AnyPath: TypeAlias = str | PathLike[str]
_T = TypeVar("_T")


def promote(kind: type[_T], value: Any) -> _T:
    """The same dataclass value, as its public subclass."""
    return kind(**{field.name: getattr(value, field.name) for field in fields(value)})


def optional_path(path: AnyPath | None) -> Path | None:
    return None if path is None else Path(path)


def name_or_path(given: AnyPath) -> str | Path:
    """Only text can be the name of something built in."""
    return given if isinstance(given, str) else Path(given)


def as_list(given: Any) -> list[Any]:
    """One, or several."""
    return list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
