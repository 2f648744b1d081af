"""What the review adds to an adaptation that does no harm: the whole command, against another checkout of rtocl.

Usage: python scripts/benchmarks/review.py CHECKOUT PLAN OPTION...

The options are those of rtocl adapt, and the plan must be one that both can open. The two take turns, after one run
each that loads the kernels.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEATS = 3


def seconds(checkout: Path, out: Path, arguments: list[str]) -> float:
    command = [sys.executable, "-m", "rtocl", "adapt", *arguments, "--out", str(out), "--force"]
    started = time.perf_counter()
    subprocess.run(command, cwd=checkout, check=True, capture_output=True)
    return time.perf_counter() - started


def main(other: Path, plan: Path, options: list[str]) -> None:
    checkouts = other, Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        out, arguments = Path(folder) / "plan", [str(plan.resolve()), *options]
        runs = [[seconds(each, out, arguments) for each in checkouts] for _ in range(REPEATS + 1)][1:]
        worse = [each["check"] for each in json.loads((out / "summary.json").read_text())["review"] if each["worse"]]
    before, now = (statistics.median(own) for own in zip(*runs, strict=True))
    ratios = sorted(new / old for old, new in runs)
    print(f"{plan.name}: {before:.1f} s there, {now:.1f} s here. Got worse: {', '.join(worse) or 'nothing'}.")
    print(f"Ratio: {statistics.median(ratios):.2f}, from {ratios[0]:.2f} to {ratios[-1]:.2f}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
