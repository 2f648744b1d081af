"""A signal ends a command by an exception, which lets half-written output be removed."""

import _thread
import signal
import sys
import threading
from typing import Any

_ENDING = {signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)}


def end_on_signals() -> None:
    for ending in _ENDING:
        if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
            signal.signal(ending, lambda number, _: sys.exit(128 + number))
    sys.unraisablehook = _signal_again


def _signal_again(lost: Any) -> None:
    """Python drops an exception that comes up in a finaliser or a callback, and every import runs some of those."""
    numbers = {128 + each: each for each in _ENDING}
    if isinstance(error := lost.exc_value, KeyboardInterrupt):
        number = signal.SIGINT
    elif isinstance(error, SystemExit) and error.code in numbers:
        number = numbers[error.code]
    else:
        return sys.__unraisablehook__(lost)
    threading.Timer(0.02, _thread.interrupt_main, [number]).start()
