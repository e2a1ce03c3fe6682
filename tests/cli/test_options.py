import click
import pytest

from gmstream.cli import main
from gmstream.cli.options import setting_options
from gmstream.pipeline.fields import Fields
from gmstream.settings.schema import FieldOptions, LineOptions
from gmstream.settings.stream import parse_fields
from tests.cli.runner import error, run


@click.command()
@setting_options(FieldOptions, LineOptions)
def command(**given):
    return parse_fields(given)


@pytest.mark.parametrize(
    ("flags", "fields"),
    [
        ([], Fields()),
        (["--key", "a", "--time-unit", "s"], Fields(key="a", time_unit="s")),
        (["--key", "a", "--key", "b"], Fields(key=("a", "b"))),
        (["--key", "", "--missing", ""], Fields(key=(), missing=())),
        (["--weight", "2.5"], Fields(weight=2.5)),
        (["--columns", "a,b", "--columns", "c"], Fields(columns="a,b,c")),
        (["--weight", "inf"], Fields(weight="inf")),
    ],
)
def test_flags_become_fields(flags, fields):
    assert command.main(flags, standalone_mode=False) == fields


@pytest.mark.parametrize("name", main.commands)
def test_help_has_no_markdown(name):
    options = run(name, "--help").stdout.partition("Options:")[2]
    assert "](" not in options
    assert options.count("default:") == options.count("[default:")


def test_columns_joined_by_a_comma_get_advice():
    message = error("count", "-", "--key=shop,city", stdin="id,shop,city\n1,a,b\n")
    assert "give --key once for each" in message
