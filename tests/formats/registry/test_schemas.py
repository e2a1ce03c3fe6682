import sys
import traceback
from base64 import b64encode

import pytest

from gmstream.errors import ConfigError, UnavailableError
from gmstream.formats.errors import SchemaNeeded
from gmstream.formats.registry.credential import PASSWORD, TOKEN, USERNAME
from tests.formats.decoding import event, listed, message, reasons
from tests.formats.messages.writing import avro, avro_record, framed

SCHEMA = avro_record("Event", id="long")
VALUE = avro(1, SCHEMA, {"id": 7})


def test_decoding_asks_for_all_missing_schemas_and_fetches_each_once(registry):
    values = [avro(registry.add(SCHEMA), SCHEMA, {"id": 7}) for _ in range(2)] * 3
    decoder = registry.decoder()
    with pytest.raises(SchemaNeeded) as caught:
        decoder.decode([message(value) for value in values])
    assert ({each.id for each in caught.value.ids}, registry.requests) == ({1, 2}, [])
    for _ in range(2):
        assert len(registry.decode(*values, decoder=decoder).events) == 6
    assert registry.requests == ["/schemas/ids/1", "/schemas/ids/2"]


def test_an_unknown_id_is_rejected_until_it_is_registered(registry):
    decoder = registry.decoder()
    batch = registry.decode(VALUE, {"id": 1}, decoder=decoder)
    assert (reasons(batch), listed(batch)) == ([(0, "unknown_schema")], [event(1, row=1)])
    registry.add(SCHEMA)
    assert listed(registry.decode(VALUE, decoder=decoder)) == [event(7)]


@pytest.mark.parametrize(
    "failure",
    [
        (500, {"error_code": 50001, "message": "Error in the backend data store"}),
        (429, b""),
        (404, b"<html>A proxy's page</html>"),
        (404, {"error_code": 404, "message": "HTTP 404 Not Found"}),
        (200, b"<html>Sign in</html>"),
        (200, b'{"schema": "cut sh'),
        (302, b""),
    ],
)
def test_an_outage_rejects_nothing(registry, failure):
    registry.add(SCHEMA)
    decoder = registry.decoder()
    registry.failure = failure
    with pytest.raises(UnavailableError, match=f"HTTP {failure[0]}"):
        registry.decode(VALUE, decoder=decoder)
    assert len(registry.requests) == 1
    registry.failure = None
    assert listed(registry.decode(VALUE, decoder=decoder)) == [event(7)]


def test_a_registry_that_is_down_stops_only_new_schemas(registry):
    registry.add(SCHEMA)
    decoder = registry.decoder()
    registry.decode(VALUE, decoder=decoder)
    registry.shutdown()
    registry.server_close()
    assert listed(registry.decode(VALUE, decoder=decoder)) == [event(7)]
    with pytest.raises(UnavailableError, match="cannot be reached"):
        registry.decode(framed(2, b""), decoder=decoder)


@pytest.mark.parametrize(
    ("environment", "header"),
    [
        ({USERNAME: "me", PASSWORD: "s3cret"}, "Basic " + b64encode(b"me:s3cret").decode()),
        ({TOKEN: "s3cret\n"}, "Bearer s3cret"),
    ],
)
def test_credentials_come_from_the_environment(registry, monkeypatch, caplog, environment, header):
    caplog.set_level("DEBUG")
    registry.add(SCHEMA)
    for name, secret in environment.items():
        monkeypatch.setenv(name, secret)
    registry.authorization = "another"
    with pytest.raises(UnavailableError, match=f"refused access.*{PASSWORD}") as caught:
        registry.decode(VALUE)
    registry.authorization = header
    assert listed(registry.decode(VALUE)) == [event(7)]
    shown = "".join(traceback.format_exception(caught.value)) + caplog.text
    assert "s3cret" not in shown
    assert header.split()[1] not in shown


def test_a_token_that_cannot_be_sent_is_not_repeated(registry, monkeypatch):
    monkeypatch.setenv(TOKEN, "s3cret\nmore")
    with pytest.raises(ConfigError) as caught:
        registry.decoder()
    assert "s3cret" not in str(caught.value)


def test_json_schema_messages(registry):
    value = framed(registry.add({"type": "object"}, "JSON"), b'{"id": 7}')
    assert listed(registry.decode(value)) == [event(7)]


def test_a_named_format_is_the_only_one(registry):
    registry.add(SCHEMA)
    batch = registry.decode(VALUE, {"id": 1}, format="protobuf")
    assert reasons(batch) == [(0, "unknown_schema"), (1, "malformed")]


def test_what_cannot_be_used_is_rejected(registry):
    values = [
        framed(registry.add("{not json"), b""),
        framed(registry.add(SCHEMA, references={"Gone": "gone"}), b""),
        framed(registry.add("", "THRIFT"), b""),
        b"\0\0",
        b"\0\xff\xff\xff\xff",
    ]
    found = [reason for _, reason in reasons(registry.decode(*values))]
    assert found == ["unknown_schema"] * 3 + ["malformed"] * 2


@pytest.mark.parametrize(
    ("extra", "library", "kind"),
    [("avro", "fastavro", None), ("protobuf", "google.protobuf", "PROTOBUF")],
)
def test_a_missing_library_gives_the_install_command(registry, monkeypatch, extra, library, kind):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"gmstream.formats.registry.{extra}", raising=False)
    command = rf"pip install 'gmstream\[{extra}\]'"
    with pytest.raises(ConfigError, match=command):
        registry.decoder(format=extra)
    with pytest.raises(ConfigError, match=command):
        registry.decode(framed(registry.add("", kind), b""))
