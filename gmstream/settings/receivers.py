"""Where notifications go: the settings `webhook` and `alertmanager`, of a stream or a rule."""

import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, urlsplit

from gmstream.errors import ConfigError
from gmstream.secrets import read_secret

_MAX_URLS = 10
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_ONLY_VARIABLES_AS_SECRET = re.compile(r"([^:]*:)?\$\{\w+\}")

Kind = Literal["webhook", "alertmanager"]
KINDS: tuple[Kind, ...] = ("webhook", "alertmanager")


class Receiver(NamedTuple):
    kind: Kind
    template: str
    """A URL, in which `${NAME}` stands for a secret from the environment."""

    def url(self) -> str:
        def secret(variable: re.Match[str]) -> str:
            if (value := read_secret(variable[1])) is None:
                raise ConfigError(
                    f"{self.kind} needs {variable[1]}: set that, or {variable[1]}_FILE"
                )
            return quote(value, safe="") if self.template.startswith("@", variable.end()) else value

        return check_url(_VARIABLE.sub(secret, self.template), self.kind)


def parse_receivers(
    given: Mapping[str, Any], inherited: tuple[Receiver, ...] = ()
) -> tuple[Receiver, ...]:
    """A rule inherits the stream's receivers of each kind, unless it sets that kind itself."""
    receivers: list[Receiver] = []
    for kind in KINDS:
        if (value := given.get(kind)) is None:
            receivers += (receiver for receiver in inherited if receiver.kind == kind)
            continue
        templates = value if isinstance(value, list | tuple) else [value]
        if len(templates) > _MAX_URLS or not all(isinstance(url, str) for url in templates):
            raise ConfigError(f"{kind} must be a URL, or a list of up to {_MAX_URLS}")
        receivers += (Receiver(kind, _check_template(url, kind)) for url in templates)
    return tuple(dict.fromkeys(receivers))


def check_url(url: object, setting: str) -> str:
    """The error does not repeat the URL, which may hold a secret."""
    try:
        parts = urlsplit(url) if isinstance(url, str) and not re.search(r"\s", url) else None
        if parts and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return str(url)
    except ValueError:
        pass
    raise ConfigError(f"{setting} is not a URL such as https://alerts.example.com")


def _check_template(template: str, kind: Kind) -> str:
    credentials = re.match(r"[^/]*//([^/?#]*)@", template)
    if credentials and not _ONLY_VARIABLES_AS_SECRET.fullmatch(credentials[1]):
        raise ConfigError(
            f"{kind} holds a credential. Put it in the environment, and write "
            "https://user:${PASSWORD}@host or https://${TOKEN}@host"
        )
    return template if _VARIABLE.search(template) else check_url(template, kind)
