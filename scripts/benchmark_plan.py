"""Time and peak memory of `rtocl plan`, and the native solver beside Clarabel. Needs Linux or macOS.

Usage: python scripts/benchmark_plan.py DICOM... [--peer DICOM]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any


def plan(dicom: Path, *options: str, cache: str | None = None) -> dict[str, Any]:
    """The summary of one run of the command, with its wall time and peak memory."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "rtocl", "plan", str(dicom), "--out", out, *options]
        environment = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - started
        if status:
            sys.exit(f"Failed: {' '.join(command)}")
        gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        return {**json.loads(Path(out, "summary.json").read_text()), "wall": wall, "gigabytes": gigabytes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patients", nargs="+", type=Path)
    parser.add_argument("--peer", type=Path, help="the patient on whom to compare with Clarabel; takes minutes")
    arguments = parser.parse_args()

    print("| Patient | Beamlets | Goals met | First run, s | Later runs, s | Dose, s | Optimise, s | Peak, GB |")
    print("|---|---|---|---|---|---|---|---|")
    for dicom in arguments.patients:
        with tempfile.TemporaryDirectory() as cache:
            first, later = plan(dicom, cache=cache), plan(dicom, cache=cache)
        met = f"{sum(goal['met'] for goal in later['goals'])} of {len(later['goals'])}"
        seconds = (first["wall"], later["wall"], later["seconds"]["dose"], later["seconds"]["optimise"])
        times = " | ".join(f"{value:.1f}" for value in seconds)
        print(f"| {dicom.name} | {later['beamlets']} | {met} | {times} | {first['gigabytes']:.2f} |", flush=True)

    if arguments.peer:
        options = ("--protocol", "maragno2024", "--solver")
        plan(arguments.peer, *options, "native")  # compiles the kernels
        native, clarabel = (plan(arguments.peer, *options, solver) for solver in ("native", "clarabel"))
        print("\n| Solver | Objective | Optimise, s | Time over native's | Peak memory over native's |")
        print("|---|---|---|---|---|")
        for result in (native, clarabel):
            seconds_taken = result["seconds"]["optimise"]
            ratios = (seconds_taken / native["seconds"]["optimise"], result["gigabytes"] / native["gigabytes"])
            cells = " | ".join(f"{value:.1f}" for value in (seconds_taken, *ratios))
            print(f"| {result['solver']} | {result['objective']:.5f} | {cells} |")


if __name__ == "__main__":
    main()
