"""Work in a second process, for what holds the interpreter's lock.

A fork shares all that is computed, and costs no imports. It is safe only on Linux, and only in a program whose other
threads are known. So the command line allows it, and a library call does not.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from rtocl._runtime import progress

may_fork = ContextVar("may_fork", default=False)


@contextmanager
def alongside(work: Callable[[], None], *, is_needed: bool = True) -> Iterator[None]:
    """When the block ends, the work is done. It may only write files, and must bear being done twice.

    If the second process fails or has a warning, this one does the work again, so that the user hears of it as usual.
    Work that is not needed is left to the second process alone, and is broken off when the block ends.
    """
    child = _started(work) if may_fork.get() and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1 else None
    try:
        yield
        if not is_needed:
            return
        is_done, child = child is not None and os.waitpid(child, 0)[1] == 0, None
    finally:
        if child is not None:
            with suppress(OSError):
                # SIGTERM lets it end a second process of its own.
                os.kill(child, signal.SIGTERM if is_needed else signal.SIGKILL)
                os.waitpid(child, 0)
    if not is_done:
        work()


def _started(work: Callable[[], None]) -> int | None:
    # Signals wait until the second process is within its work. Earlier, one would unwind its copy of this stack.
    blocked, child = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals()), None
    try:
        # Our other threads sleep, or only draw the progress bar.
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            child = os.fork()
    finally:
        if child != 0:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    if child != 0:
        return child
    status = 1
    try:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        with warnings.catch_warnings(record=True) as caught, progress.listening(lambda *_: None, lambda _: None):
            work()
        status = int(any(issubclass(each.category, UserWarning) for each in caught))
    finally:
        os._exit(status)
