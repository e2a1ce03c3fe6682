"""Every public name, member and parameter is documented, since the API reference is made of that.

Ruff's rules would ask the same of private modules, and for the keywords that all queries share to
be repeated in each.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import gmstream

REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
# The library makes these itself, so their constructors are its own business.
NOT_CONSTRUCTED = {"AttachedStream", "Stream", "StreamTestContext", "TokenProvider", "WindowResult"}


def entries(documented, section):
    """The names that a section of a Google-style docstring describes."""
    found = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(documented) or "", re.M)
    return set(re.findall(r"^    \*{0,2}(\w+): \S", found[1], re.M)) if found else set()


def fields_of(owner):
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {*(field.name for field in fields), *getattr(owner, "__struct_fields__", ())}


def undocumented(owner, value):
    if not (value.__doc__ or "").strip():
        return {"its docstring"}
    if isinstance(value, property):
        return set()
    shared = entries(owner, "Keyword Args")
    if owner in (gmstream.Client, gmstream.AttachedStream):
        shared |= entries(gmstream.Stream, "Keyword Args")
    return set(inspect.signature(value).parameters) - {"self"} - entries(value, "Args") - shared


@pytest.mark.parametrize("name", gmstream.__all__)
def test_every_member_and_parameter_is_documented(name):
    owner, lacking = getattr(gmstream, name), {}
    is_error = inspect.isclass(owner) and issubclass(owner, Exception)
    if fields := fields_of(owner):
        lacking[name] = fields.difference(*(entries(base, "Attributes") for base in owner.__mro__))
    elif not is_error and name not in NOT_CONSTRUCTED:
        lacking[name] = undocumented(owner, owner)
    for member, value in inspect.getmembers(owner) if not is_error else ():
        if member[0] != "_" and (inspect.isroutine(value) or isinstance(value, property)):
            lacking[member] = undocumented(owner, value)
    assert {title: names for title, names in lacking.items() if names} == {}


@pytest.mark.parametrize("name", gmstream.__all__)
def test_the_reference_has_each_public_name(name):
    assert f"::: gmstream.{name}" in REFERENCE.read_text().splitlines()
    assert getattr(gmstream, name).__doc__
