"""Conversion between records and protobuf messages, whose fields have the same names."""

import dataclasses
import functools
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from polylin_common.errors import InvalidInput

M = TypeVar("M", bound=Message)
R = TypeVar("R")

_WANTED = {
    FieldDescriptor.TYPE_DOUBLE: "a number",
    FieldDescriptor.TYPE_STRING: "text",
    FieldDescriptor.TYPE_BOOL: "True or False",
}


def to_message(message_type: type[M], record: Any) -> M:
    try:
        flat = not any(map(dataclasses.is_dataclass, vars(record).values()))
        return message_type(**(vars(record) if flat else dataclasses.asdict(record)))
    except (TypeError, ValueError, OverflowError):
        # Field by field, to name the one at fault.
        message = message_type()
    for name, value in dataclasses.asdict(record).items():
        try:
            message.MergeFrom(message_type(**{name: value}))
        except (TypeError, ValueError, OverflowError):
            field = message.DESCRIPTOR.fields_by_name[name]
            wanted = _WANTED.get(field.type, "a whole number, not negative")
            raise InvalidInput(f"{name} cannot be {value!r}; it must be {wanted}") from None
    return message


def from_message(record_type: type[R], message: Message) -> R:
    """Build the record; an unset optional field keeps the record's default."""
    values = {}
    for name, nested, repeated, optional in _fields(record_type, type(message)):
        value = getattr(message, name)
        if repeated:
            values[name] = tuple(from_message(nested, v) if nested else v for v in value)
        elif nested:
            values[name] = from_message(nested, value)
        elif not optional or message.HasField(name):
            values[name] = value
    return record_type(**values)


def from_json(record_type: type[R], values: Mapping[str, Any]) -> R:
    """Undo `dataclasses.asdict` and a trip through JSON, for a record with no nested ones."""
    return record_type(**{k: tuple(v) if isinstance(v, list) else v for k, v in values.items()})


def _describe(record_type: Any, message_type: Any) -> list[tuple[str, Any, bool, bool]]:
    """Each field's name, its record type if it has one, and whether it is repeated or optional."""
    found = []
    for name, hint in typing.get_type_hints(record_type).items():
        repeated = typing.get_origin(hint) is tuple
        item = typing.get_args(hint)[0] if repeated else hint
        optional = message_type.DESCRIPTOR.fields_by_name[name].has_presence
        found.append((name, item if dataclasses.is_dataclass(item) else None, repeated, optional))
    return found


_fields: Callable[[Any, Any], list[tuple[str, Any, bool, bool]]] = functools.cache(_describe)
