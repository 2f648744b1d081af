"""PyDoseRT's dose and gradient of the arc that scripts/benchmarks/jobs.py wrote. It runs in the peers' environment.

Usage: pydosert_arc.py ARC.npz
"""

import json
import sys
import time

import numpy as np
import pydosert
import torch

# A few beams at a time, each few with its own engine, fit in memory. Its own chunks would compute each dose twice.
AT_A_TIME, KERNEL_PIXELS = 8, 25

case = np.load(sys.argv[1])
density, machine = (
    torch.tensor(case["density"], dtype=torch.float32)[None],
    pydosert.MachineConfig(preset="varian_10MV"),
)
parts, started = [], time.perf_counter()
for first in range(0, len(case["gantry"]), AT_A_TIME):
    angles, isocentre = case["gantry"][first : first + AT_A_TIME].tolist(), tuple(case["isocentre"].tolist())
    beams = pydosert.BeamSequence.create(angles, 60, (200, 200), isocentre, open_field_size=100.0, device="cpu")
    engine = pydosert.DoseEngine(
        machine, KERNEL_PIXELS, (5.0, 5.0, 5.0), density.shape[1:], beams, device="cpu", conv_backend="fft"
    )
    parts.append((engine, beams))
set_up, seconds = time.perf_counter() - started, []
for _ in range(2):
    started = time.perf_counter()
    for engine, beams in parts:
        engine.compute_dose(beams, density).square().sum().backward()
    seconds.append(time.perf_counter() - started)
assert all(beams.leaf_positions.grad.abs().max() > 0 for _, beams in parts)
print(json.dumps({"seconds": min(seconds), "set-up": set_up}))
