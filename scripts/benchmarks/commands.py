"""Whole commands, in turns with the last release. It needs Linux, git, a quiet machine and about 20 minutes.

Usage: python scripts/benchmarks/commands.py DICOM [--only PART ...] [--repeats N]

DICOM holds lung1_002, headneck_200, tg119_cshape and photon_plans. Each time is the best of the repeats, of
which the first may compile kernels.
"""

import argparse
import copy
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom

ROOT, RELEASE = Path(__file__).resolve().parents[2], "639af4c"
PARTS = ("compiling", "protons", "many_goals", "vmat", "recompute")
# The protocol, and a model with its context.
PATIENTS = {
    "lung1_002": ("nsclc", "rp-quantec-2010"),
    "headneck_200": ("head-neck", "xerostomia-beetz-2012", "--set", "baseline_xerostomia=no"),
}
LIMIT_SHARE = {"lung1_002": 0.93, "headneck_200": 0.998}
ARCS = ("eclipse_vmat_cshape", "monaco_vmat", "pinnacle_vmat")


class Run(NamedTuple):
    """`first` is the time until the awaited line."""

    seconds: float
    first: float
    gigabytes: float


def many_goals() -> str:
    """A protocol with 30 derived structures and 130 goals, none of which binds."""
    derived = {}
    for mm in (2, 3, 5, 7, 10):
        derived |= {f"{organ}{mm}": f"{organ} + {mm} mm" for organ in ("SpinalCord", "Esophagus")}
        derived |= {f"Far{organ}{mm}": f"{organ} - (PTV + {mm} mm)" for organ in ("Heart", "Lungs")}
        derived |= {f"Ring{mm}": f"(PTV + {2 * mm + 5} mm) - (PTV + {mm} mm)", f"Inner{mm}": f"PTV - {mm} mm"}
    goals = [
        f"{name} {goal}"
        for name in derived
        for goal in ("Dmax <= 80 Gy", "Dmean <= 75 Gy", "D2 <= 79 Gy", "V78 <= 50 %")
    ]
    goals += [f"PTV D{percent} >= 50 Gy" for percent in range(81, 91)]
    lines = [f"{name} = {json.dumps(text)}" for name, text in derived.items()]
    return "\n".join(["prescription = 66", f"goals = {json.dumps(goals)}", "[structures]", *lines])


def subdivide(plan: pydicom.Dataset, times: int) -> None:
    """Cut each segment of its arcs into equal ones."""
    for beam in plan.BeamSequence:
        points = [beam.ControlPointSequence[0]]
        for a, b in itertools.pairwise(beam.ControlPointSequence):
            turn = (b.GantryAngle - a.GantryAngle + 180) % 360 - 180
            ends = [each.BeamLimitingDevicePositionSequence[-1].LeafJawPositions for each in (a, b)]
            leaves = np.linspace(*np.array(ends, dtype=float), times + 1).round(2)
            weights = np.linspace(a.CumulativeMetersetWeight, b.CumulativeMetersetWeight, times + 1).round(9)
            for k in range(1, times + 1):
                points.append(point := copy.deepcopy(b))
                point.GantryAngle = round((a.GantryAngle + turn * k / times) % 360, 4)
                point.ControlPointIndex, point.CumulativeMetersetWeight = len(points) - 1, weights[k]
                point.BeamLimitingDevicePositionSequence[-1].LeafJawPositions = leaves[k].tolist()
        beam.ControlPointSequence, beam.NumberOfControlPoints = points, len(points)


