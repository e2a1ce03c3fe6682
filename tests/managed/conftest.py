"""A real broker that is set up as managed services are, and its identity provider."""

import contextlib
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
from kafka import KafkaAdminClient

from gmstream.devkafka import LocalKafka, free_port
from gmstream.devkafka.jars import kafka_jars
from gmstream.devkafka.java import find_java
from tests import brokers
from tests.auth.identity import AUDIENCE, CLIENT_ID, ISSUER, SECRET, IdentityProvider
from tests.worker.commands import new_source
from tests.worker.secured import PASSWORD, Secured, Way, write_certificates

_LISTENERS = {"OIDC": "SASL_SSL", "IAM": "SASL_SSL", "BRIEF": "SASL_PLAINTEXT"}
_SECURITY = "org.apache.kafka.common.security"


class _PluggedKafka(LocalKafka):
    def __init__(self, classes, properties, settings):
        super().__init__(settings=settings)
        self._classes, self._properties = classes, properties

    def _java_command(self):
        java, *options, path = super()._java_command()
        properties = [f"-D{name}={value}" for name, value in self._properties.items()]
        return [java, *properties, *options, f"{path}{os.pathsep}{self._classes}"]


@dataclass(frozen=True)
class Managed(Secured):
    log_file: Path
    """It has each request, and each connection that was closed for its expired session."""


@pytest.fixture(scope="session")
def provider():
    with IdentityProvider() as server:
        yield server


@pytest.fixture
def identity(provider, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    provider.reset()
    return provider


@pytest.fixture(scope="session")
def kafka(provider, tmp_path_factory):
    brokers.require_local_kafka()
    folder = tmp_path_factory.mktemp("managed")
    _compile_plugins(folder)
    files = write_certificates(folder)
    at = {name: f"127.0.0.1:{free_port()}" for name in _LISTENERS}
    properties = {
        "org.apache.kafka.sasl.oauthbearer.allowed.urls": provider.keys_url,
        "org.slf4j.simpleLogger.log.kafka.request.logger": "debug",
        "org.slf4j.simpleLogger.log.kafka.network.Processor": "debug",
    }
    ways = {
        "OIDC": Way(
            at["OIDC"],
            files["ca"],
            sasl="OAUTHBEARER",
            username=CLIENT_ID,
            password=SECRET,
            oauth_url=provider.url,
        ),
        "IAM": Way(at["IAM"], files["ca"], sasl="AWS_MSK_IAM"),
        "brief sessions": Way(at["BRIEF"], sasl="PLAIN", username="alice", password=PASSWORD),
    }
    with (
        _PluggedKafka(folder, properties, _settings(at, files, provider)) as broker,
        contextlib.closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin,
    ):
        yield Managed(broker.address, admin, ways, broker.log_file)


@pytest.fixture
def source(kafka):
    return new_source(kafka)


def _compile_plugins(folder):
    """Debian's JRE has the compiler too, though no `javac` command."""
    javac = [find_java(), "--module", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
    jars = os.pathsep.join(map(str, kafka_jars()))
    sources = Path(__file__).parent.glob("*.java")
    subprocess.run([*javac, "-cp", jars, "-d", folder, *sources], check=True)


def _settings(at, files, provider):
    protocols = _LISTENERS | {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"}
    oauth = f"{_SECURITY}.oauthbearer.OAuthBearerLoginModule required"
    bearer = {
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "oauthbearer.sasl.jaas.config": f'{oauth} unsecuredLoginStringClaim_sub="broker";',
        "oauthbearer.connections.max.reauth.ms": 3_600_000,  # or sessions outlive their tokens
    }
    validator = "oauthbearer.sasl.server.callback.handler.class"
    jwt = f"{_SECURITY}.oauthbearer.OAuthBearerValidatorCallbackHandler"
    by_listener = {
        "oidc": bearer | {validator: jwt},
        "iam": bearer | {validator: "SignedUrlValidator"},
        "brief": {
            "sasl.enabled.mechanisms": "PLAIN",
            "plain.sasl.jaas.config": (
                f'{_SECURITY}.plain.PlainLoginModule required user_alice="{PASSWORD}";'
            ),
            "plain.connections.max.reauth.ms": 4000,
        },
    }
    return brokers.SETTINGS | {
        "listeners": ",".join(f"{name}://{address}" for name, address in at.items()),
        "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": files["broker"],
        "sasl.oauthbearer.jwks.endpoint.url": provider.keys_url,
        "sasl.oauthbearer.expected.audience": AUDIENCE,
        "sasl.oauthbearer.expected.issuer": ISSUER,
        "sasl.oauthbearer.clock.skew.seconds": 0,
        "create.topic.policy.class.name": "StrictPolicy",
        **{
            f"listener.name.{listener}.{name}": value
            for listener, settings in by_listener.items()
            for name, value in settings.items()
        },
    }
