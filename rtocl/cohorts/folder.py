"""Cohort folders: the results table, and for each patient the plans and a record of their inputs."""

import hashlib
import json
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rtocl.cohorts.results import Cohort, LimitResult, PatientResult
from rtocl.errors import InputError
from rtocl.io import plan_folder
from rtocl.io.dicom.files import files_at
from rtocl.io.staging import check_target, staged_file
from rtocl.io.summary import FORMAT, heading
from rtocl.io.text import read_json, write_json, write_rows

SUMMARY, TABLE, FIGURE = "cohort.json", "cohort.csv", "cohort.png"
_RECORD = "result.json"


def open_cohort(folder: Path) -> None:
    """Make the folder, or accept that of an earlier run."""
    if not (folder / SUMMARY).is_file():
        check_target(folder, (), force=False)
        with staged_file(folder / SUMMARY) as staged:
            write_json(staged, heading())


def write_cohort(cohort: Cohort, folder: Path) -> None:
    with staged_file(folder / SUMMARY) as summary, staged_file(folder / TABLE) as table:
        write_rows(table, cohort.rows())
        write_json(summary, cohort.summary())


def fingerprint(*inputs: Any) -> str:
    return hashlib.sha256(json.dumps(inputs, sort_keys=True, default=str).encode()).hexdigest()


def dicom_fingerprint(path: Path) -> str:
    """Of the contents, as copying a folder changes its times; and of the names, which a choice may refer to."""
    digests = []
    for each in files_at(path):
        with each.open("rb") as file:
            digests.append((each.name, hashlib.file_digest(file, "sha256").hexdigest()))
    return fingerprint(digests)


@dataclass(frozen=True)
class Record:
    """A finished patient, with the fingerprints of what the baseline, and what the whole result, was made from."""

    baseline_inputs: str
    inputs: str
    result: PatientResult


@dataclass(frozen=True)
class PatientFolder:
    cohort: Path
    name: str

    @property
    def path(self) -> Path:
        return self.cohort / "patients" / self.name

    def plan(self, kind: str) -> Path:
        """`kind` is "baseline" or "adapted"."""
        return self.path / kind

    def has(self, kind: str) -> bool:
        return all((self.plan(kind) / name).is_file() for name in plan_folder.ESSENTIALS)

    def record(self) -> Record | None:
        """None if there is none that can be read. The patient is then planned again."""
        try:
            stored = read_json(self.path / _RECORD)
            result = stored["result"]
            result |= {"risks": tuple(LimitResult(**r) for r in result["risks"])}
            result |= {key: tuple(result.get(key, ())) for key in ("warnings", "worse")}
            return Record(stored["baseline_inputs"], stored["inputs"], PatientResult(**result))
        except (InputError, LookupError, TypeError):
            return None

    def withdraw(self, *kinds: str) -> None:
        """Remove the record, and these plans, which are of other inputs."""
        for kind in ("baseline", "adapted"):
            check_target(self.plan(kind), plan_folder.CONTENTS, force=True)
        (self.path / _RECORD).unlink(missing_ok=True)
        for kind in kinds:
            if self.plan(kind).exists():
                shutil.rmtree(self.plan(kind))

    def finish(self, record: Record) -> None:
        with staged_file(self.path / _RECORD) as staged:
            write_json(staged, {"format": FORMAT, **asdict(record)})
