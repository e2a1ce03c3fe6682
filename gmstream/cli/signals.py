"""Handles Ctrl-C and SIGTERM while a command has something to clean up or report."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_RESEND_DELAY_S = 0.1


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """The first signal raises `KeyboardInterrupt`, and a second ends the process at once."""

    def interrupt(*_: object) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        raise KeyboardInterrupt

    def interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
        """If the signal arrives during a finaliser, Python drops the exception. So resend it."""
        if lost.exc_type is not KeyboardInterrupt:
            previous_hook(lost)
            return
        signal.signal(signal.SIGINT, interrupt)
        threading.Timer(_RESEND_DELAY_S, os.kill, (os.getpid(), signal.SIGINT)).start()

    previous_hook, sys.unraisablehook = sys.unraisablehook, interrupt_again
    before = {number: signal.signal(number, interrupt) for number in _STOP_SIGNALS}
    try:
        yield
    finally:
        sys.unraisablehook = previous_hook
        for number, handler in before.items():
            signal.signal(number, handler)
