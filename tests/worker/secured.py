"""A real broker with a listener for each kind of security, and the ways to get in."""

import contextlib
import os
import re
import ssl
from dataclasses import dataclass, replace
from pathlib import Path

import trustme
from cryptography.hazmat.primitives import serialization
from kafka import KafkaAdminClient
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialUpsertion,
)

from gmstream.devkafka import LocalKafka, free_port
from tests import brokers
from tests.waiting import wait_until
from tests.workers import flags

PASSWORD = "right-hunter2 é,="
WRONG_PASSWORD = "wrong-hunter2"
_LISTENERS = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_PLAINTEXT", "BOTH": "SASL_SSL"}
_SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")


@dataclass(frozen=True)
class Way:
    """A listener's address, and what a client presents there."""

    broker: str
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    sasl: str | None = None
    username: str | None = None
    password: str | None = None
    oauth_url: str | None = None
    oauth_scope: str | None = None
    oauth_extensions: str | None = None

    @property
    def flags(self):
        return flags(**vars(self) | {"password": None})

    @property
    def env(self):
        return os.environ | {"GMSTREAM_KAFKA_PASSWORD": self.password or ""}

    @property
    def options(self):
        """The same for kafka-python, made without any of gmstream's code."""
        protocol = ("SASL_" if self.sasl else "") + ("SSL" if self.tls_ca else "PLAINTEXT")
        options = {"security_protocol": protocol}
        if self.tls_ca:
            options["ssl_context"] = ssl.create_default_context(cafile=self.tls_ca)
        if self.tls_cert:
            options["ssl_context"].load_cert_chain(self.tls_cert, self.tls_key)
        if self.sasl:
            options["sasl_mechanism"] = self.sasl
            options["sasl_plain_username"] = self.username
            options["sasl_plain_password"] = self.password
        return options


@dataclass(frozen=True)
class Secured:
    address: str
    """The plain listener, where everything is allowed."""
    admin: KafkaAdminClient
    ways: dict[str, Way]

    def allow(self, user, rules):
        """Each rule is (operation, kind of resource, name)."""
        acls = []
        for operation, kind, name in rules:
            resource = ResourcePattern(ResourceType[kind.upper()], name)
            operation = ACLOperation[re.sub("(?<=.)(?=[A-Z])", "_", operation).upper()]
            acls.append(ACL(f"User:{user}", "*", operation, ACLPermissionType.ALLOW, resource))
        assert not self.admin.create_acls(acls)["failed"]


@contextlib.contextmanager
def secured_kafka(folder):
    """The user `alice` may do anything, and `bob` only what he is allowed."""
    brokers.require_local_kafka()
    files = write_certificates(folder)
    at = {name: f"127.0.0.1:{free_port()}" for name in _LISTENERS}
    protocols = _LISTENERS | {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"}
    settings = brokers.SETTINGS | {
        "listeners": ",".join(f"{name}://{address}" for name, address in at.items()),
        "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": files["broker"],
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": files["ca"],
        "listener.name.mutual.ssl.client.auth": "required",
        "ssl.principal.mapping.rules": "RULE:.*CN=([^,]*).*/$1/",
        "sasl.enabled.mechanisms": ",".join(("PLAIN", *_SCRAM)),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:alice",
    }
    module = "org.apache.kafka.common.security.{}LoginModule required {};"
    users = f'user_alice="{PASSWORD}" user_bob="{PASSWORD}"'
    for listener in ("sasl", "both"):
        setting = f"listener.name.{listener}.{{}}.sasl.jaas.config"
        settings[setting.format("plain")] = module.format("plain.Plain", users)
        for mechanism in _SCRAM:
            settings[setting.format(mechanism.lower())] = module.format("scram.Scram", "")

    with (
        LocalKafka(settings=settings) as kafka,
        contextlib.closing(KafkaAdminClient(bootstrap_servers=kafka.address)) as admin,
    ):
        for mechanism in _SCRAM:
            credential = UserScramCredentialUpsertion("alice", mechanism, PASSWORD)
            assert admin.alter_user_scram_credentials([credential]) == {"alice": None}

        def known():
            return admin.describe_user_scram_credentials(["alice"])["alice"]["credential_infos"]

        wait_until(lambda: len(known()) == len(_SCRAM), "the broker to know the passwords")
        yield Secured(kafka.address, admin, _ways(at, files))


def _ways(at, files):
    alice = {"username": "alice", "password": PASSWORD}
    tls = Way(at["TLS"], files["ca"])
    plain = Way(at["BOTH"], files["ca"], sasl="PLAIN", **alice)
    scram = Way(at["SASL"], sasl="SCRAM-SHA-256", **alice)
    return {
        "TLS": tls,
        "client certificate": Way(at["MUTUAL"], files["ca"], files["cert"], files["key"]),
        "PLAIN over TLS": plain,
        "SCRAM-256": scram,
        "SCRAM-512 over TLS": replace(plain, sasl="SCRAM-SHA-512"),
        "wrong PLAIN password": replace(plain, password=WRONG_PASSWORD),
        "wrong SCRAM password": replace(scram, password=WRONG_PASSWORD),
        "untrusted certificate": replace(tls, tls_ca=files["other-ca"]),
        "another host's certificate": replace(
            tls, broker=tls.broker.replace("127.0.0.1", "localhost")
        ),
        "no client certificate": replace(tls, broker=at["MUTUAL"]),
        "plaintext against TLS": Way(at["TLS"]),
        "no SASL": Way(at["SASL"]),
    }


def write_certificates(folder):
    authority = trustme.CA()
    broker = authority.issue_cert("127.0.0.1")
    client = authority.issue_cert("client.test", common_name="alice")
    pkcs8 = serialization.load_pem_private_key(broker.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    contents = {
        "ca": authority.cert_pem.bytes(),
        "other-ca": trustme.CA().cert_pem.bytes(),
        "broker": pkcs8 + broker.cert_chain_pems[0].bytes(),  # Kafka reads only PKCS #8 keys
        "cert": client.cert_chain_pems[0].bytes(),
        "key": client.private_key_pem.bytes(),
    }
    for name, content in contents.items():
        (folder / f"{name}.pem").write_bytes(content)
    return {name: folder / f"{name}.pem" for name in contents}
