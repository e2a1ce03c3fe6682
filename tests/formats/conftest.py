"""A Schema Registry on loopback that answers the read requests of Confluent's REST API.

It is a stand-in. Each `dialect` follows that registry's source in how it denies a request.
"""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.errors import SchemaNeeded
from gmstream.formats.registry.credential import OAUTH_URL, PASSWORD, TOKEN, USERNAME
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from tests.formats.decoding import message

FORBIDDEN = 403, {"error_code": 403, "message": "Forbidden"}


class Registry(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.schemas = {}
        self.subjects = {}
        self.requests = []
        self.last_headers = None
        self.authorization = None
        self.failure = None  # a status and a body to give in place of every answer
        self.dialect = "confluent"  # or redpanda, karapace, or karapace-5, which says 403 at times
        self.readable = None  # the subjects that the credential may read, if not all
        self.guids = {}
        self.in_context = {}  # by id and subject: schemas that only ?subject= finds

    def add(self, schema, kind=None, subject=None, references=(), text=None):
        """Register a schema as version 1 of `subject`. `references` maps names to subjects.

        `text` is the .proto file of a serialised schema.
        """
        entry = {"schema": schema if isinstance(schema, str) else json.dumps(schema)}
        if text:
            entry["text"] = text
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
        return MessageDecoder(Pipeline(Fields(schema_registry=self.url, **settings)))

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
        query = {name: values[0] for name, values in parse_qs(url.query).items()}
        is_karapace = self.dialect.startswith("karapace")
        serialises = query.get("format") == "serialized"
        match url.path.split("/")[1:]:
            case ["schemas", "ids", number]:
                entry = self.in_context.get((int(number), query.get("subject")))
                entry, code = entry or self.schemas.get(int(number)), 40403
                under = [name for name, each in self.subjects.items() if each is entry]
                may_read = self.readable is None or any(map(self.may_read, under))
                if not may_read and is_karapace:
                    entry = None
                elif not may_read and (entry or self.dialect == "redpanda"):
                    return FORBIDDEN
            case ["schemas", "guids", guid] if self.dialect == "confluent":
                entry, code = self.guids.get(guid), 40403
            case ["subjects", subject, "versions", "1" | "latest"]:
                entry, code = self.subjects.get(unquote(subject)), 40401
                serialises &= not is_karapace
                if not self.may_read(unquote(subject)):
                    if self.dialect != "karapace":
                        return FORBIDDEN
                    entry = None
            case ["subjects"]:
                return 200, [name for name in self.subjects if name and self.may_read(name)]
            case ["_health"] if is_karapace:
                return 200, {"karapace_version": "6", "status": {"schema_registry_ready": True}}
            case _:
                entry, code = None, 404
        if entry is None:
            return 404, {"error_code": code, "message": "Not found"}
        if entry.get("schemaType") != "PROTOBUF":
            return (501, {"error_code": 501}) if "format" in query else (200, entry)
        return 200, entry if serialises else entry | {"schema": entry.get("text", entry["schema"])}

    def may_read(self, subject):
        return self.readable is None or subject in self.readable


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.last_headers = self.headers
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
    for name in (USERNAME, PASSWORD, TOKEN, OAUTH_URL):
        monkeypatch.delenv(name, raising=False)
    with Registry() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