class Benchmark:
    def __init__(self, dicom: Path, folder: Path, repeats: int) -> None:
        self.dicom, self.folder, self.repeats = dicom.resolve(), folder, repeats
        self.sources = {"now": ROOT, "release": folder / "source"}
        self.sources["release"].mkdir()
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", self.sources["release"]], input=archive.stdout, check=True)
        for name in self.sources:
            (folder / name).mkdir()

    def run(self, name: str, *words: object, awaited: str = "Goals:", stops: bool = False) -> Run:
        variables = {"PYTHONPATH": str(self.sources[name]), "NUMBA_CACHE_DIR": str(self.folder / f"{name}-kernels")}
        # An installed package has its bytecode.
        variables |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONUNBUFFERED": "1"}
        command, started, first, lines = (
            [sys.executable, "-m", "rtocl", *map(str, words), "--force"],
            time.perf_counter(),
            0.0,
            [],
        )
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = subprocess.Popen(command, cwd=self.folder / name, env=os.environ | variables, **output)
        for line in process.stdout:
            lines.append(line)
            if line.startswith(awaited) and not first:
                first = time.perf_counter() - started
                if stops:
                    process.kill()
        _, status, usage = os.wait4(process.pid, 0)
        if status and not (stops and first):
            sys.exit(f"Failed: {command}\n{''.join(lines[-20:])}")
        return Run(time.perf_counter() - started, first, usage.ru_maxrss / 1e6)

    def both(self, *words: object, repeats: int = 0, **options: object) -> tuple[Run, Run]:
        """A word that is a dictionary has a value for each of the two."""
        runs = [
            [
                self.run(name, *(w[name] if isinstance(w, dict) else w for w in words), **options)
                for name in self.sources
            ]
            for _ in range(repeats or self.repeats)
        ]
        now, release = (Run(*map(min, zip(*own, strict=True))) for own in zip(*runs, strict=True))
        return now, release

    def row(self, work: str, now: Run, release: Run, target: float) -> None:
        times = f"{now.seconds:.1f} s | {release.seconds:.1f} s | {now.seconds / release.seconds:.2f} | {target}"
        print(f"| {work} | {times} | {now.gigabytes:.2f} GB, {now.gigabytes / release.gigabytes:.2f} |", flush=True)

    def summary(self, name: str, folder: str) -> dict:
        return json.loads((self.folder / name / folder / "summary.json").read_text())

    def compiling(self) -> None:
        """The first run, less a later one."""
        words, firsts = ("plan", self.dicom / "lung1_002", "--out", "plan"), []
        for _ in range(self.repeats):
            for name in self.sources:
                shutil.rmtree(self.folder / f"{name}-kernels", ignore_errors=True)
            firsts.append(self.both(*words, repeats=1))
        pairs = zip(map(min, zip(*firsts, strict=True)), self.both(*words), strict=True)
        self.row("Compiling", *(first._replace(seconds=first.seconds - later.seconds) for first, later in pairs), 0.6)

    def protons(self) -> None:
        for patient, (protocol, model, *context) in PATIENTS.items():
            self.row(
                f"plan, {patient}",
                *self.both("plan", self.dicom / patient, "--protocol", protocol, "--out", "plan"),
                0.6,
            )
            adapt = "adapt", "plan", "--model", model, *context, "--out", "adapted", "--max-risk"
            self.both(*adapt, 1, repeats=1)
            limits = {
                name: LIMIT_SHARE[patient] * self.summary(name, "adapted")["risks"][0]["risk"] for name in self.sources
            }
            now, release = self.both(*adapt, limits)
            self.row(f"adapt, {patient}, until the answer", now._replace(seconds=now.first), release, 0.3)
            self.row(f"adapt, {patient}, until all is written", now, release, 0.5)

    def many_goals(self) -> None:
        (file := self.folder / "many.toml").write_text(many_goals())
        words = "plan", self.dicom / "lung1_002", "--protocol", file, "--out", "many"
        self.row(
            "30 derived structures and 130 goals, until the solver",
            *self.both(*words, awaited="Optimising", stops=True),
            0.25,
        )

    def vmat(self) -> None:
        """On the release's linac. The two share an objective only on the lung."""
        for patient, (protocol, *_) in PATIENTS.items():
            words = "plan", self.dicom / patient, "--protocol", protocol, "--delivery", "vmat", "--out", "vmat"
            linac = {"now": "--machine=generic", "release": "--modality=photon"}
            now, release = self.both(*words, linac)
            ours, theirs = (self.summary(name, "vmat")["objective"] for name in self.sources)
            self.row(
                f"VMAT, {patient}" + (f"; objective {ours / theirs - 1:+.1%}" if protocol == "nsclc" else ""),
                now,
                release,
                0.33,
            )

    def recompute(self) -> None:
        """Each arc is aimed at the C-shape."""
        centre = pydicom.dcmread(self.dicom / "photon_plans" / f"{ARCS[0]}.dcm").BeamSequence[0].ControlPointSequence[0]
        for name in ARCS:
            plan = pydicom.dcmread(self.dicom / "photon_plans" / f"{name}.dcm")
            for beam in plan.BeamSequence:
                beam.ControlPointSequence[0].IsocenterPosition = centre.IsocenterPosition
                beam.pop("PrimaryFluenceModeSequence", None)  # the release has no beam without a flattening filter
                beam.BeamName = beam.BeamDescription = beam.TreatmentMachineName = "Arc"
            plan.save_as(file := self.folder / "RP.dcm")
            words = "recompute", self.dicom / "tg119_cshape", "--rtplan", file, "--accept", "frame,prescription"
            now, release = self.both(*words, "--out", "RD.dcm")
            self.row(f"recompute, {name}", now, release, 0.33)
            if name == ARCS[0]:
                subdivide(plan, 10)
                plan.save_as(file)
                tenfold = min(self.run("now", *words, "--out", "RD.dcm") for _ in range(self.repeats))
                self.row("The same with ten times the control points, beside the row above", tenfold, now, 12)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dicom", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(given.dicom, Path(scratch), given.repeats)
        print("| Work | Now | Release | Ratio | Target | Peak memory, and its ratio |\n|---|---|---|---|---|---|")
        for part in given.only:
            getattr(benchmark, part)()
