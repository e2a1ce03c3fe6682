"""The connection to Kafka that the broker's flags describe."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gmstream.cli.logs import note
from gmstream.errors import ConfigError
from gmstream.secrets import read_secret
from gmstream.settings.schema import BrokerOptions
from gmstream.settings.setting import check

if TYPE_CHECKING:
    from gmstream.kafka.connection import Connection
    from gmstream.kafka.sasl.oauth import TokenProvider

PASSWORD_VARIABLE = "GMSTREAM_KAFKA_PASSWORD"
_PASSWORD_PLACES = f"{PASSWORD_VARIABLE} or --password-file"
_OAUTH, _MSK = "OAUTHBEARER", "AWS_MSK_IAM"


def parse_connection(given: Mapping[str, Any]) -> "Connection":
    from gmstream.kafka.connection import Connection
    from gmstream.tls import client_context

    flags, broker = check(BrokerOptions, given), given["broker"]
    _check_together(flags)
    has_tls = _has_tls(flags, Connection.parse(broker).hosts)
    tls = client_context(flags["tls_ca"], flags["tls_cert"], flags["tls_key"]) if has_tls else None
    parse = functools.partial(Connection.parse, broker, client_id=flags["client_id"], tls=tls)
    if flags["sasl"] in (_OAUTH, _MSK):
        return parse(sasl=_OAUTH, tokens=_tokens(flags, broker))
    password = _password(flags, "--sasl", "password") if flags["sasl"] else None
    return parse(sasl=flags["sasl"], username=flags["username"], password=password)


def _has_tls(flags: BrokerOptions, hosts: list[str]) -> bool:
    if flags["tls_ca"] or flags["tls_cert"] or flags["sasl"] == _MSK:
        if flags["tls"] is False:
            note(f"TLS stays on, as --tls-ca, --tls-cert and {_MSK} each imply it")
        return True
    if flags["tls"] is None and flags["sasl"] in ("PLAIN", _OAUTH):  # these send the secret itself
        from gmstream.web.access import is_loopback

        return not all(map(is_loopback, hosts))
    return bool(flags["tls"])


def _check_together(flags: BrokerOptions) -> None:
    sasl, has_login = flags["sasl"], flags["username"] or flags["password_file"]
    if flags["tls_key"] and not flags["tls_cert"]:
        raise ConfigError("--tls-key is the key of a certificate: give --tls-cert too")
    if has_login and not sasl:
        raise ConfigError("a username or password needs a mechanism: give --sasl too")
    if has_login and sasl == _MSK:
        raise ConfigError(f"{_MSK} uses AWS credentials: leave out the username and password")
    if (flags["oauth_url"] or flags["oauth_scope"] or flags["oauth_extensions"]) and sasl != _OAUTH:
        raise ConfigError(f"the --oauth flags need --sasl {_OAUTH}")
    if sasl == _OAUTH and (flags["username"] or flags["oauth_scope"]) and not flags["oauth_url"]:
        raise ConfigError("a client id or scope is for a token endpoint: give --oauth-url too")


def _password(flags: BrokerOptions, flag: str, meaning: str) -> str:
    password = read_secret(PASSWORD_VARIABLE, flags["password_file"])
    if not (flags["username"] and password):
        raise ConfigError(f"{flag} needs --username, and a {meaning} in {_PASSWORD_PLACES}")
    return password


def _tokens(flags: BrokerOptions, broker: str) -> "TokenProvider":
    from gmstream.auth import sources
    from gmstream.kafka.sasl.oauth import TokenProvider, msk_region

    if flags["sasl"] == _MSK:
        return TokenProvider.msk(msk_region(broker))
    extensions = sources.parse_extensions(flags["oauth_extensions"] or "", "--oauth-extensions")
    if flags["oauth_url"]:
        client = flags["username"] or "", _password(flags, "--oauth-url", "client secret")
        return TokenProvider.oidc(
            flags["oauth_url"], *client, scope=flags["oauth_scope"], extensions=extensions
        )
    if tokens := sources.from_secret(PASSWORD_VARIABLE, flags["password_file"]):
        return TokenProvider(tokens, extensions)
    raise ConfigError(f"{_OAUTH} needs --oauth-url, or else a token in {_PASSWORD_PLACES}")
