"""The private names of the pinned libraries stay in two files, and aiokafka is not patched."""

import ast
import functools
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import gmstream

ROOT = Path(gmstream.__file__).parent
HOMES = {"plugin/internals.py": {"faust", "mode"}, "kafka/internals.py": {"aiokafka", "kafka"}}
LIBRARIES = set().union(*HOMES.values())


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def nodes(path):
    return ast.walk(ast.parse(path.read_bytes()))


def imports(path):
    """The dotted name of each thing that a file imports."""
    for node in nodes(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


@functools.cache
def members(library):
    """The private methods and attributes that a library defines."""
    names = set()
    for path in Path(importlib.import_module(library).__file__).parent.rglob("*.py"):
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                names.add(node.name)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names.add(node.attr)
    return set(filter(is_private, names))


def private_uses(path, allowed):
    """Private imports, and members that are taken from another object than `self` or overridden.

    With no types to go by, a member is known by its name alone.
    """
    others = LIBRARIES - allowed
    foreign = set().union(*map(members, others)).difference(*map(members, allowed))
    for parts in imports(path):
        if parts[0] in others and any(map(is_private, parts)):
            yield ".".join(parts)
    for node in nodes(path):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls"):
            yield from {node.attr} & foreign
    module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
    for own in vars(importlib.import_module(module)).values():
        if isinstance(own, type) and own.__module__ == module:
            for base in own.__mro__:
                if base.__module__.partition(".")[0] in others:
                    yield from vars(own).keys() & vars(base).keys() & foreign


def may_hold_their_objects(path):
    is_near = path.relative_to(ROOT).parts[0] in ("kafka", "plugin", "faust_app")
    return is_near or any(parts[0] in LIBRARIES for parts in imports(path))


def test_private_names_are_used_only_in_their_librarys_file():
    uses = {
        (name, use)
        for path in filter(may_hold_their_objects, ROOT.rglob("*.py"))
        for name in [path.relative_to(ROOT).as_posix()]
        for use in private_uses(path, HOMES.get(name, set()))
    }
    assert uses == set()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("plugin/internals.py", {"_ensure_consumer", "_new_transport"}),
        ("kafka/internals.py", {"_coordinator", "aiokafka.record.memory_records._MemoryRecordsPy"}),
    ],
)
def test_the_check_finds_the_uses_that_there_are(name, expected):
    assert expected <= set(private_uses(ROOT / name, set()))


LEAVES_AIOKAFKA_ALONE = """
import sys
import aiokafka.admin

def contents():
    modules = [each for name, each in sys.modules.items() if name.split(".")[0] == "aiokafka"]
    classes = [each for m in modules for each in vars(m).values() if isinstance(each, type)]
    return {
        (owner, name): dict(value) if type(value) is dict else value
        for owner in modules + classes
        for name, value in vars(owner).items()
        if not name.startswith("__")
    }

before = contents()
import gmstream.faust_app.attach, gmstream.kafka.send, gmstream.worker
from gmstream.kafka.connection import Connection

Connection.parse("localhost:9092", sasl="PLAIN", username="user", password="password")
after = contents()
changed = [key for key, value in before.items() if after[key] != value]
assert not changed, changed
"""


def test_importing_and_making_a_connection_leave_aiokafkas_tables_and_classes_unchanged():
    subprocess.run([sys.executable, "-c", LEAVES_AIOKAFKA_ALONE], check=True)
