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
    fields = message.DESCRIPTOR.fields_by_name
    values = {}
    for name, hint in _hints(record_type).items():
        value = getattr(message, name)
        if isinstance(value, Message):
            values[name] = from_message(hint, value)
        elif typing.get_origin(hint) is tuple:
            item = typing.get_args(hint)[0]
            nested = dataclasses.is_dataclass(item)
            values[name] = tuple(from_message(item, v) if nested else v for v in value)
        elif not fields[name].has_presence or message.HasField(name):
            values[name] = value
    return record_type(**values)


def from_json(record_type: type[R], values: Mapping[str, Any]) -> R:
    """Undo `dataclasses.asdict` and a trip through JSON, for a record with no nested ones."""
    return record_type(**{k: tuple(v) if isinstance(v, list) else v for k, v in values.items()})


_hints: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)
