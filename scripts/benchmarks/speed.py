"""rtocl beside its peers, on two threads. It needs Linux and about half an hour.

Usage: python scripts/benchmarks/speed.py LUNG HEAD_NECK [--peers PYTHON] [--only PART ...]

LUNG and HEAD_NECK are DICOM folders. Without --peers, pip installs the peers into .venv-peers.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

SCRIPTS = Path(__file__).resolve().parent
PARTS = ("general_solvers", "pyradplan", "pydosert", "kernels", "hard_cases", "two_searches", "scaling")


def peers_python() -> Path:
    if not (python := SCRIPTS.parents[1] / ".venv-peers" / "bin" / "python").exists():
        venv.create(python.parents[1], with_pip=True)
    subprocess.run(
        [python, "-m", "pip", "install", "--quiet", "-r", SCRIPTS / "peers" / "requirements.txt"], check=True
    )
    return python


def measured(*command: object, threads: int = 2, **variables: str) -> dict[str, Any]:
    """What a command prints as JSON, with its wall time and peak memory."""
    limits = dict.fromkeys(
        ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"),
        str(threads),
    )
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=out, stderr=errors, env=os.environ | limits | variables, cwd=SCRIPTS
        )
        _, status, usage = os.wait4(process.pid, 0)
        figures = {"wall": time.perf_counter() - started, "gigabytes": usage.ru_maxrss / 1e6}
        out.seek(0), errors.seek(0)
        if status:
            sys.exit(f"Failed: {command}\n{errors.read()[-2000:]}")
        return figures | (json.loads(text) if (text := out.read()).startswith("{") else {})


def row(work: str, figures: str, ratio: str, target: str) -> None:
    print(f"| {work} | {figures} | {ratio} | {target} |", flush=True)


class Benchmark:
    def __init__(self, dicom: Path, head_neck: Path, peers: Path | None, folder: Path) -> None:
        self.dicom, self.head_neck, self.peers, self.folder = dicom.resolve(), head_neck.resolve(), peers, folder

    @cached_property
    def peer(self) -> dict[str, Any]:
        python, found = (self.peers or peers_python()).absolute(), {}
        self.job("case")
        for modality in ("proton", "photon"):
            out = self.folder / f"{modality}.npz"
            measured(python, SCRIPTS / "peers" / "pyradplan_plan.py", self.folder / "case.npz", modality, out)
            found[modality] = np.load(out)
        return found

    def job(self, name: str, *arguments: object, threads: int = 2, dicom: Path | None = None) -> dict[str, Any]:
        script = SCRIPTS / "jobs.py"
        return measured(sys.executable, script, name, dicom or self.dicom, self.folder, *arguments, threads=threads)

    def kernels(self) -> None:
        # In turns, and the best of each, since a shared computer's speed drifts.
        runs = [self.job("kernels", threads=threads) for threads in (2, 1, 2, 1)]
        two, one = (
            {key: (max if key == "bandwidth" else min)(a[key], b[key]) for key in a} for a, b in (runs[::2], runs[1::2])
        )
        for name in ("proton", "photon", "gradient", "gram", "cholesky", "solve"):
            row(
                f"Two threads, {name}",
                f"{1000 * two[name]:.1f} ms; on one {1000 * one[name]:.1f} ms",
                f"{one[name] / two[name]:.2f}",
                "1.4" if name == "solve" else "",
            )
        row("Objective on one thread and on two", f"{one['objective']:.7f}; {two['objective']:.7f}", "", "")
        rate = two["gradient_bytes"] / two["gradient"]
        row(
            "Gradient over memory bandwidth",
            f"{rate / 1e9:.1f} of {two['bandwidth'] / 1e9:.1f} GB/s",
            f"{rate / two['bandwidth']:.2f}",
            "",
        )

    def general_solvers(self) -> None:
        for name in ("maragno2024", "binding goals", "head and neck"):
            found = self.job("general_solvers", name, dicom=self.head_neck if name == "head and neck" else None)
            for peer, target in (("Clarabel", "20"), ("PIQP", "")):
                ours, theirs = (f"{found[each][1]:.4f} in {found[each][0]:.2f} s" for each in ("ours", peer))
                work = f"{name}: {found['beamlets']} beamlets, {found['binding']} goals bind"
                row(work, f"{ours}; {peer} {theirs}", f"{found[peer][0] / found['ours'][0]:.1f}", target)

    def pyradplan(self) -> None:
        two = self.job("kernels")
        for modality, peer in self.peer.items():
            entries, theirs = two[f"{modality}_entries"] / 1e6, peer["entries"] / 1e6
            figures = (
                f"{entries:.1f} M in {two[modality]:.2f} s; pyRadPlan {theirs:.1f} M in {peer['matrix_seconds']:.1f} s"
            )
            row(
                f"Non-zeros a second, {modality}s",
                figures,
                f"{entries / two[modality] / theirs * peer['matrix_seconds']:.1f}",
                "10",
            )
        peer = self.peer["proton"]
        seconds, objective = self.job("like_the_peer")["ours"]
        for solver in ("scipy", "ipopt"):
            near = (history := peer[solver])[history[:, 1] <= 1.001 * objective]
            theirs, reached = near[0] if len(near) else (history[-1, 0], history[:, 1].min())
            figures = f"{objective:.4f} in {seconds:.2f} s; pyRadPlan with {solver} {reached:.4f} in {theirs:.1f} s"
            row("Same objective and matrix", figures, f"{'' if len(near) else 'over '}{theirs / seconds:.1f}", "5")
        ours, theirs = self.job("scaled", 5, 10), peer["matrix_seconds"] + peer["solve_seconds"]
        figures = f"{ours['spots']} spots in {ours['seconds']:.1f} s, {ours['gigabytes']:.2f} GB; "
        figures += f"pyRadPlan {peer['beamlets']} in {theirs:.1f} s, {peer['gigabytes']:.2f} GB"
        row("Matrix and solve, each with its defaults", figures, f"{theirs / ours['seconds']:.1f}", "")

    def pydosert(self) -> None:
        ours = self.job("arc")
        python = (self.peers or peers_python()).absolute()
        theirs = measured(python, SCRIPTS / "peers" / "pydosert_arc.py", self.folder / "arc.npz")
        figures = f"{ours['seconds']:.3f} s; PyDoseRT {theirs['seconds']:.1f} s"
        work = f"An arc's dose and gradient, {ours['segments']} segments"
        row(work, figures, f"{theirs['seconds'] / ours['seconds']:.0f}", "300")
        row("Its set-up", f"{ours['set-up']:.1f} s; PyDoseRT {theirs['set-up']:.1f} s", "", "")

    def hard_cases(self) -> None:
        found = self.job("hard_cases")
        for key, work, target in (
            ("first", "Adapt", "0.5"),
            ("further", "A further adapt, at a nearby limit", "0.2"),
            ("out of reach", "A limit out of reach", "4"),
            ("proof", "An impossible goal, proven", "5"),
            ("impossible", "The same, with how far each goal would have to give", ""),
            ("bagged", "A limit on the mean of 25 logistic models", "3"),
        ):
            figures = f"{found[key]:.2f} s; the baseline's solve {found['baseline']:.2f} s"
            row(work, figures, f"{found[key] / found['baseline']:.2f}", target)

    def two_searches(self) -> None:
        plan, rtocl = self.folder / "searched", (sys.executable, "-m", "rtocl")
        measured(*rtocl, "plan", self.dicom, "--out", plan)

        def search(out: str) -> float:
            limit = ("--model", "rp-quantec-2010", "--max-risk", "lowest")
            return measured(*rtocl, "adapt", plan, *limit, "--out", self.folder / out, "--force")["wall"]

        alone = min(search("a"), search("a"))
        with ThreadPoolExecutor() as pool:
            together = max(pool.map(search, "ab"))
        row("Two searches at once", f"{together:.1f} s; one {alone:.1f} s", f"{together / alone:.2f}", "2.2")

    def scaling(self) -> None:
        usual, fine = self.job("scaled", 5, 10), self.job("scaled", 2.5, 4.35)
        figures = (
            f"{fine['entries'] / 1e6:.0f} million non-zeros in {fine['seconds']:.0f} s, {fine['gigabytes']:.1f} GB"
        )
        ratio = fine["seconds"] / fine["entries"] / (usual["seconds"] / usual["entries"])
        row(f"{fine['spots']} spots on a 2.5 mm grid; time a non-zero", figures, f"{ratio:.2f}", "3, and 8 GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lung", type=Path)
    parser.add_argument("head_neck", type=Path)
    parser.add_argument("--peers", type=Path, help="a Python that has scripts/benchmarks/peers/requirements.txt")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(given.lung, given.head_neck, given.peers, Path(scratch))
        print("| Work | Figures | Ratio | Target |\n|---|---|---|---|")
        for part in given.only:
            getattr(benchmark, part)()
