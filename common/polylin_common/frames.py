"""Messages with a `data` field, written and read without protobuf touching the data.

Protobuf would copy it three times on the way out and twice on the way in. So that field is written
by hand, ahead of the others. The result is an ordinary protobuf message, and any peer can read it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from google.protobuf.message import Message

from polylin_common.arrays import Array, chunk_pieces

# Up to this size, protobuf's copies take less time than our Python.
SMALL_BYTES = 64 << 10


class Frame(NamedTuple):
    # Its own `data` is to be ignored.
    message: Any
    data: memoryview


def frame(message: Message, pieces: Sequence[memoryview]) -> bytes:
    """The serialized message, with the pieces as its data."""
    size, header = sum(map(len, pieces)), bytearray([_tag(type(message))])
    while size >= 0x80:
        header.append(size & 0x7F | 0x80)
        size >>= 7
    header.append(size)
    return b"".join([header, *pieces, message.SerializeToString()])


def frames(first: Any, arrays: Iterable[Array]) -> Iterator[bytes]:
    """A stream: `first` with the first chunk of the arrays, then the other chunks alone.

    Only a list is measured beforehand, so give one where the arrays may be small.
    """
    if isinstance(arrays, list) and sum([array.nbytes for array in arrays]) <= SMALL_BYTES:
        first.data = b"".join([array.tobytes() for array in arrays])
        yield first.SerializeToString()
        return
    for pieces in chunk_pieces(arrays):
        yield frame(first, pieces)
        first = type(first)()


def reader(message_type: type[Message]) -> Callable[[bytes], Frame]:
    """A deserializer for gRPC. It reads any message, whoever wrote it."""
    tag = _tag(message_type)

    def read(raw: bytes) -> Frame:
        if len(raw) <= SMALL_BYTES or raw[0] != tag:
            message: Any = message_type.FromString(raw)
            return Frame(message, memoryview(message.data))
        start, stop = _leading_field(raw)
        message = message_type.FromString(raw[stop:])
        return Frame(message, memoryview(message.data) or memoryview(raw)[start:stop])

    return read


def _leading_field(raw: bytes) -> tuple[int, int]:
    """Where the first field's bytes lie. If it is malformed, protobuf is left to say so."""
    size = 0
    for position, byte in enumerate(raw[1:6]):
        size |= (byte & 0x7F) << 7 * position
        if byte < 0x80:
            start = position + 2
            return (start, start + size) if start + size <= len(raw) else (0, 0)
    return 0, 0


def _tag(message_type: type[Message]) -> int:
    length_delimited = 2
    return message_type.DESCRIPTOR.fields_by_name["data"].number << 3 | length_delimited
