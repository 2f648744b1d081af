"""Helpers of the public functions."""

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
