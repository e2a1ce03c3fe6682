"""A client for what a reader needs of Confluent's Schema Registry API.

Registries that check permissions do not all let a client see whether a schema exists:

                 no such id    no permission for the id    no permission for a subject
    Confluent    404           403                         403
    Redpanda     403           403                         403
    Karapace     404           404                         403, or lately 404

Taking every denial for a missing schema would dead-letter good messages while a permission is
missing. Taking it for a missing permission would stop the stream for good at one bad id. So
`Registry.schema` finds out what else the credential may read.
"""

import re
from contextlib import suppress
from http.client import HTTPException
from time import monotonic
from typing import Any
from urllib.parse import quote, urlencode
from urllib.request import Request

import msgspec

from gmstream.auth import http
from gmstream.errors import UnavailableError
from gmstream.formats.errors import SchemaId
from gmstream.formats.registry.credential import VARIABLES, Credential

_ACCEPT = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
_MAX_REPLY_BYTES = 16 << 20
# No such subject, version or schema. Any other 404 may come from a proxy or a wrong URL.
_NOT_FOUND = (40401, 40402, 40403)
# If a denial could mean either, a topic waits this long for the permission, once in each period.
_MAX_WAIT_S, _WAIT_PERIOD_S = 300, 3600
_CONTEXT = re.compile(r":\.[^:]*:")


class Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class Rule(msgspec.Struct):
    name: str | None = None
    type: str | None = None
    tags: list[str] | None = None
    params: dict[str, Any] | None = None
    disabled: bool | None = None


class RuleSet(msgspec.Struct, rename="camel"):
    domain_rules: list[Rule] | None = None
    encoding_rules: list[Rule] | None = None

    @property
    def all(self) -> list[Rule]:
        return [*(self.encoding_rules or ()), *(self.domain_rules or ())]


class SchemaMetadata(msgspec.Struct):
    tags: dict[str, list[str]] | None = None
    properties: dict[str, Any] | None = None


class Schema(msgspec.Struct, rename={"text": "schema", "kind": "schemaType", "rules": "ruleSet"}):
    """For Protobuf, `text` is a FileDescriptorProto in base 64, or else the .proto file."""

    text: str
    kind: str | None = None
    """None for Avro."""
    references: list[Reference] | None = None
    subject: str | None = None
    rules: RuleSet | None = None
    metadata: SchemaMetadata | None = None


class _Problem(msgspec.Struct):
    error_code: int


class NotRegistered(LookupError):
    """The registry is taken not to have a schema. The text completes "The registry ..."."""


class NotPermitted(UnavailableError):
    """The registry answers, but this schema may be one that the credential cannot read."""


class _Denied(Exception):
    """A 403, or a 404 in which the registry says that it has no such thing."""

    def __init__(self, status: int) -> None:
        self.status = status


