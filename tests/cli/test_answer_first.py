"""The answer is printed before the folder is written, and the figures are drawn beside the writing."""

import contextvars
import os
import signal
import subprocess
import sys
import time
import warnings

import pytest

from rtocl._runtime.forks import alongside, may_fork

forks = pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="it needs two cores")


def forking(work, block=lambda: None):
    def run():
        may_fork.set(True)
        with alongside(work):
            block()

    contextvars.copy_context().run(run)


@forks
def test_only_the_command_line_uses_a_second_process(tmp_path):
    def work():
        (tmp_path / "by").write_text(str(os.getpid()))

    forking(work)
    assert (tmp_path / "by").read_text() != str(os.getpid())
    with alongside(work):
        pass
    assert (tmp_path / "by").read_text() == str(os.getpid())


def test_its_errors_and_warnings_reach_the_user():
    with pytest.raises(ZeroDivisionError):
        forking(lambda: 1 / 0)
    with pytest.warns(UserWarning, match="a glyph"):
        forking(lambda: warnings.warn("a glyph", stacklevel=1))


@forks
def test_it_ends_when_the_first_one_fails(tmp_path):
    with pytest.raises(ZeroDivisionError):
        forking(lambda: time.sleep(0.3) or (tmp_path / "late").touch(), lambda: 1 / 0)
    time.sleep(0.5)
    assert not (tmp_path / "late").exists()


@forks
def test_a_third_process_ends_with_the_second(tmp_path):
    def second():
        with alongside(lambda: time.sleep(0.6) or (tmp_path / "late").touch()):
            pass

    handler = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # as the command line has
    try:
        with pytest.raises(ZeroDivisionError):
            forking(second, lambda: time.sleep(0.3) or 1 / 0)
    finally:
        signal.signal(signal.SIGTERM, handler)
    time.sleep(0.6)
    assert not (tmp_path / "late").exists()


def test_the_folder_is_written_though_no_one_reads_the_answer(small_folder, tmp_path):
    words = "adapt", small_folder, "--model", "rp-quantec-2010", "--max-risk", "0.9", "--out", tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-m", "rtocl", *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        process.stdout.close()
    assert {"report.html", "dvh.png", "dose_difference.png"} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize("is_allowed", [True, False])
def test_work_that_is_not_needed_is_neither_awaited_nor_done_again(tmp_path, is_allowed):
    def run():
        may_fork.set(is_allowed)
        for work in (lambda: 1 / 0, lambda: time.sleep(0.3) or (tmp_path / "late").touch()):
            with alongside(work, is_needed=False):
                time.sleep(0.05)

    contextvars.copy_context().run(run)
    time.sleep(0.5)
    assert not (tmp_path / "late").exists()
