"""A Schema Registry on loopback that answers the two read requests of Confluent's REST API."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

from gmstream.events import Fields, MessageDecoder, SchemaNeeded
from gmstream.events.messages.registry.client import PASSWORD, TOKEN, USERNAME
from tests.events.decoding import message


class Registry(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.schemas = {}
        self.subjects = {}
        self.requests = []
        self.authorization = None
        self.failure = None  # a status and a body to give in place of every answer
        self.serialises = True

    def add(self, schema, kind=None, subject=None, references=()):
        """Register a schema as version 1 of `subject`. `references` maps names to subjects."""
        entry = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        if kind:  # The API leaves the type out for Avro.
            entry["schemaType"] = kind
        if references:
            entry["references"] = [
                {"name": name, "subject": to, "version": 1} for name, to in references.items()
            ]
        schema_id = len(self.schemas) + 1
        self.schemas[schema_id] = self.subjects[subject] = entry
        return schema_id

    def decoder(self, **settings):
        return MessageDecoder(Fields(schema_registry=self.url, **settings))

    def decode(self, *values, decoder=None, topic=None, **settings):
        """Decode as the worker does."""
        decoder = decoder or self.decoder(**settings)
        messages = [message(value) for value in values]
        for _ in ("keys", "values"):
            try:
                return decoder.decode(messages, topic)
            except SchemaNeeded as needed:
                decoder.fetch_schemas(needed)
        return decoder.decode(messages, topic)

    def answer(self, target, authorization):
        self.requests.append(target)
        if self.failure:
            return self.failure
        if self.authorization and authorization != self.authorization:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        url = urlsplit(target)
        match url.path.split("/")[1:]:
            case ["schemas", "ids", number]:
                entry, code = self.schemas.get(int(number)), 40403
            case ["subjects", subject, "versions", "1"]:
                entry, code = self.subjects.get(unquote(subject)), 40401
            case _:
                entry, code = None, 404
        if entry is None:
            return 404, {"error_code": code, "message": "Not found"}
        asked = parse_qs(url.query).get("format") == ["serialized"]
        if entry.get("schemaType") != "PROTOBUF":
            return (501, {"error_code": 501}) if asked else (200, entry)
        return 200, entry if asked and self.serialises else entry | {"schema": 'syntax = "proto3";'}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, body = self.server.answer(self.path, self.headers["Authorization"])
        self.send_response(status)
        if status == 302:
            self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *args):
        pass


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in (USERNAME, PASSWORD, TOKEN):
        monkeypatch.delenv(name, raising=False)
    with Registry() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
