"""The `gmstream` program."""

import os
import signal


def main() -> None:
    """Run a command. Ctrl-C ends the process at once, except where the command handles it.

    Python's own handler raises an exception, which a library that is being imported may swallow,
    or print as a traceback.
    """
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Arrow's own allocator is no faster here, and holds freed memory beside the heap's.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from gmstream import cli

    try:
        cli.main()
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # asyncio puts Python's handler back


if __name__ == "__main__":
    main()
