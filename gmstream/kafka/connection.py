"""How to reach a Kafka cluster, in the form that Kafka's clients take, and their life cycle."""

import re
import ssl
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.sasl.oauth import TokenProvider, for_aiokafka
from gmstream.kafka.sasl.redaction import hide_credentials
from gmstream.tls import client_context

_CERTIFICATE = "that its certificate is trusted and names that host"
_PASSWORD = "the SASL mechanism, username and password"
_TOKEN = "that it offers OAUTHBEARER and accepts this token's issuer, audience and expiry"
_THINGS_TO_CHECK = {
    "PLAINTEXT": "and whether it needs TLS or SASL",
    "SSL": f"{_CERTIFICATE}, and whether it needs a client certificate or SASL",
    "SASL_PLAINTEXT": "{sign_in}, and whether it needs TLS",
    "SASL_SSL": f"{_CERTIFICATE}, and {{sign_in}}. If it has no TLS, a command needs --no-tls",
}
_SHARED_OPTIONS = (
    "security_protocol",
    "ssl_context",
    "sasl_mechanism",
    "sasl_plain_username",
    "sasl_plain_password",
    "sasl_kerberos_service_name",
    "sasl_kerberos_domain_name",
)
_ADDRESS = re.compile(r"(?:kafka://)?(\[[0-9A-Fa-f:]+\]|[\w.-]+)(?::([0-9]{1,5}))?")


@dataclass(frozen=True)
class Connection:
    brokers: tuple[str, ...]
    security: dict[str, Any] = field(default_factory=dict, repr=False)
    """Keyword arguments for aiokafka. They can hold a password."""
    client_id: str = "gmstream"

    def __post_init__(self) -> None:
        if "sasl_mechanism" in self.security:
            hide_credentials()

    @classmethod
    def parse(
        cls,
        brokers: str,
        *,
        client_id: str = client_id,
        tls: ssl.SSLContext | None = None,
        sasl: str | None = None,
        username: str | None = None,
        password: str | None = None,
        tokens: TokenProvider | None = None,
    ) -> Self:
        """`brokers` is one HOST:PORT, or several with commas between."""
        protocol = ("SASL_" if sasl else "") + ("SSL" if tls else "PLAINTEXT")
        security: dict[str, Any] = {"security_protocol": protocol}
        if tls:
            security["ssl_context"] = tls
        if sasl:
            security["sasl_mechanism"] = sasl
            security["sasl_plain_username"] = username
            security["sasl_plain_password"] = password
            security["sasl_oauth_token_provider"] = tokens
        return cls(tuple(map(_parse_address, brokers.split(","))), security, client_id)

    @classmethod
    def of_kafka_python(cls, brokers: str, options: Mapping[str, Any]) -> Self:
        """From kafka-python's options for TLS and SASL. Those that tune its consumer do nothing."""
        from kafka import KafkaConsumer  # late, since nothing else needs it

        if unknown := options.keys() - KafkaConsumer.DEFAULT_CONFIG.keys():
            raise ConfigError(f"{min(unknown)} is not one of kafka-python's options")
        security = {name: options[name] for name in _SHARED_OPTIONS if options.get(name)}
        if "SSL" in security.get("security_protocol", "") and "ssl_context" not in security:
            ca, cert, key = (options.get(f"ssl_{name}file") for name in ("ca", "cert", "key"))
            password = options.get("ssl_password") or ""
            tls = security["ssl_context"] = client_context(ca, cert, key, password)
            tls.check_hostname = options.get("ssl_check_hostname", True)
            if revoked := options.get("ssl_crlfile"):
                tls.load_verify_locations(revoked)
                tls.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
        if provider := options.get("sasl_oauth_token_provider"):
            security["sasl_oauth_token_provider"] = for_aiokafka(provider)
        return cls(cls.parse(brokers).brokers, security, options.get("client_id", cls.client_id))

    def __str__(self) -> str:
        return ",".join(self.brokers)

    @property
    def hosts(self) -> list[str]:
        return [address.rpartition(":")[0].strip("[]").lower() for address in self.brokers]

    @property
    def options(self) -> dict[str, Any]:
        return {
            "bootstrap_servers": list(self.brokers),
            "client_id": self.client_id,
            **self.security,
        }

    def unreachable(self) -> UnavailableError:
        """The error for a failed first contact. Kafka's clients do not say why it failed."""
        protocol = self.security.get("security_protocol", "PLAINTEXT")
        provider = self.security.get("sasl_oauth_token_provider")
        if isinstance(provider, TokenProvider) and provider.tokens.failure:
            return UnavailableError(provider.tokens.failure)
        things = _THINGS_TO_CHECK[protocol].format(sign_in=_TOKEN if provider else _PASSWORD)
        return UnavailableError(
            f"cannot connect to Kafka at {self} ({protocol}): "
            f"check the address and that the broker is running, {things}"
        )


class Lifecycle(ABC):
    """A client runs from `start` to `stop`, or for the length of an `async with` block."""

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def stop(self) -> None:
        """Also called after a `start` that failed part of the way."""

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            await self.stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()


def _parse_address(address: str) -> str:
    match = _ADDRESS.fullmatch(address.strip())
    if not match or not 0 < int(match[2] or 9092) < 65536:
        shown = address.rpartition("@")[2]  # what stands before an @ may be a password
        raise ConfigError(f"broker {shown!r} is not HOST:PORT, such as localhost:9092")
    return f"{match[1]}:{match[2] or 9092}"
