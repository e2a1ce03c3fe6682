"""Ctrl-C and SIGTERM, for the part of a command that has something to clean up or to say."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

_STOPS = (signal.SIGINT, signal.SIGTERM)
_AGAIN_S = 0.1


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """The first signal raises `KeyboardInterrupt`, and a second ends the process at once."""

    def interrupt(*_: object) -> None:
        for number in _STOPS:
            signal.signal(number, signal.SIG_DFL)
        raise KeyboardInterrupt

    def interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
        """Python would only print an exception that is raised in a finaliser."""
        if lost.exc_type is not KeyboardInterrupt:
            report(lost)
            return
        signal.signal(signal.SIGINT, interrupt)
        threading.Timer(_AGAIN_S, os.kill, (os.getpid(), signal.SIGINT)).start()

    report, sys.unraisablehook = sys.unraisablehook, interrupt_again
    before = {number: signal.signal(number, interrupt) for number in _STOPS}
    try:
        yield
    finally:
        sys.unraisablehook = report
        for number, handler in before.items():
            signal.signal(number, handler)
