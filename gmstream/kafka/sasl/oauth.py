"""Tokens for SASL OAUTHBEARER, in the form that Kafka's clients take."""

import asyncio
import os
import re
from collections.abc import Mapping
from typing import Any, Self

from aiokafka.abc import AbstractTokenProvider

from gmstream.auth import sources
from gmstream.auth.tokens import Tokens
from gmstream.errors import ConfigError

_MSK_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com\b")


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Signs in to Kafka with OAUTHBEARER. Make one with `oidc`, `file` or `msk`.

    Give it to `faust.OAuthCredentials` as `oauth_cb`, or to `read_changelog` as
    `sasl_oauth_token_provider`. Any number of threads and event loops may share it.
    """

    def __init__(self, tokens: Tokens, extensions: Mapping[str, str] | None = None) -> None:
        self.tokens = tokens
        self._extensions = sources.check_extensions(dict(extensions or {}), "extensions")

    @classmethod
    def oidc(
        cls,
        url: str,
        client_id: str,
        client_secret: str,
        *,
        scope: str | None = None,
        extensions: Mapping[str, str] | None = None,
    ) -> Self:
        """Tokens from an OIDC provider, by the client credentials grant.

        Args:
            url: The provider's token endpoint. It is sent the secret, so use `https://`.
            client_id: The client's id at the provider.
            client_secret: The client's secret.
            scope: One scope, or several with spaces between.
            extensions: SASL extensions, which go to the broker with each token. Confluent Cloud
                needs `logicalCluster` and `identityPoolId`.
        """
        return cls(sources.from_oidc(url, client_id, client_secret, scope), extensions)

    @classmethod
    def file(
        cls, path: str | os.PathLike[str], *, extensions: Mapping[str, str] | None = None
    ) -> Self:
        """The token in a file that something else renews.

        Args:
            path: The file, which is read again for each new connection.
            extensions: SASL extensions, which go to the broker with each token.
        """
        return cls(sources.from_file(path), extensions)

    @classmethod
    def msk(cls, region: str) -> Self:
        """Tokens for Amazon MSK's IAM access control. This needs the extra `gmstream[msk]`.

        Args:
            region: The cluster's AWS region, such as `eu-west-3`.
        """
        return cls(sources.from_aws(region))

    async def token(self) -> str:
        """A token that is still valid. Fetching one does not block the event loop.

        Raises:
            UnavailableError: No valid token can be had.
        """
        return await asyncio.to_thread(self.tokens.get)

    def extensions(self) -> dict[str, str]:
        """The SASL extensions to send with each token."""
        return self._extensions


class _AsyncProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, provider: Any) -> None:
        self._provider = provider

    async def token(self) -> str:
        return str(await asyncio.to_thread(self._provider.token))

    def extensions(self) -> Any:
        return self._provider.extensions()


def for_aiokafka(provider: Any) -> Any:
    """A provider that was written for kafka-python has a `token` that blocks."""
    return provider if isinstance(provider, AbstractTokenProvider) else _AsyncProvider(provider)


def msk_region(brokers: str) -> str:
    """The cluster's region is in its brokers' names, unless they are reached by other names."""
    if named := _MSK_HOST.search(brokers):
        return named[1]
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    raise ConfigError("the broker's name does not tell the MSK cluster's region: set AWS_REGION")
