"""Finding and opening DICOM files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import ImplicitVRLittleEndian

from rtocl import _progress
from rtocl.errors import InputError, RtoclError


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
        raise InputError(f"{path}: cannot be read ({error}). Export it again.") from error


def _open(path: Path) -> Dataset | None:
    """The dataset in a file, with large values left on disk, or None if the file is not DICOM."""
    with path.open("rb") as file:
        head = file.read(132)
    # A file without the preamble starts with an element of group 2 or 8.
    if head[128:] != b"DICM" and head[:2] not in (b"\x02\x00", b"\x08\x00"):
        return None
    dataset = pydicom.dcmread(path, force=True, defer_size="100 kB")
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    return dataset


def open_file(path: Path, modality: str) -> Dataset:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Give the {modality} file.")
    with reading(path):
        dataset = _open(path)
        found = "not DICOM" if dataset is None else f"of modality {dataset.get('Modality')}"
        if dataset is None or dataset.get("Modality") != modality:
            raise InputError(f"{path}: this file is {found}. Give an {modality} file here.")
    return dataset


def scan(folder: Path) -> dict[str, list[Dataset]]:
    """Every DICOM object at or below a folder, once each, by modality."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give the folder that holds the CT and its structure set.")
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    found: dict[str, dict[str, Dataset]] = {}
    for number, path in enumerate(paths):
        _progress.report("Reading DICOM", number / len(paths))
        with reading(path):
            dataset = _open(path)
            if dataset is not None and "Modality" in dataset:
                key = f"{dataset.get('SOPInstanceUID', path)} {dataset.get('ImagePositionPatient')}"
                found.setdefault(str(dataset.Modality), {}).setdefault(key, dataset)
    return {modality: list(datasets.values()) for modality, datasets in found.items()}
