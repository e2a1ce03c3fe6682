"""What programs may rely on. A line may be added to public_interface.txt, and none may change.

`python -m tests.test_public_interface` prints the interface as it is now.
"""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import msgspec

import gmstream
from gmstream.cli import main
from gmstream.cli.config import WORKER_SETTINGS
from gmstream.settings.monitoring import Rule
from gmstream.settings.stream import STREAM_SETTINGS
from gmstream.web.access import Access
from gmstream.web.api import Api

PINNED = Path(__file__).with_name("public_interface.txt")
# The library makes these itself, so their constructors are its own business.
NOT_CONSTRUCTED = {"AttachedStream", "Stream", "StreamTestContext", "TokenProvider", "WindowResult"}


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return found.replace(parameters=bare, return_annotation=found.empty)


def members(name, kind):
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    elif issubclass(kind, msgspec.Struct):
        yield from (f"{name}.{field}" for field in kind.__struct_fields__)
    elif issubclass(kind, Exception):
        yield f"{name} < {', '.join(base.__name__ for base in kind.__bases__)}"
        return
    elif name not in NOT_CONSTRUCTED:
        yield f"{name}{signature(kind)}"
    for member, value in inspect.getmembers(kind):
        if member.startswith("_"):
            continue
        if inspect.isroutine(value):
            yield f"{name}.{member}{signature(value)}"
        elif isinstance(value, property):
            yield f"{name}.{member}"


def interface():
    for name in gmstream.__all__:
        value = getattr(gmstream, name)
        yield from members(name, value) if inspect.isclass(value) else [f"{name}{signature(value)}"]
    for name, command in sorted(main.commands.items()):
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        yield from (f"gmstream {name} {flag}" for flag in flags)
    yield from (f"worker setting {name}" for name in WORKER_SETTINGS)
    yield from (f"stream setting {name}" for name in STREAM_SETTINGS)
    yield from (f"alert setting {name}" for name in Rule.__struct_fields__)
    for route in Api(Access()).routes():
        if not re.match(r"/internal/|/gmstream/.", route.path):  # the dashboard's own files
            yield f"{route.method} {route.path}"


def test_the_interface_is_the_pinned_one():
    assert sorted(interface()) == sorted(PINNED.read_text().splitlines())


def test_each_part_imports_only_what_it_needs():
    def imports(code):
        report = f"import sys\n{code}\nprint(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", report], text=True).split())

    heavy = {"faust", "aiokafka", "kafka", "aiohttp", "pyarrow", "scipy", "pandas"}
    assert not imports("import gmstream.cli") & {*heavy, "numpy"}
    assert not imports("from gmstream import Sketch, sketch_rows, LSHIndex") & heavy
    assert "faust" not in imports("from gmstream import read_changelog, Client")


if __name__ == "__main__":
    print(*interface(), sep="\n")
