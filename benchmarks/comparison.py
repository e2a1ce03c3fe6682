"""The command line of a benchmark that measures this tree and then, if asked, another program."""

import argparse
import signal

from tests.workers import GMSTREAM

Program = tuple[str, ...]


def parse_with_peer(
    parser: argparse.ArgumentParser,
) -> tuple[argparse.Namespace, dict[str, Program]]:
    """The options, with `--peer` added, and the programs to measure, by their names in a table."""
    parser.add_argument("--peer", help="another gmstream program to measure, such as a release's")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # leave no worker running
    return options, {"this tree": GMSTREAM} | ({"peer": (options.peer,)} if options.peer else {})
