"""Reads the code blocks of the manual's pages, and follows a page as its reader would."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from tests.workers import Process

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WALKTHROUGHS = [page for page in PAGES if re.search(r"^\$ ", page.read_text(), re.M)]
"""The pages that `Terminal.follow` runs from top to bottom."""

_BLOCK = re.compile(r"^(?:<!-- varies: (\w+) -->\n+)?```(\w*)\n(.*?)^```", re.M | re.S)
# A command goes on to the next line after a backslash, or within quotes.
_STEP = re.compile(r"""^\$ ((?:\\\n|'[^']*'|"[^"]*"|[^'"\n])*)\n((?:(?!\$ ).*\n)*)""", re.M)
_VARYING = {
    "times": re.compile(r"\d\d/\w{3}/\d{4}[\d:]+|[\d-]{10}T[\d:]{8}Z"),
    "numbers": re.compile(r"\d(?:[\d,.]*\d)?"),
}
_GRAFANA_MACROS = {
    "$__timeFilter(time)": "time BETWEEN FROM_UNIXTIME(1746000000) AND now()",
    "$__timeGroupAlias(time, $__interval)": 'UNIX_TIMESTAMP(time) DIV 86400 * 86400 AS "time"',
    "${customer:sqlstring}": "'acme','globex'",
}


class Block(NamedTuple):
    language: str
    code: str
    varies: str
    """What differs between runs: "times" or "numbers", by a `<!-- varies: times -->` above it."""

    @property
    def file_name(self):
        """The file to save it as, if it begins with a comment such as `# traffic.py`."""
        comment = re.match(r"# (\w+\.\w+)\n", self.code)
        return comment and comment[1]


def code_blocks(page):
    return [
        Block(language, code, varies) for varies, language, code in _BLOCK.findall(page.read_text())
    ]


def matches(shown, printed, varies=""):
    """Whether output is what a page shows, apart from spacing. `...` stands for any text."""

    def normal(text):
        return " ".join((_VARYING[varies].sub("0", text) if varies else text).split())

    pattern = ".*".join(re.escape(part.strip()) for part in normal(shown).split("..."))
    return re.fullmatch(pattern, normal(printed)) is not None


class Terminal(contextlib.ExitStack):
    """A shell in a folder with examples/, where `gmstream` and `python` are those under test.

    - A block that begins with a comment such as `# traffic.py` is saved as that file.
    - Each `$` command of a `console` block is run, and must print the lines below it.
    - A command that ends in `&` keeps running, and must come to print those lines.
    - A query is repeated until it matches, as the worker may still be reading.
    - A `sql` block must give rows from the page's server, with Grafana's macros written out.

    Only ports are changed. `kafka` is a running `gmstream dev-kafka`, which stands for the page's.
    """

    def __init__(self, folder, kafka=None, patience_s=60):
        super().__init__()
        self._folder, self._kafka, self._patience_s = folder, kafka, patience_s
        self._server = None
        (folder / "examples").symlink_to(ROOT / "examples")
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._env = os.environ | {"PATH": path, "PYTHONUNBUFFERED": "1"}

    def follow(self, page):
        """Gives the number of commands that were run."""
        commands = 0
        for block in code_blocks(page):
            if block.file_name:
                (self._folder / block.file_name).write_text(self._with_ports(block.code))
            elif block.language == "sql":
                self._check_statement(block.code)
            elif block.language == "console":
                for command, shown in _STEP.findall(block.code):
                    self._check(command, shown, block.varies)
                    commands += 1
        return commands

    def run(self, command):
        """What a command prints. If it fails, its exit status is added."""
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", self._with_ports(command)],
            cwd=self._folder,
            env=self._env,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        return done.stdout + (f"[exit status {done.returncode}]" if done.returncode else "")

    def _check(self, command, shown, varies):
        job = self._start(command.removesuffix("&")) if command.endswith("&") else None
        may_wait = job or command.startswith("gmstream query")
        deadline = time.monotonic() + (self._patience_s if may_wait else 0)
        while True:
            printed = job.log if job else self.run(command)
            if matches(self._with_ports(shown), printed, varies):
                return
            has_ended = job and job.process.poll() is not None
            if has_ended or time.monotonic() > deadline:
                raise AssertionError(f"$ {command}\nis shown with\n{shown}but printed\n{printed}")
            time.sleep(0.1 if job else 0.5)

    def _check_statement(self, sql):
        for macro, text in _GRAFANA_MACROS.items():
            sql = sql.replace(macro, text)
        rows_only = f"gmstream query --output json --sql {shlex.quote(sql)} 2>/dev/null"
        self._check(rows_only, "{...}", "")

    def _start(self, command):
        if command.split() == ["gmstream", "dev-kafka"]:
            return self._kafka
        serves = re.match("gmstream (worker|serve) ", command)
        command = self._with_ports(command) + (" --port 0" if serves else "")
        script = f"cd {shlex.quote(str(self._folder))} && exec {command}"
        job = self.enter_context(Process(["bash", "-c", script], env=self._env))
        if serves:
            self._server = job.url
        return job

    def _with_ports(self, text):
        if self._kafka:
            address = self._kafka.wait_for_log(r"ready at (\S+)\.")[1]
            text = re.sub(r"(localhost|127\.0\.0\.1):9092", address, text)
        text = text.replace("--sql-port 3306", "--sql-port 0")
        if self._server:
            text = text.replace("http://127.0.0.1:6066", self._server)
            text = text.replace("gmstream query", f"gmstream query --url {self._server}")
        return text
