"""What the environment gives for signing in to a Schema Registry."""

import os
from base64 import b64encode

from gmstream.auth import sources
from gmstream.errors import ConfigError
from gmstream.secrets import read_secret

USERNAME = "GMSTREAM_SCHEMA_REGISTRY_USERNAME"
PASSWORD = "GMSTREAM_SCHEMA_REGISTRY_PASSWORD"
TOKEN = "GMSTREAM_SCHEMA_REGISTRY_TOKEN"
OAUTH_URL = "GMSTREAM_SCHEMA_REGISTRY_OAUTH_URL"
OAUTH_SCOPE = "GMSTREAM_SCHEMA_REGISTRY_OAUTH_SCOPE"
OAUTH_EXTENSIONS = "GMSTREAM_SCHEMA_REGISTRY_OAUTH_EXTENSIONS"
VARIABLES = f"{USERNAME} and {PASSWORD}, or {TOKEN}"

# Confluent Cloud's registry takes as headers what its brokers take as SASL extensions.
_HEADERS = {"logicalCluster": "target-sr-cluster", "identityPoolId": "Confluent-Identity-Pool-Id"}


class Credential:
    """A token, else tokens from an OIDC provider, else a username and password, else nothing."""

    def __init__(self) -> None:
        self._headers = _extension_headers()
        self._tokens = sources.from_secret(TOKEN)
        self.advice = f"Set {VARIABLES}"
        """What to do if the registry refuses it."""
        username, password = os.environ.get(USERNAME), read_secret(PASSWORD)
        if not self._tokens and (url := os.environ.get(OAUTH_URL)):
            if not (username and password):
                raise ConfigError(
                    f"{OAUTH_URL} needs a client id in {USERNAME} and its secret in {PASSWORD}"
                )
            self._tokens = sources.from_oidc(url, username, password, os.environ.get(OAUTH_SCOPE))
            self.advice = f"Check that it accepts the tokens from {OAUTH_URL}, and their scope"
        elif username:
            pair = os.fsencode(f"{username}:{password or ''}")
            self._headers["Authorization"] = f"Basic {b64encode(pair).decode()}"
        self.is_set = bool(self._tokens or username)

    def headers(self) -> dict[str, str]:
        """Blocks, and raises UnavailableError if there is no token to be had."""
        if self._tokens:
            return self._headers | {"Authorization": f"Bearer {self._tokens.get()}"}
        return self._headers

    def refused(self) -> None:
        if self._tokens:
            self._tokens.refused()


def _extension_headers() -> dict[str, str]:
    extensions = sources.parse_extensions(os.environ.get(OAUTH_EXTENSIONS, ""), OAUTH_EXTENSIONS)
    if not extensions.keys() <= _HEADERS.keys():
        raise ConfigError(f"{OAUTH_EXTENSIONS} takes only {' and '.join(_HEADERS)}")
    return {_HEADERS[name]: value for name, value in extensions.items()}