class Registry:
    """Every method blocks, and raises NotRegistered or UnavailableError."""

    def __init__(self, url: str) -> None:
        self._url = url.rstrip("/")
        self._credential = Credential()
        self._last_read: dict[str | None, SchemaId] = {}  # by subject
        self._waiting_since: dict[str | None, float] = {}

    def schema(self, schema_id: SchemaId) -> Schema:
        try:
            return self._by_id(schema_id)
        except _Denied as denied:
            status = denied.status
        subject = schema_id.subject
        # A registry that checks permissions refuses a client with no credential outright.
        if status == 404 and not self._credential.is_set:
            raise NotRegistered("does not have it")
        of_subject = self._status_of(subject) if subject else None
        if of_subject == 200:
            with suppress(_Denied):  # The permission may have come between the two requests.
                return self._by_id(schema_id)
            raise NotRegistered(f"does not have it under the subject {subject}")
        if status == 404 and of_subject != 403 and not self._hides_schemas():
            raise NotRegistered("does not have it")
        # The topic's schemas may be under other subjects, such as their records' names.
        has_access = (status, of_subject) == (403, 404) or self._can_read_another(subject)
        if has_access and self._has_waited(subject):
            raise NotRegistered("does not have it, or gives no permission to read it")
        raise self._not_permitted(f"the schema {schema_id.id}", status, subject or "that has it")

    def references(self, schema: Schema) -> dict[str, Schema]:
        """A schema's direct and indirect references by name, in dependency order."""
        found: dict[str, Schema] = {}
        seen: set[str] = set()
        query = "deleted=true" + ("&format=serialized" if schema.kind == "PROTOBUF" else "")

        def visit(parent: Schema, parents_subject: str) -> None:
            context = _CONTEXT.match(parents_subject)
            for reference in parent.references or ():
                if reference.name not in seen:
                    seen.add(reference.name)
                    subject = reference.subject
                    if context and not _CONTEXT.match(subject):
                        subject = context[0] + subject
                    child = self._referenced(subject, f"{reference.version}?{query}")
                    visit(child, subject)
                    found[reference.name] = child

        visit(schema, schema.subject or "")
        return found

    def _by_id(self, schema_id: SchemaId) -> Schema:
        if isinstance(schema_id.id, str):
            schema = self._by_guid(schema_id.id)
        elif schema_id.subject is None:
            schema = self._formatted(f"/schemas/ids/{schema_id.id}")
        else:
            # Each context numbers its own schemas, and the subject tells which one is meant.
            try:
                schema = self._formatted(f"/schemas/ids/{schema_id.id}", subject=schema_id.subject)
            except _Denied:  # The credential may be only for the subject that does have it.
                schema = self._formatted(f"/schemas/ids/{schema_id.id}")
        self._last_read[schema_id.subject] = schema_id
        return schema

    def _by_guid(self, guid: str) -> Schema:
        try:
            return self._formatted(f"/schemas/guids/{guid}")
        except UnavailableError:
            if self._request(f"/schemas/guids/{guid}")[0] != 404:
                raise
        # Either the registry has no GUIDs, or the URL is wrong, and then this fails too.
        with suppress(_Denied):
            self._get("/schemas/ids/0")
        raise NotRegistered("has no GUIDs")

    def _formatted(self, path: str, **query: str) -> Schema:
        schema = self._get(f"{path}?{urlencode(query)}".removesuffix("?"))
        if schema.kind == "PROTOBUF":
            # Asked for only now, as some registries refuse this format for other kinds.
            status, body = self._request(f"{path}?{urlencode(query | {'format': 'serialized'})}")
            with suppress(msgspec.DecodeError, UnicodeError):
                return msgspec.json.decode(body, type=Schema) if status == 200 else schema
        return schema

    def _referenced(self, subject: str, version: str) -> Schema:
        try:
            return self._get(f"/subjects/{quote(subject, safe='')}/versions/{version}")
        except _Denied as denied:
            if denied.status == 403 or (self._credential.is_set and self._hides_schemas()):
                raise self._not_permitted("a reference", denied.status, subject) from None
        raise NotRegistered(f"does not have the subject {subject}, to which it refers")

    def _status_of(self, subject: str) -> int:
        try:
            self._get(f"/subjects/{quote(subject, safe='')}/versions/latest")
        except _Denied as denied:
            return denied.status
        return 200

    def _hides_schemas(self) -> bool:
        """Whether a 404 may mean no permission: this is Karapace, or it shows no subject at all."""
        status, health = self._request("/_health")
        if status == 503 or b"schema_registry_ready" in health:  # An unhealthy one says no more.
            return True
        return self._request("/subjects")[1].strip() == b"[]"

    def _can_read_another(self, subject: str | None) -> bool:
        """Whether the last schema that was read for the same topic is still readable."""
        with suppress(_Denied, KeyError):
            return bool(self._by_id(self._last_read[subject]))
        return False

    def _has_waited(self, subject: str | None) -> bool:
        now = monotonic()
        if now - self._waiting_since.setdefault(subject, now) > _WAIT_PERIOD_S:
            self._waiting_since[subject] = now
        return now - self._waiting_since[subject] >= _MAX_WAIT_S

    def _get(self, path: str) -> Schema:
        """Raises _Denied or UnavailableError."""
        status, body = self._request(path)
        with suppress(msgspec.DecodeError, UnicodeError):
            if status == 200:
                return msgspec.json.decode(body, type=Schema)
            if status == 404 and msgspec.json.decode(body, type=_Problem).error_code in _NOT_FOUND:
                raise _Denied(status)
        if status == 403:
            raise _Denied(status)
        if status == 401:
            self._credential.refused()
            advice = self._credential.advice
            raise UnavailableError(self._say("refused access (HTTP 401)", advice))
        advice = "Check its health, and the schema_registry setting"
        raise UnavailableError(
            self._say(f"answered {path} with HTTP {status} and no schema", advice)
        )

    def _request(self, path: str) -> tuple[int, bytes]:
        try:
            request = Request(self._url + path, headers=_ACCEPT | self._credential.headers())
            return http.send(request, _MAX_REPLY_BYTES)
        except UnavailableError as error:
            raise UnavailableError(f"The Schema Registry at {self._url}: {error}.") from None
        except (OSError, HTTPException) as error:
            what = f"cannot be reached ({error})"
            raise UnavailableError(self._say(what, "Check that it runs")) from None

    def _not_permitted(self, what: str, status: int, subject: str) -> NotPermitted:
        advice = (
            f"Give the credential in {VARIABLES} permission to read the subject {subject}, "
            "and see that this subject exists"
        )
        return NotPermitted(
            self._say(f"refused access to {what}, or lacks it (HTTP {status})", advice)
        )

    def _say(self, what: str, advice: str) -> str:
        return f"The Schema Registry at {self._url} {what}. {advice}."
