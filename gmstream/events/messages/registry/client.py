"""A client for the two requests of Confluent's Schema Registry API that a reader needs."""

import os
from base64 import b64encode
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import HTTPRedirectHandler, Request, build_opener

import msgspec

from gmstream.errors import ConfigError, UnavailableError
from gmstream.events.messages.errors import SchemaId

USERNAME = "GMSTREAM_SCHEMA_REGISTRY_USERNAME"
PASSWORD = "GMSTREAM_SCHEMA_REGISTRY_PASSWORD"
TOKEN = "GMSTREAM_SCHEMA_REGISTRY_TOKEN"

_TIMEOUT_S = 10
_MAX_REPLY_BYTES = 16 << 20
# No such subject, version or schema. Any other 404 may be a proxy's, or come of a wrong URL.
_NOT_FOUND = (40401, 40402, 40403)


class Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class Schema(msgspec.Struct, rename={"text": "schema", "kind": "schemaType"}):
    """For Protobuf, `text` is a FileDescriptorProto in base 64."""

    text: str
    kind: str = "AVRO"
    references: list[Reference] | None = None


class _Problem(msgspec.Struct):
    error_code: int


class NotRegistered(LookupError):
    """The registry answered, and does not have the schema."""


class Registry:
    """Every method blocks, and raises NotRegistered or UnavailableError."""

    def __init__(self, url: str) -> None:
        self._url = url.rstrip("/")
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        if authorization := _authorization():
            self._headers["Authorization"] = authorization
        self._opener = build_opener(_NoRedirects)

    def schema(self, schema_id: SchemaId) -> Schema:
        kind = "ids" if isinstance(schema_id.id, int) else "guids"
        schema = self._get(path := f"/schemas/{kind}/{schema_id.id}")
        if schema.kind == "PROTOBUF":
            # Asked for only now, as some registries refuse this format for other kinds.
            return self._get(f"{path}?format=serialized")
        return schema

    def references(self, schema: Schema) -> dict[str, Schema]:
        """A schema's direct and indirect references by name, in dependency order."""
        found: dict[str, Schema] = {}
        seen: set[str] = set()
        query = "deleted=true" + ("&format=serialized" if schema.kind == "PROTOBUF" else "")

        def visit(parent: Schema) -> None:
            for reference in parent.references or ():
                if reference.name not in seen:
                    seen.add(reference.name)
                    subject = quote(reference.subject, safe="")
                    child = self._get(f"/subjects/{subject}/versions/{reference.version}?{query}")
                    visit(child)
                    found[reference.name] = child

        visit(schema)
        return found

    def _get(self, path: str) -> Schema:
        request = Request(self._url + path, headers=self._headers)
        try:
            try:
                reply = self._opener.open(request, timeout=_TIMEOUT_S)
            except HTTPError as error:
                reply = error
            with reply:
                status, body = reply.status, reply.read(_MAX_REPLY_BYTES)
        except (OSError, HTTPException) as error:
            raise self._unavailable(f"cannot be reached ({error})", "Check that it runs") from None
        if status in (401, 403):
            advice = f"Set {USERNAME} and {PASSWORD}, or {TOKEN}"
            raise self._unavailable(f"refused access (HTTP {status})", advice)
        try:
            if status == 200:
                return msgspec.json.decode(body, type=Schema)
            # A registry that has no GUIDs lacks the route.
            missing = (*_NOT_FOUND, 404) if "/guids/" in path else _NOT_FOUND
            if status == 404 and msgspec.json.decode(body, type=_Problem).error_code in missing:
                raise NotRegistered(path.partition("?")[0])
        except (msgspec.DecodeError, UnicodeError):
            pass
        advice = "Check its health, and the schema_registry setting"
        raise self._unavailable(f"answered {path} with HTTP {status} and no schema", advice)

    def _unavailable(self, what: str, advice: str) -> UnavailableError:
        return UnavailableError(f"The Schema Registry at {self._url} {what}. {advice}.")


class _NoRedirects(HTTPRedirectHandler):
    """urllib would carry the credentials to wherever a redirect points."""

    def redirect_request(self, *args: Any, **options: Any) -> None:
        return None


def _authorization() -> str | None:
    if token := os.environ.get(TOKEN, "").strip():
        # Checked here because http.client's own complaint would quote it.
        if not (token.isascii() and token.isprintable()):
            raise ConfigError(f"{TOKEN} has a line break or a non-ASCII character. Remove it.")
        return f"Bearer {token}"
    if username := os.environ.get(USERNAME):
        pair = os.fsencode(f"{username}:{os.environ.get(PASSWORD, '')}")
        return f"Basic {b64encode(pair).decode()}"
    return None
