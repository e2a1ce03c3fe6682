"""The flags that say where a broker is, and how to get in."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gmstream.cli.logs import note
from gmstream.cli.options import FILE, Command, combine
from gmstream.errors import ConfigError
from gmstream.secrets import read_secret

if TYPE_CHECKING:
    from gmstream.kafka.connection import Connection
    from gmstream.kafka.sasl.oauth import TokenProvider

PASSWORD_VARIABLE = "GMSTREAM_KAFKA_PASSWORD"
_PASSWORD_PLACES = f"{PASSWORD_VARIABLE} or --password-file"
_OAUTH, _MSK = "OAUTHBEARER", "AWS_MSK_IAM"


def broker_options(*, required: bool = True) -> Callable[[Command], Command]:
    """Adds the broker's flags as one parameter, `connection`. It is None without `--broker`."""
    add = combine(
        click.option(
            "--broker",
            metavar="HOST:PORT",
            required=required,
            help="A Kafka broker, or several with commas between.",
        ),
        click.option(
            "--client-id",
            metavar="NAME",
            default="gmstream",
            show_default=True,
            help="How the broker's logs and quotas name this client.",
        ),
        click.option(
            "--tls/--no-tls",
            default=None,
            help="Connect with TLS. The next three imply it. "
            f"[default: on for PLAIN and {_OAUTH}, unless the broker is on loopback]",
        ),
        click.option("--tls-ca", type=FILE, help="The authority to trust. [default: the system's]"),
        click.option("--tls-cert", type=FILE, help="A client certificate."),
        click.option("--tls-key", type=FILE, help="Its private key, if that is a separate file."),
        click.option(
            "--sasl",
            type=click.Choice(
                ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", _OAUTH, _MSK], case_sensitive=False
            ),
            help="Sign in with this SASL mechanism.",
        ),
        click.option("--username", metavar="NAME", help="The SASL username, or OAuth client id."),
        click.option(
            "--password-file",
            type=FILE,
            help="A file with the SASL password, or OAuth client secret or token. "
            f"[default: ${PASSWORD_VARIABLE}]",
        ),
        click.option("--oauth-url", metavar="URL", help="The token endpoint, for OAUTHBEARER."),
        click.option("--oauth-scope", metavar="SCOPE", help="The scope to ask it for."),
        click.option(
            "--oauth-extensions",
            metavar="NAME=VALUE,...",
            help="SASL extensions to send with each token.",
        ),
    )

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_connection(*args: Any, **options: Any) -> Any:
            flags = _Flags(**{name: options.pop(name) for name in BROKER_SETTINGS})
            connection = None if flags.broker is None else flags.connection(flags.broker)
            return command(*args, connection=connection, **options)

        return add(with_connection)

    return decorate


@dataclass(frozen=True)
class _Flags:
    broker: str | None
    client_id: str
    tls: bool | None
    tls_ca: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    sasl: str | None
    username: str | None
    password_file: Path | None
    oauth_url: str | None
    oauth_scope: str | None
    oauth_extensions: str | None

    def connection(self, broker: str) -> "Connection":
        from gmstream.kafka.connection import Connection, tls_context

        self._check()
        has_tls = self._has_tls(Connection.parse(broker).hosts)
        tls = tls_context(self.tls_ca, self.tls_cert, self.tls_key) if has_tls else None
        parse = functools.partial(Connection.parse, broker, client_id=self.client_id, tls=tls)
        if self.sasl in (_OAUTH, _MSK):
            return parse(sasl=_OAUTH, tokens=self._tokens(broker))
        password = self._password("--sasl", "password") if self.sasl else None
        return parse(sasl=self.sasl, username=self.username, password=password)

    def _has_tls(self, hosts: list[str]) -> bool:
        if self.tls_ca or self.tls_cert or self.sasl == _MSK:
            if self.tls is False:
                note(f"TLS stays on, as --tls-ca, --tls-cert and {_MSK} each imply it")
            return True
        if self.tls is None and self.sasl in ("PLAIN", _OAUTH):  # these send the secret itself
            from gmstream.web.access import is_loopback

            return not all(map(is_loopback, hosts))
        return bool(self.tls)

    def _check(self) -> None:
        if self.tls_key and not self.tls_cert:
            raise ConfigError("--tls-key is the key of a certificate: give --tls-cert too")
        if (self.username or self.password_file) and not self.sasl:
            raise ConfigError("a username or password needs a mechanism: give --sasl too")
        if (self.username or self.password_file) and self.sasl == _MSK:
            raise ConfigError(f"{_MSK} uses AWS credentials: leave out the username and password")
        if (self.oauth_url or self.oauth_scope or self.oauth_extensions) and self.sasl != _OAUTH:
            raise ConfigError(f"the --oauth flags need --sasl {_OAUTH}")
        if self.sasl == _OAUTH and (self.username or self.oauth_scope) and not self.oauth_url:
            raise ConfigError("a client id or scope is for a token endpoint: give --oauth-url too")

    def _password(self, flag: str, meaning: str) -> str:
        password = read_secret(PASSWORD_VARIABLE, self.password_file)
        if not (self.username and password):
            raise ConfigError(f"{flag} needs --username, and a {meaning} in {_PASSWORD_PLACES}")
        return password

    def _tokens(self, broker: str) -> "TokenProvider":
        from gmstream.auth import sources
        from gmstream.kafka.sasl.oauth import TokenProvider, msk_region

        if self.sasl == _MSK:
            return TokenProvider.msk(msk_region(broker))
        extensions = sources.parse_extensions(self.oauth_extensions or "", "--oauth-extensions")
        if self.oauth_url:
            client = self.username or "", self._password("--oauth-url", "client secret")
            return TokenProvider.oidc(
                self.oauth_url, *client, scope=self.oauth_scope, extensions=extensions
            )
        if tokens := sources.from_secret(PASSWORD_VARIABLE, self.password_file):
            return TokenProvider(tokens, extensions)
        raise ConfigError(f"{_OAUTH} needs --oauth-url, or else a token in {_PASSWORD_PLACES}")


BROKER_SETTINGS = tuple(each.name for each in fields(_Flags))
