"""The text of a .proto file as a descriptor, for registries that cannot serialise one.

Only what decides how a message is read is kept. protoc would not do: it needs the file of every
custom option, and producers do not register those of Confluent.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from google.protobuf import text_format
from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    Edition,
    FieldDescriptorProto,
    FileDescriptorProto,
)
from proto_schema_parser import ast
from proto_schema_parser.parser import Parser

_SCALARS = {
    name.removeprefix("TYPE_").lower(): number
    for name, number in FieldDescriptorProto.Type.items()
    if name not in ("TYPE_GROUP", "TYPE_MESSAGE", "TYPE_ENUM")
}
_FEATURES = ("field_presence", "message_encoding", "enum_type", "utf8_validation")
# What editions added that the parser lacks, and no reader needs. Group 1 is a string or a comment.
_EDITIONS_SYNTAX = re.compile(
    r"""("(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|//[^\n]*|/\*.*?\*/)"""
    r"|\b(?:export|local)(?=\s+(?:message|enum)\s+\w+\s*[{/])"
    r"|\breserved\s+[A-Za-z_][\w\s,]*;|\bimport\s+option\b[^;]*;",
    re.S,
)


def parse_proto(text: str) -> FileDescriptorProto:
    """Raises ValueError. The descriptor pool resolves the names of types."""
    text = _EDITIONS_SYNTAX.sub(lambda found: found[1] or re.sub(".", " ", found[0]), text)
    tree = Parser(setup_lexer=_raise_errors, setup_parser=_raise_errors).parse(text)
    file = FileDescriptorProto(syntax=tree.syntax or "proto2")
    if tree.edition:
        file.syntax, file.edition = "editions", Edition.Value(f"EDITION_{tree.edition}")
    _set_options(file, tree.file_elements)
    for element in tree.file_elements:
        if isinstance(element, ast.Package):
            file.package = element.name
        elif isinstance(element, ast.Import):
            if element.public:
                file.public_dependency.append(len(file.dependency))
            file.dependency.append(element.name)
        elif isinstance(element, ast.Message):
            file.message_type.append(_message(element, file.syntax))
        elif isinstance(element, ast.Enum):
            _add_enum(file, element)
    return file


def _message(tree: Any, syntax: str) -> DescriptorProto:
    message = DescriptorProto(name=tree.name)
    _set_options(message, tree.elements)
    implied: list[DescriptorProto] = []
    for element in tree.elements:
        if isinstance(element, ast.Message):
            message.nested_type.append(_message(element, syntax))
        elif isinstance(element, ast.Enum):
            _add_enum(message, element)
        elif isinstance(element, ast.OneOf):
            for field in filter(None, (_field(each, implied, syntax) for each in element.elements)):
                field.oneof_index = len(message.oneof_decl)
                message.field.append(field)
            message.oneof_decl.add(name=element.name)
        elif single := _field(element, implied, syntax):
            message.field.append(single)
    # Last, since Java's message indexes count only the types that the text declares.
    message.nested_type.extend(implied)
    for field in message.field:
        if field.proto3_optional:  # It has a oneof to itself, which must follow the real ones.
            field.oneof_index = len(message.oneof_decl)
            message.oneof_decl.add(name=f"_optional_{field.number}")
    return message


def _field(tree: Any, implied: list[DescriptorProto], syntax: str) -> FieldDescriptorProto | None:
    """None for what is no field. The type that a map or a group implies goes in `implied`."""
    if not isinstance(tree, ast.Field | ast.MapField | ast.Group):
        return None
    cardinality = getattr(tree, "cardinality", None)
    is_repeated = isinstance(tree, ast.MapField) or cardinality == "REPEATED"
    field = FieldDescriptorProto(name=tree.name, number=tree.number)
    field.label = field.LABEL_REPEATED if is_repeated else field.LABEL_OPTIONAL
    field.proto3_optional = syntax == "proto3" and cardinality == "OPTIONAL"
    if isinstance(tree, ast.Group):
        field.name, field.type, field.type_name = tree.name.lower(), field.TYPE_GROUP, tree.name
        implied.append(_message(tree, syntax))
        return field
    if isinstance(tree, ast.MapField):
        pair: list[Any] = [
            ast.Field("key", 1, tree.key_type),
            ast.Field("value", 2, tree.value_type),
        ]
        field.type_name = f"MapEntry_{tree.number}"
        implied.append(_message(ast.Message(field.type_name, pair), syntax))
        implied[-1].options.map_entry = True
    elif tree.type in _SCALARS:
        field.type = _SCALARS[tree.type]
    else:
        field.type_name = tree.type
    _set_options(field, tree.options)
    return field


def _add_enum(parent: FileDescriptorProto | DescriptorProto, tree: Any) -> None:
    enum = parent.enum_type.add(name=tree.name)
    _set_options(enum, tree.elements)
    for value in tree.elements:
        if isinstance(value, ast.EnumValue):
            enum.value.add(name=value.name, number=value.number)


def _set_options(descriptor: Any, elements: Iterable[Any]) -> None:
    options = (each for each in elements if isinstance(each, ast.Option))
    for name, value in (pair for each in options for pair in _flat(each.name, each.value)):
        if name == "map_entry":
            descriptor.options.map_entry = str(value).lower() == "true"
        elif name.removeprefix("features.") in _FEATURES:
            setting = f"{name.removeprefix('features.')}: {value}"
            text_format.Merge(setting, descriptor.options.features)
        elif name.endswith("field_meta).tags"):
            tag = descriptor.options.uninterpreted_option.add(string_value=value.encode())
            tag.name.add(name_part=name, is_extension=True)


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """An option's single values, each by its dotted name."""
    if isinstance(value, ast.MessageLiteral):
        for member in value.elements:
            if isinstance(member, ast.MessageLiteralField):
                yield from _flat(f"{name}.{member.name}", member.value)
    elif isinstance(value, list):
        for item in value:
            yield from _flat(name, item)
    else:
        yield name, getattr(value, "name", value)


class _ErrorRaiser:
    """An ANTLR listener. The default one prints a syntax error, and the parser then guesses."""

    def syntaxError(self, _: Any, __: Any, line: int, column: int, problem: str, *___: Any) -> None:
        raise ValueError(f"line {line}, column {column + 1}: {problem}")

    def __getattr__(self, report: str) -> Any:
        return lambda *_: None


def _raise_errors(recogniser: Any) -> None:
    recogniser.removeErrorListeners()
    recogniser.addErrorListener(_ErrorRaiser())
