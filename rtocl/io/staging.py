"""Output that appears whole or not at all: it is written beside its place, and then renamed."""

import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rtocl.errors import InputError


def check_target(folder: Path, own: Sequence[str], *, force: bool) -> None:
    """Refuse a place where writing would lose something. `own` are patterns of the paths that may be replaced."""
    if blocked := [path for path in (folder, *folder.parents) if path.exists() and not path.is_dir()]:
        raise InputError(f"{blocked[0]} is a file, so {folder} cannot be a folder. Choose another --out.")
    if not folder.exists() or not any(folder.iterdir()):
        return
    ours = {path for pattern in own for path in folder.glob(pattern)}
    if foreign := next((path for path in folder.rglob("*") if path not in ours and path.name != ".DS_Store"), None):
        raise InputError(
            f"{folder} holds {foreign.relative_to(folder)}, which rtocl will not replace. Choose another --out."
        )
    if not force:
        raise InputError(f"{folder} exists already. Choose another --out, or replace it with --force.")


def check_files(paths: Sequence[Path], *, force: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.exists() and not force:
            raise InputError(f"{path} exists already. Choose another --out, or replace it with --force.")


@contextmanager
def staged_folder(folder: Path, own: Sequence[str], *, force: bool) -> Iterator[Path]:
    check_target(folder, own, force=force)
    with _beside(folder) as (target, staged):
        staged.mkdir()
        yield staged
        check_target(folder, own, force=force)
        old = staged.with_suffix(".old")
        try:
            if target.exists():
                target.rename(old)
            staged.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
        shutil.rmtree(old, ignore_errors=True)


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    with _beside(path) as (target, staged):
        yield staged
        staged.replace(target)


def remove_leftovers(folder: Path) -> None:
    """What a process that was killed had staged in a folder. Nothing else may be writing there."""
    for ending in ("part", "old"):
        for path in folder.glob(f".*.{'[0-9a-f]' * 8}.{ending}"):
            _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


@contextmanager
def _beside(path: Path) -> Iterator[tuple[Path, Path]]:
    target = path.resolve()
    staged = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield target, staged
    except OSError as error:
        cause: BaseException = error
        while cause.__cause__:  # pydicom wraps it in a traceback
            cause = cause.__cause__
        reason = getattr(cause, "strerror", None) or cause
        raise InputError(f"{path}: cannot be written ({reason}). Free space, or write elsewhere.") from error
    finally:
        _remove(staged)
