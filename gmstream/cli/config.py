"""The TOML file of `gmstream worker`: its flags at the top, and a table for each stream."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gmstream.cli.options import FILE, Command
from gmstream.errors import ConfigError
from gmstream.settings.names import check_known
from gmstream.settings.schema import WorkerOptions
from gmstream.settings.setting import settings_of


def config_option(text: str) -> Callable[[Command], Command]:
    return click.option("--config", type=FILE, is_eager=True, callback=_load, help=text)


def _load(ctx: click.Context, _: click.Parameter, path: Path | None) -> dict[str, Any] | None:
    """Make the file's top-level settings the flags' defaults, and return its streams."""
    if path is None:
        return None
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not UTF-8, which TOML requires: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        may_lack_quotes = str(error).startswith(("Invalid value", "Expected newline"))
        advice = '. Text and durations go in quotes, as in window = "5m"' if may_lack_quotes else ""
        raise ConfigError(f"{path} is not valid TOML: {error}{advice}") from None

    streams = config.pop("streams", None)
    if not (
        streams and isinstance(streams, dict) and all(isinstance(s, dict) for s in streams.values())
    ):
        raise ConfigError(f"{path} has no streams: give each a table, headed [streams.NAME]")
    check_known(config, [*settings_of(WorkerOptions), "streams"], f"the top level of {path}")
    for name, value in config.items():
        if not isinstance(value, str | int):
            raise ConfigError(f"{name} in {path} is {value!r}: give one value, as for its flag")
    ctx.default_map = {name: str(value) for name, value in config.items()}
    return streams
