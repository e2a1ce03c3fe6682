"""What the broker's flags choose. Each command is stopped before it connects."""

import pytest

from gmstream.kafka.connection import Connection
from tests.cli.runner import run, write

PLAIN = ("--sasl=PLAIN", "--username=alice")
REMOTE = "--broker=kafka.invalid"


class StopError(Exception):
    pass


@pytest.fixture
def protocol(monkeypatch):
    """`protocol(*arguments)` is the security protocol that a command would use."""
    parse = Connection.parse

    def stop(broker, **settings):
        connection = parse(broker, **settings)
        if settings:  # The first call only finds the hosts.
            raise StopError(connection.options["security_protocol"])
        return connection

    def choose(*arguments):
        with pytest.raises(StopError) as stopped:
            run(*arguments)
        return str(stopped.value)

    monkeypatch.setenv("GMSTREAM_KAFKA_PASSWORD", "hunter2")
    monkeypatch.setattr(Connection, "parse", stop)
    return choose


@pytest.mark.parametrize("sasl", [PLAIN, ["--sasl=oauthbearer"]])
@pytest.mark.parametrize("command", ["worker", "preview", "send - --topic=t", "demo"])
def test_a_secret_leaves_the_machine_under_tls_unless_that_is_declined(protocol, command, sasl):
    assert protocol(*command.split(), REMOTE, *sasl) == "SASL_SSL"
    assert protocol(*command.split(), REMOTE, *sasl, "--no-tls") == "SASL_PLAINTEXT"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--broker=LocalHost,kafka://127.0.0.2:9093,[::1]:9092", *PLAIN], "SASL_PLAINTEXT"),
        (["--broker=localhost,kafka.invalid", *PLAIN], "SASL_SSL"),
        (["--broker=localhost", "--tls", *PLAIN], "SASL_SSL"),
        ([REMOTE, "--sasl=SCRAM-SHA-256", "--username=alice"], "SASL_PLAINTEXT"),
        ([REMOTE], "PLAINTEXT"),
    ],
)
def test_the_default_depends_on_the_mechanism_and_on_every_address(protocol, flags, expected):
    assert protocol("worker", *flags) == expected


@pytest.mark.parametrize(
    ("line", "flags", "expected"),
    [
        ("", [], "SASL_SSL"),
        ("tls=false", [], "SASL_PLAINTEXT"),
        ("tls=false", ["--tls"], "SASL_SSL"),
    ],
)
def test_a_config_file_can_decline_tls(protocol, tmp_path, line, flags, expected):
    config = write(tmp_path / "a.toml", f"{line}\n[streams.a]\n")
    assert protocol("worker", "--config", config, REMOTE, *PLAIN, *flags) == expected
