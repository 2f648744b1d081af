"""Finding and opening DICOM files, in folders and zip archives. An archive is read in place, and never unpacked."""

import hashlib
import os
import re
import struct
import traceback
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any

import pydicom
from pydicom import uid
from pydicom.datadict import dictionary_description, tag_for_keyword
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.tag import Tag

from rtocl._runtime import progress, size_caps
from rtocl.errors import InputError, RtoclError
from rtocl.patient import identifiers

_Opener = Callable[[], Any]  # of a binary file
_SYNTAXES = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn whatever a damaged file provokes into an error that names it. pydicom parses lazily, on first access."""
    try:
        with warnings.catch_warnings():
            # Clinics' files break the standard's rules on text all the time, harmlessly.
            warnings.filterwarnings("ignore", module="pydicom")
            yield
    except (RtoclError, MemoryError):
        raise
    except Exception as error:
        cause, remedy = _diagnosis(error)
        raise InputError(f"{path}: cannot be read ({cause}). {remedy}") from error


def _diagnosis(error: Exception) -> tuple[str, str]:
    """The cause and the remedy. A library's own text is never shown: it may quote a value, such as a name."""
    text = str(error)
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower(), "Check that the file is there, and that you may read it."
    if any(module.startswith("zipfile") for module in modules):
        if isinstance(error, NotImplementedError):
            return "the archive is packed by an unusual method", "Unpack it, and give the folder."
        return "the archive is damaged or cut short", "Copy or pack it again."
    if isinstance(error, AttributeError):
        keywords = re.findall(r"no attribute '(\w+)'", text) + re.findall(r"\) '([\w ]+)'", text)
        if keywords and tag_for_keyword(keyword := keywords[0].replace(" ", "")):
            return f"it has no {attribute_name(keyword)}", "Export it again."
    if any(module.startswith("pydicom.pixels") for module in modules):
        if isinstance(error, RuntimeError):
            return (
                "its compressed pixels cannot be decoded",
                "Export it uncompressed. 12-bit lossy JPEG is read after pip install pylibjpeg[libjpeg].",
            )
        return "its pixels are missing or cut short, or do not fit its header", "Copy or export it again."
    if isinstance(error, EOFError | OSError | struct.error):
        return "it is damaged or cut short", "Copy or export it again."
    return "a value that is needed is empty, malformed or refers to nothing", "Export it again."


def attribute_name(keyword: str) -> str:
    """As the standard has it, with its tag."""
    return f"{dictionary_description(keyword)} {Tag(keyword)}"


@dataclass(frozen=True, eq=False, repr=False)
class DicomFile:
    """A file's header, which is all but its pixels.

    Attributes:
        typed: The start of its path, as the user gave it.
        rest: What follows, which is the planning system's choice.
    """

    typed: str
    rest: str
    header: Dataset
    opener: _Opener

    @property
    def path(self) -> str:
        return self.typed + self.rest

    @cached_property
    def name(self) -> str:
        """Its path as messages show it."""
        return self.typed + self.shown(self.rest)

    @cached_property
    def identity(self) -> dict[str, str]:
        with reading(self.typed):
            return {keyword: decoded(self.header.get(keyword)) for keyword in identifiers.KEYWORDS}

    def shown(self, text: str, *, is_structure: bool = False) -> str:
        """A label or a name from this file, without the patient's identifiers."""
        return identifiers.hidden(text, self.identity, is_structure=is_structure)

    def __repr__(self) -> str:
        return self.name

    def whole(self) -> Dataset:
        return _parse(self.opener, pixels=True)

    def text(self, *keywords: str) -> str:
        """The first of these attributes that has a value."""
        with reading(self.name):
            return next((text for keyword in keywords if (text := decoded(self.header.get(keyword)))), "")


def decoded(value: object) -> str:
    """A value as text. Many systems write UTF-8 and declare Latin-1, or nothing."""
    if isinstance(value, MultiValue):  # a backslash in a text splits it
        return "\\".join(map(decoded, value))
    if isinstance(value, bytes):
        value = value.rstrip(b"\0").decode("latin-1")
    text = "" if value is None else str(value).strip()
    try:
        return text.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return text


def _parse(opener: _Opener, *, pixels: bool) -> Dataset:
    with opener() as file:
        return with_syntax(pydicom.dcmread(file, force=True, stop_before_pixels=not pixels))


def with_syntax(dataset: Dataset) -> Dataset:
    """A file without a header does not state its transfer syntax."""
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = _SYNTAXES[dataset.original_encoding]  # type: ignore[index]
    return dataset


def _open(typed: str, name: str, opener: _Opener, size: int) -> DicomFile | None:
    """None if the file is not DICOM."""
    with reading(name):
        with opener() as file:
            head = file.read(132)
        # A file without the preamble starts with an element of group 2 or 8.
        if head[128:] != b"DICM" and head[:2] not in (b"\x02\x00", b"\x08\x00", b"\x00\x08"):
            return None
        size_caps.check_limit(f"{name}: the file", size, size_caps.DICOM_FILE_BYTES, "bytes", "Leave it out.")
        return DicomFile(typed, name.removeprefix(typed), _parse(opener, pixels=False), opener)


