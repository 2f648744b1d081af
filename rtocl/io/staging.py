"""Output that appears whole or not at all: it is written beside its place, and then renamed."""

import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from rtocl.errors import InputError

# What file managers leave in a folder that the user has looked at.
_CLUTTER = re.compile(r"(?i)(eh)?thumbs\.db|desktop\.ini|\.ds_store|\.directory|\._.*")
# A staged name has its writer's computer and process, so that a later run can tell whether that is still at work.
_STAGED = re.compile(r"\.(?P<target>.+)\.[0-9a-f]{8}(-(?P<host>[0-9a-f]{8})-(?P<process>\d+))?\.(?P<ending>part|old)")
_LONGEST_WRITE_SECONDS = 3600


def check_target(folder: Path, own: Sequence[str], *, force: bool) -> None:
    """Refuse a place where writing would lose something. `own` are patterns of the paths that may be replaced."""
    if blocked := [path for path in (folder, *folder.parents) if path.exists() and not path.is_dir()]:
        raise InputError(f"{blocked[0]} is a file, so {folder} cannot be a folder. Choose another --out.")
    _check_writable(folder)
    remove_leftovers(folder.resolve().parent, folder.resolve().name)
    remove_leftovers(folder)
    if not folder.exists() or all(_CLUTTER.fullmatch(path.name) for path in folder.iterdir()):
        return
    ours = {path for pattern in own for path in folder.glob(pattern)}
    if foreign := next(
        (path for path in folder.rglob("*") if path not in ours and not _CLUTTER.fullmatch(path.name)), None
    ):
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
        _check_writable(path)


def _check_writable(path: Path) -> None:
    """By trying, as permissions do not show a read-only share, a full disk or a name that is too long."""
    target = path.resolve()
    place = next(each for each in target.parents if os.path.lexists(each))
    trial = place / _staged_name(target.name)
    try:
        trial.write_bytes(b"0")
        trial.unlink()
    except OSError as error:
        with suppress(OSError):
            trial.unlink()
        raise InputError(f"{path}: cannot be written ({error.strerror}). Free space, or write elsewhere.") from error
    if target.is_dir() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: cannot be written (the folder is read-only). Write elsewhere.")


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


def remove_leftovers(folder: Path, target: str = "") -> None:
    """Remove what killed runs had staged in a folder, as it may hold a patient's identifiers.

    A result that one of them had moved aside, and not yet replaced, is put back.

    Args:
        target: The name that is about to be written there, and which therefore no other run should be writing.
    """
    with suppress(OSError):  # the folder is not there yet, or is another user's
        for path in list(folder.iterdir()):
            if (staged := _STAGED.fullmatch(path.name)) and _is_abandoned(path, staged, target):
                if staged["ending"] == "old" and not (place := folder / staged["target"]).exists():
                    path.rename(place)
                else:
                    _remove(path)


def _staged_name(target: str) -> str:
    return f".{target}.{uuid.uuid4().hex[:8]}-{_host()}-{os.getpid()}.part"


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _is_abandoned(path: Path, staged: re.Match[str], target: str) -> bool:
    if staged["host"] != _host():
        return staged["target"] == target or time.time() - path.stat().st_mtime > _LONGEST_WRITE_SECONDS
    try:
        process = psutil.Process(int(staged["process"]))
        # A process that started later has only inherited the number.
        return bool(process.status() == psutil.STATUS_ZOMBIE or process.create_time() > path.stat().st_ctime + 60)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()


@contextmanager
def _beside(path: Path) -> Iterator[tuple[Path, Path]]:
    target = path.resolve()
    staged = target.with_name(_staged_name(target.name))
    remove_leftovers(target.parent, target.name)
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


def is_plan_folder(path: Path) -> bool:
    """Whether it is meant to be one. It may be damaged."""
    return any((path / name).exists() for name in ("summary.json", "data/plan.json"))
