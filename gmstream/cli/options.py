"""Flags, made from the schema of settings."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import click

from gmstream.cli.logs import note
from gmstream.settings.schema import WorkerOptions
from gmstream.settings.setting import Setting, settings_of, without_links

Command = Callable[..., Any]

FILE = click.Path(dir_okay=False, path_type=Path)


def note_repeated_flags(command: click.Command, ctx: click.Context, args: list[str]) -> None:
    """click silently takes the last value of a flag that is given twice, so say that it does."""
    try:
        *_, given = command.make_parser(ctx).parse_args(list(args))
    except click.UsageError:  # which click is about to report
        return
    for option, times in Counter(given).items():
        if (
            isinstance(option, click.Option)
            and times > 1
            and not (option.multiple or option.is_flag)
        ):
            note(
                f"{option.opts[0]} takes one value and is given {times} times, so the last is used"
            )


def flag_name(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")


def combine(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda c, option: option(c), reversed(options), command)


def setting_options(
    *groups: type,
    only: Collection[str] | None = None,
    required: Collection[str] = (),
    defaults: Mapping[str, str] | None = None,
) -> Callable[[Command], Command]:
    """Adds a flag for each setting of some groups. The command gets None for one not given.

    `defaults` has the help's text for each default that differs in this command.
    """
    return combine(
        *(
            _option(
                name, setting, name in required, (defaults or {}).get(name, setting.shown_default)
            )
            for name, setting in settings_of(*groups).items()
            if setting.has_flag and (only is None or name in only)
        )
    )


def _option(
    name: str, setting: Setting, required: bool, default: str
) -> Callable[[Command], Command]:
    flag, types = flag_name(name), setting.types
    text = setting.help + " It can be repeated." * setting.repeats
    if default:
        text += f" [default: {default}]"
    kind: dict[str, Any] = {"metavar": setting.metavar}
    if bool in types:
        kind = {"is_flag": True, "default": None}
        flag += f"/--no-{flag[2:]}" if setting.default is None else ""
    elif setting.choices:  # Names in capitals are taken in any case.
        kind["type"] = click.Choice(setting.choices, not setting.choices[0].isupper())
    elif int in types and str not in types and not setting.repeats:
        kind = {"type": int, "metavar": setting.metavar or "N"}
    elif Path in types:
        kind["type"] = FILE
    elif setting.metavar == "FOLDER":
        kind["shell_complete"] = click.Path(file_okay=False).shell_complete
    return click.option(
        flag,
        name,
        help=without_links(text).replace("`", ""),
        required=required,
        multiple=setting.repeats,
        callback=_as_setting,
        **kind,
    )


def _as_setting(_: click.Context, option: click.Parameter, value: Any) -> Any:
    """A flag's value as TOML would give it."""
    if value is None or value == ():
        return None
    if option.name == "columns":
        return ",".join(value)
    if option.name == "weight" and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", value):
        return float(value)
    return value


client_options = setting_options(
    WorkerOptions, only=["token_file", "server_ca"], defaults={"server_ca": "the system's"}
)
