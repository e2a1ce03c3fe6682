"""Groups of flags that several commands share."""

import functools
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gmstream.cli.logs import note
from gmstream.errors import ConfigError

if TYPE_CHECKING:
    from gmstream.kafka.connection import Connection

Command = Callable[..., Any]

FILE = click.Path(dir_okay=False, path_type=Path)
PASSWORD_VARIABLE = "GMSTREAM_KAFKA_PASSWORD"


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


def window_options(default_window: str) -> Callable[[Command], Command]:
    """Adds the parameters `window`, `hop`, `k` and `seed`, each None unless it was given."""
    return combine(
        click.option(
            "--window",
            metavar="DURATION",
            help=f"The length of a window, such as 30s, 1h or 1d. [default: {default_window}]",
        ),
        click.option("--hop", metavar="DURATION", help="How often one begins. [default: window]"),
        click.option(
            "--k", type=int, help="Registers in a sketch. [default: 1024, for 3.1% error]"
        ),
        click.option(
            "--seed", type=int, help="Only sketches of one k and seed combine. [default: 0]"
        ),
    )


token_option = click.option(
    "--token-file", type=FILE, help="A file with the bearer token. [default: $GMSTREAM_TOKEN]"
)

server_options = combine(
    click.option(
        "--host", default="127.0.0.1", show_default=True, help="The address to listen on."
    ),
    click.option(
        "--port",
        type=click.IntRange(0, 65535),
        metavar="PORT",
        default=6066,
        show_default=True,
        help="The port to listen on.",
    ),
    token_option,
    click.option("--insecure", is_flag=True, help="Listen beyond loopback with no token."),
)
"""Adds the parameters `host`, `port`, `token_file` and `insecure`."""


def broker_options(*, required: bool = True) -> Callable[[Command], Command]:
    """Adds the broker's flags as one parameter, `connection`. It is None without `--broker`."""
    add = combine(
        click.option(
            "--broker",
            metavar="HOST:PORT",
            required=required,
            help="A Kafka broker, or several with commas between.",
        ),
        click.option("--tls", is_flag=True, help="Connect with TLS. The next three imply it."),
        click.option("--tls-ca", type=FILE, help="The authority to trust. [default: the system's]"),
        click.option("--tls-cert", type=FILE, help="A client certificate."),
        click.option("--tls-key", type=FILE, help="Its private key, if that is a separate file."),
        click.option(
            "--sasl",
            type=click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"], case_sensitive=False),
            help="Sign in with this SASL mechanism.",
        ),
        click.option("--username", metavar="NAME", help="The SASL username."),
        click.option(
            "--password-file",
            type=FILE,
            help=f"A file with the SASL password. [default: ${PASSWORD_VARIABLE}]",
        ),
    )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_connection(*args: Any, **options: Any) -> Any:
            names = (
                "broker",
                "tls",
                "tls_ca",
                "tls_cert",
                "tls_key",
                "sasl",
                "username",
                "password_file",
            )
            given = {name: options.pop(name) for name in names}
            connection = None if given["broker"] is None else _parse_connection(**given)
            return command(*args, connection=connection, **options)

        return add(with_connection)

    return decorate


def _parse_connection(
    broker: str,
    tls: bool,
    tls_ca: Path | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    sasl: str | None,
    username: str | None,
    password_file: Path | None,
) -> "Connection":
    from gmstream.kafka.connection import Connection, tls_context
    from gmstream.secrets import read_secret

    if tls_key and not tls_cert:
        raise ConfigError("--tls-key is the key of a certificate: give --tls-cert too")
    if (username or password_file) and not sasl:
        raise ConfigError("a username or password needs a mechanism: give --sasl too")
    password = read_secret(PASSWORD_VARIABLE, password_file) if sasl else None
    if sasl and not (username and password):
        raise ConfigError(
            f"--sasl needs --username, and a password in {PASSWORD_VARIABLE} or --password-file"
        )
    context = tls_context(tls_ca, tls_cert, tls_key) if tls or tls_ca or tls_cert else None
    return Connection.parse(broker, tls=context, sasl=sasl, username=username, password=password)
