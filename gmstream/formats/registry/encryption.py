"""Which fields Confluent's client-side encryption hides, by a schema's rules and tags.

A cipher is usually randomised, so each message would count as a new id.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from gmstream.formats.registry.client import Rule, Schema
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import ID_LENGTH, KEY_FIELD, path_of
from gmstream.pipeline.table import splits

TAGS = "confluent:tags"
_INNER = ("type", "items", "values", "additionalProperties", "allOf", "anyOf", "oneOf", "$ref")


class _Member(NamedTuple):
    name: str
    owner: str
    """The name of its record, without a namespace. JSON Schema has none."""
    definition: dict[str, Any]


class Outline:
    """The fields and tags of Avro schemas or JSON Schemas. Protobuf's are given in Avro's form."""

    def __init__(self, text: str, references: dict[str, str]) -> None:
        self._types: dict[str, list[Any]] = defaultdict(list)  # by short name
        self.root = json.loads(text, object_hook=self._declare)
        for name, reference in references.items():
            self._types[_short(name)].append(json.loads(reference, object_hook=self._declare))

    def leaves(self, node: Any, path: str) -> Iterator[_Member]:
        """The fields with none of their own that a path ends at or enters."""
        rests = dict(splits(path))
        for member in self._members(node, set()):
            if member.name not in rests:
                continue
            if not any(self._members(member.definition, set())):
                yield member
            elif rest := rests[member.name]:
                yield from self.leaves(member.definition, rest)
                yield from self.leaves(
                    member.definition, rest.partition(".")[2]
                )  # past a map's key

    def _declare(self, node: dict[str, Any]) -> dict[str, Any]:
        if isinstance(node.get("name"), str) and "fields" in node:
            self._types[_short(node["name"])].append(node)
        for name, definition in (node.get("$defs") or node.get("definitions") or {}).items():
            self._types[_short(name)].append(definition)
        return node

    def _members(self, node: Any, seen: set[str]) -> Iterator[_Member]:
        if isinstance(node, str) and node not in seen:
            seen.add(node)
            node = self._types.get(_short(node))
        if isinstance(node, dict):
            for field in node.get("fields", ()):
                yield _Member(field["name"], _short(node["name"]), field)
            for name, field in node.get("properties", {}).items():
                yield _Member(name, "", field if isinstance(field, dict) else {})
            node = list(map(node.get, _INNER))
        for inner in node if isinstance(node, list) else ():
            yield from self._members(inner, seen)


class Encryption:
    """The rules by which producers encrypt one schema's messages."""

    def __init__(self, schema: Schema, fields: Fields, part: str) -> None:
        self._fields, self._part = fields, part
        self._tags = (schema.metadata and schema.metadata.tags) or {}
        self._properties = (schema.metadata and schema.metadata.properties) or {}
        self.rules = [
            rule
            for rule in (schema.rules.all if schema.rules else ())
            if rule.type in ("ENCRYPT", "ENCRYPT_PAYLOAD") and not rule.disabled
        ]

    def refusal(self, outline: Outline, root: Any) -> str | None:
        """Why messages of the type `root` cannot be counted, if they cannot."""
        steps = self._fields.unnest.split(".") if self._fields.unnest else []
        for rule in self.rules:
            if rule.type == "ENCRYPT_PAYLOAD":
                return f"the rule {rule.name!r} encrypts the whole message. Read a decrypted topic"
            for name, path in self._needed(self._is_deterministic(rule)):
                # As in `unnest`, the innermost field of this name is the one that is read.
                paths = (".".join([*steps[:n], path]) for n in range(len(steps), -1, -1))
                leaves: Sequence[_Member]
                leaves = next(filter(None, (list(outline.leaves(root, p)) for p in paths)), ())
                if any(not rule.tags or set(rule.tags) & set(self._tags_of(m)) for m in leaves):
                    return (
                        f"the rule {rule.name!r} encrypts the field {name!r}. Only AES256_SIV with "
                        "no expiry can be counted, and only as a plain id or key"
                    )
        return None

    def _is_deterministic(self, rule: Rule) -> bool:
        params = self._properties | (rule.params or {})
        is_rotated = str(params.get("encrypt.dek.expiry.days", 0)) != "0"
        return params.get("encrypt.dek.algorithm") == "AES256_SIV" and not is_rotated

    def _needed(self, is_deterministic: bool) -> Iterator[tuple[str, str]]:
        """The name and path of each field whose ciphertext would not do."""
        fields = self._fields
        opaque = ("key",) if fields.weight == ID_LENGTH else ("key", "id")
        for setting, text in fields.names():
            if is_deterministic and setting in opaque and not fields.expression(setting, text):
                continue
            for name in fields.inputs(setting, text):
                if self._part == "key" and name.startswith(KEY_FIELD):
                    yield name, name.removeprefix(KEY_FIELD)
                elif self._part == "value" and (path := path_of(name)):
                    yield name, path

    def _tags_of(self, member: _Member) -> Iterable[str]:
        """The metadata tags fields by patterns of full names. Their last two parts are compared."""
        yield from member.definition.get(TAGS, ())
        for pattern, tags in self._tags.items():
            *_, owner, name = "*", *pattern.split(".")
            is_owner = not member.owner or name == "**" or fnmatchcase(member.owner, owner)
            if is_owner and fnmatchcase(member.name, name):
                yield from tags


def _short(name: str) -> str:
    return name.removesuffix(".json").rpartition("/")[2].rpartition(".")[2]
