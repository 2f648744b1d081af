"""Compiling and threads. numba reads its settings once, so each case needs a process of its own."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

import rtocl
from rtocl._runtime import kernel_cache
from tests.helpers import write_protocol

KERNEL = """
from rtocl._runtime.jit import kernel

@kernel
def double(x):
    return 2 * x
"""
CALL = """
import importlib.util, sys
from rtocl.cli import terminal
spec = importlib.util.spec_from_file_location("rtocl.example", sys.argv[1])
example = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(example)
with terminal.working():
    print(example.double(21))
"""
PLAN = """
import sys, numpy, rtocl
plan = rtocl.plan(rtocl.load_patient(sys.argv[3]), sys.argv[4], modality=sys.argv[1])
goals = [goal.value for goal in plan.goals]
numpy.savez(sys.argv[2], matrix=plan.case.matrix.values.data, goals=goals, objective=plan.objective)
"""
REHEARSAL = """
import json, sys, rtocl
from numba.extending import is_jitted
from rtocl.planning.rehearsal import rehearse

def called():
    modules = [each for name, each in sys.modules.items() if name.startswith(("rtocl.optimisation", "rtocl.evalu"))]
    kernels = [each for module in modules for each in vars(module).values() if is_jitted(each)]
    names = {each: f"{each.__module__.rpartition('.')[2]}.{each.__name__}" for each in kernels}
    return [f"{name}{types}" for each, name in names.items() for types in each.signatures]

rehearse()
rehearsed = called()
rtocl.plan(rtocl.load_patient(sys.argv[1]), sys.argv[2])
print(json.dumps([rehearsed, called()]))
"""


def python(code, *arguments, **variables):
    environment = {name: value for name, value in (os.environ | variables).items() if value}
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], env=environment, capture_output=True, text=True, check=True
    )


@pytest.mark.parametrize(("home", "compilations"), [("home", [1, 0]), ("__pycache__/home", [1, 1])])
def test_a_read_only_install_caches_in_the_users_folder_or_compiles_each_time(tmp_path, home, compilations):
    (source := tmp_path / "example.py").write_text(KERNEL)
    (tmp_path / "__pycache__").write_text("a file in the folder's place, which not even root can write into")
    variables = {"HOME": str(tmp_path / home), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    runs = [python(CALL, source, **variables) for _ in range(2)]
    assert [run.stdout for run in runs] == ["42\n"] * 2
    assert [run.stderr.count("Compiling kernels") for run in runs] == compilations


def test_a_damaged_cache_is_compiled_again_once(tmp_path):
    def garbled(data):
        at = data.index(b"ELF") + 200 if b"ELF" in data else len(data) // 2
        return data[:at] + bytes(64) + data[at + 64 :]

    def compiles():
        run = python(CALL, source, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        assert run.stdout == "42\n"
        return "Compiling kernels" in run.stderr

    (source := tmp_path / "example.py").write_text(KERNEL)
    assert compiles()
    for pattern, damage in (("*.nbi", lambda data: data[:40]), ("*.nbc", garbled)):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert [compiles(), compiles()] == [True, False]


def test_a_change_in_any_file_of_its_layer_outdates_a_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    (tmp_path / "dose/photon").mkdir(parents=True)
    stamps = []
    for name, text in (("dose/photon/part.py", "A = 1"), ("other.py", "B = 1"), ("dose/photon/part.py", "A = 2")):
        (tmp_path / name).write_text(text)
        stamps.append(kernel_cache._stamp.__wrapped__("dose"))
    assert stamps[0] == stamps[1] != stamps[2]


def test_another_librarys_generated_kernel_still_compiles():
    scope = {}
    exec("def triple(x): return 3 * x", scope)
    scope["triple"].__module__ = None
    assert numba.njit(scope["triple"])(14) == 42


@pytest.mark.parametrize("modality", ["proton", "photon"])
def test_plans_agree_across_thread_counts(small_dicom, tmp_path, modality):
    protocol = write_protocol(tmp_path, ["PTV D95 >= 55 Gy", "Body Dmax <= 74 Gy"], gantry=(0, 180, 240, 300))
    for threads in "13":
        python(PLAN, modality, tmp_path / threads, small_dicom, protocol, NUMBA_NUM_THREADS=threads)
    one, three = (np.load(tmp_path / f"{threads}.npz") for threads in "13")
    np.testing.assert_array_equal(one["matrix"], three["matrix"])
    np.testing.assert_allclose(one["goals"], three["goals"], atol=0.01)
    assert one["objective"] == pytest.approx(three["objective"], rel=1e-5)


def test_no_kernel_calls_a_function_that_is_not_compiled_into_it():
    root, calls = Path(rtocl.__file__).parent, {}
    for path in root.rglob("*.py"):
        if "rtocl._runtime.jit import" in path.read_text():
            names = vars(importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts)))
            compiled = {name: each for name, each in names.items() if is_jitted(each)}
            for name, each in compiled.items():
                for called in compiled.keys() & each.py_func.__code__.co_names:
                    options = compiled[called].targetoptions
                    calls[path.stem, name, called] = options.get("forceinline") or options.get("inline") == "always"
    assert ("smooth_metrics", "_quantile", "_step") in calls
    assert not [call for call, is_part in calls.items() if not is_part]


def test_a_kernel_awaits_compiling_until_its_cache_has_it(tmp_path):
    (source := tmp_path / "example.py").write_text(KERNEL)
    ask = "from rtocl._runtime.jit import awaits_compiling; print(awaits_compiling(example.double))\nwith terminal"
    runs = [python(CALL.replace("with terminal", ask), source, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in "12"]
    assert [run.stdout.split() for run in runs] == [["True", "42"], ["False", "42"]]


def test_the_rehearsal_calls_the_kernels_with_the_types_of_a_real_plan(small_dicom, small_protocol):
    rehearsed, planned = map(set, json.loads(python(REHEARSAL, small_dicom, small_protocol).stdout))
    assert {"gram._gather", "sampling._cut", "blocks._forward"} <= {each.partition("(")[0] for each in rehearsed}
    assert planned <= rehearsed
