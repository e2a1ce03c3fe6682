import subprocess
import sys

import click
import pytest

from gmstream.cli.fields import message_field_options
from gmstream.pipeline.fields import Fields
from tests.cli.runner import error


@click.command()
@message_field_options
@click.option("--other", default="kept")
def command(fields, other):
    assert other == "kept"
    return fields


def test_every_member_has_a_flag():
    assert {option.name for option in command.params} == {*Fields.__struct_fields__, "other"}


@pytest.mark.parametrize(
    ("flags", "fields"),
    [
        ([], Fields()),
        (["--key", "a", "--time-unit", "s"], Fields(key="a", time_unit="s")),
        (["--key", "a", "--key", "b"], Fields(key=("a", "b"))),
        (["--key", "", "--missing", ""], Fields(key=(), missing=())),
        (["--weight", "2.5"], Fields(weight=2.5)),
        (["--weight", "inf"], Fields(weight="inf")),
    ],
)
def test_flags_become_fields(flags, fields):
    assert command.main(flags, standalone_mode=False) == fields


def test_declaring_the_flags_imports_nothing_heavy():
    code = "import sys, gmstream.cli.fields; sys.exit('pyarrow' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_columns_joined_by_a_comma_get_advice():
    message = error("count", "-", "--key=shop,city", stdin="id,shop,city\n1,a,b\n")
    assert "give --key once for each" in message