def open_file(path: Path, modality: str) -> DicomFile:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Give the {modality} file.")
    file = _open(str(path), str(path), partial(path.open, "rb"), path.stat().st_size)
    if file is None or _modality(file) != modality:
        found = "not DICOM" if file is None else f"of modality {_modality(file) or 'unknown'}"
        raise InputError(f"{path}: this file is {found}. Give an {modality} file here.")
    return file


def _modality(file: DicomFile) -> str:
    by_class = {uid.CTImageStorage: "CT", uid.RTStructureSetStorage: "RTSTRUCT", uid.RTDoseStorage: "RTDOSE"}
    by_class |= {uid.RTPlanStorage: "RTPLAN", uid.RTIonPlanStorage: "RTPLAN"}
    # Screenshots and dose reports call themselves CT too.
    if (kind := uid.UID(file.text("SOPClassUID"))).startswith(uid.SecondaryCaptureImageStorage):
        return "screenshot"
    return by_class.get(kind) or file.text("Modality").upper()


@dataclass(eq=False)
class Found:
    """The DICOM objects at a path, once each, by modality; and what was passed over."""

    path: Path
    by_modality: dict[str, list[DicomFile]] = field(default_factory=dict)
    duplicates: int = 0
    strays: int = 0
    unreadable: list[str] = field(default_factory=list)

    def __getitem__(self, modality: str) -> list[DicomFile]:
        return self.by_modality.get(modality, [])

    def need(self, modality: str, noun: str, remedy: str) -> list[DicomFile]:
        if not self[modality]:
            held = ", ".join(f"{len(files)} {name}" for name, files in self.by_modality.items()) or "no DICOM file"
            raise InputError(" ".join([f"{self.path}: no {noun} (found {held}). {remedy}", *self.unreadable[:3]]))
        return self[modality]

    @property
    def warnings(self) -> list[str]:
        # These reach summaries, where a file's name could give the patient's away.
        count = len(self.unreadable)
        return [f"{count} file(s) could not be read, and are left out. rtocl inspect names them."] if count else []


def is_archive(path: Path) -> bool:
    """Excel's files are zip archives too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" not in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.suffix.lower() == ".zip" and path.is_file()


@contextmanager
def scan(path: Path) -> Iterator[Found]:
    """Everything at or below a folder, in an archive, or beside a DICOMDIR. The files stay readable in the block."""
    found, seen = Found(path := _root(path)), set()
    typed = "" if path == Path() else str(path)
    with ExitStack() as stack:
        entries, failures = [], []
        for each in files_at(path):
            if (each == path or each.suffix.lower() == ".zip") and is_archive(each):
                entries += _members(each, stack)
            else:
                entries.append((str(each), partial(each.open, "rb"), each.stat().st_size))
            size_caps.check_limit(
                f"{path}", len(entries), size_caps.FILES, "files or more", "Give one patient's folder."
            )
        for number, (name, opener, size) in enumerate(entries):
            progress.report("Reading DICOM", number / len(entries))
            try:
                file = _open(typed, name, opener, size)
                key = file and (modality := _modality(file)) and _identity(file, modality)
            except InputError as error:
                failures.append((name, str(error)))
                continue
            if not file or not key:
                found.strays += 1
            elif key in seen:
                found.duplicates += 1
            else:
                seen.add(key)
                found.by_modality.setdefault(modality, []).append(file)
        # A damaged file's name is checked against the patients of the others.
        patients = {tuple(file.identity.values()): file for files in found.by_modality.values() for file in files}
        for name, message in failures:
            rest = reduce(lambda text, file: file.shown(text), patients.values(), name.removeprefix(typed))
            found.unreadable.append(message.replace(name, typed + rest))
        yield found


def _identity(file: DicomFile, modality: str) -> object:
    """Anonymisers repeat UIDs, so the content decides. Repeated CT slices are found later, by their pixels."""
    if not modality.startswith("RT"):
        return file.path
    with reading(file.name), file.opener() as content:
        return hashlib.file_digest(content, "sha1").digest()


def _root(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path}: there is no such folder or archive. Give the one that holds the DICOM files.")
    return path.parent if path.name.upper() == "DICOMDIR" and path.is_file() else path


def files_at(path: Path) -> Iterator[Path]:
    """Those that `scan` looks at."""
    if not (folder := _root(path)).is_dir():
        yield folder
    visited = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(root).resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders.sort()
        yield from (path for name in sorted(names) if (path := Path(root, name)).is_file())


def _members(path: Path, stack: ExitStack) -> list[tuple[str, _Opener, int]]:
    with reading(path):
        archive = stack.enter_context(zipfile.ZipFile(path))
    members = sorted((member for member in archive.infolist() if not member.is_dir()), key=lambda each: each.filename)
    # zipfile never returns more than the size that a member declares.
    size = sum(member.file_size for member in members)
    size_caps.check_limit(
        f"{path}: unpacked, it", size, size_caps.ARCHIVE_BYTES, "bytes", "Pack one patient's planning data."
    )
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path}: the archive has a password. Unpack it, and give the folder.")
    if any(member.filename.lower().endswith(".zip") for member in members):
        raise InputError(f"{path}: it holds another archive. Unpack it, and give the folder.")
    return [(f"{path}/{member.filename}", partial(archive.open, member), member.file_size) for member in members]
