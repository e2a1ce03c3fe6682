"""A stream's source topics as Faust describes them: their names, codecs and record types."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import faust
import msgspec
from faust.models import FieldDescriptor
from faust.serializers import codecs
from faust.types import Message as FaustMessage
from faust.types import TopicT
from faust.utils import json

from gmstream.errors import ConfigError
from gmstream.events import Message
from gmstream.events.messages import parse_headers
from gmstream.formats.decoder import Transcoder
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import KEY_FIELD, MESSAGE_KEY
from gmstream.plugin.internals import declared_field

_PLAIN_VALUES, _PLAIN_KEYS = ("json", "raw"), ("raw",)

Headers = Sequence[tuple[str, bytes]]


def header_pairs(headers: Mapping[str, bytes] | Headers | None) -> Headers:
    return list(headers.items() if isinstance(headers, Mapping) else headers) if headers else []


def faust_topics(given: object) -> list[TopicT]:
    return [each for each in _several(given) if isinstance(each, TopicT)]


def topic_names(given: object) -> list[object]:
    """The names of the topics, unchecked. `Settings` checks them."""
    names: list[object] = []
    for each in _several(given):
        if isinstance(each, TopicT) and each.pattern:
            raise ConfigError("topic has a pattern, which a stream cannot follow: name its topics")
        names += each.topics if isinstance(each, TopicT) else [each]
    return names


def field_names(setting: str, given: object, topics: Sequence[TopicT]) -> object:
    """A setting's value, with a path in the place of each field such as `Order.shop`."""
    if isinstance(given, list | tuple):
        return [field_names(setting, each, topics) for each in given]
    if callable(given):
        raise ConfigError(
            f"{setting} is a function. Name a field, write SQL such as 'expr:lower(city)', or work "
            "the value out in an agent and add() it"
        )
    if not isinstance(given, FieldDescriptor):
        return given
    steps: list[Any] = [given]
    while steps[0].parent:
        # A nested field is a copy, without the options of the one that was declared.
        parent = steps[0].parent
        steps[:1] = [parent, declared_field(parent.type, steps[0].field)]
    if any(step.exclude for step in steps):
        raise ConfigError(f"{setting} is {given.ident}, which has exclude=True and is never sent")
    path, model = ".".join(step.input_name for step in steps), steps[0].model
    values = [topic.schema.value_type for topic in topics]
    if any(_is_related(model, kind) for kind in values):
        return path
    if any(_is_related(model, topic.schema.key_type) for topic in topics):
        return KEY_FIELD + path
    if values and all(map(_is_record, values)):
        kinds = " or ".join(sorted({getattr(kind, "__name__", "") for kind in values}))
        raise ConfigError(f"{setting} is a field of {model.__name__}, but the topic has {kinds}")
    return path


class TopicCodec:
    """Writes one topic's messages, and rewrites them where the stream cannot read them as they are.

    With no Faust topic, or with a `format` or registry, the stream reads the bytes itself.
    """

    def __init__(self, app: faust.App, name: str, topic: TopicT | None, fields: Fields) -> None:
        self._app, self.name, self._topic = app, name, topic
        self._value_codec = self._key_codec = None
        self._has_own_schema = False
        if topic is not None:
            schema, own = topic.schema, type(topic.schema)
            self._has_own_schema = any(
                getattr(own, method) is not getattr(faust.Schema, method)
                for method in ("loads_key", "loads_value", "dumps_key", "dumps_value")
            )
            value = schema.value_serializer or app.conf.value_serializer or "raw"
            key = schema.key_serializer or app.conf.key_serializer or "raw"
            self._value_codec = None if value in _PLAIN_VALUES else codecs.get_codec(value)
            self._key_codec = None if key in _PLAIN_KEYS else codecs.get_codec(key)
        self._reads_key = any(MESSAGE_KEY in name for name in fields.field_names())
        self._reads_bytes = bool(fields.format or fields.schema_registry)

    @property
    def transcoder(self) -> Transcoder | None:
        is_encoded = self._value_codec or (self._reads_key and self._key_codec)
        return (
            self._transcode
            if (self._has_own_schema or is_encoded) and not self._reads_bytes
            else None
        )

    def encode(
        self, event: Any, key: Any, headers: Headers
    ) -> tuple[bytes | None, bytes | None, Headers]:
        """The key, value and headers, as the topic's other producers in the app would send them."""
        schema: Any = self._topic.schema if self._topic is not None else None
        if key is not None and (self._has_own_schema or self._key_codec):
            key, headers = schema.dumps_key(self._app, key, headers=headers)
        if self._has_own_schema or self._value_codec:
            event, headers = schema.dumps_value(self._app, event, headers=headers)
        return _as_bytes(key, json.dumps), _as_bytes(event, json.dumps), header_pairs(headers)

    def _transcode(self, message: Message) -> Message:
        key, value = self._decode(message)
        if self._reads_key:
            message = message._replace(key=_as_bytes(key, json.dumps))
        return message._replace(value=_as_bytes(value, _to_msgpack))

    def _decode(self, message: Message) -> tuple[Any, Any]:
        offset, timestamp, key, value, headers = message
        has_key = self._reads_key and key is not None
        if self._topic is not None and self._has_own_schema:
            schema = self._topic.schema
            pairs: Any = list(parse_headers(headers))
            whole = FaustMessage(self.name, 0, offset, timestamp / 1000, 0, pairs, key, value, None)
            own_key = schema.loads_key(self._app, whole) if has_key else key
            return own_key, schema.loads_value(self._app, whole)
        return (
            self._key_codec.loads(key or b"") if has_key and self._key_codec else key,
            self._value_codec.loads(value or b"") if self._value_codec else value,
        )


def _as_bytes(value: object, encode: Callable[[object], str | bytes]) -> bytes | None:
    """Bytes and text stay as they are."""
    if value is None or isinstance(value, bytes):
        return value
    encoded = value if isinstance(value, str) else encode(value)
    return encoded.encode() if isinstance(encoded, str) else encoded


def _plain(value: object) -> object:
    """A value that cannot be encoded becomes null, so it matters only if a setting names it."""
    try:
        return json.on_default(value)
    except TypeError:
        return None


_to_msgpack = msgspec.msgpack.Encoder(enc_hook=_plain).encode


def _is_record(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, faust.Record)


def _is_related(model: type, kind: Any) -> bool:
    return _is_record(kind) and (issubclass(model, kind) or issubclass(kind, model))


def _several(given: object) -> Sequence[object]:
    return given if isinstance(given, list | tuple) else [given]
