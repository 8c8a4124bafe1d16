"""gRPC set-up for every link: options, addresses, channels, and errors in both directions."""

import functools
import logging
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

import grpc
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from polylin_common import errors, frames
from polylin_common.errors import InvalidInput, PolyLinError
from polylin_common.security import Security

log = logging.getLogger(__name__)

MASTER_PORT, WORKER_PORT = 7070, 7071
LOOPBACK_HOSTS = ("127.0.0.1", "::1")
T = TypeVar("T")

_LIVENESS = [
    # gRPC's own threads answer pings, so a peer that is busy computing stays alive, and one that
    # is frozen or cut off is lost after the interval plus the timeout.
    ("grpc.keepalive_time_ms", 2_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]


def _patience(seconds: int) -> list[tuple[str, Any]]:
    # The keepalive timeout alone takes a minute to notice a frozen peer.
    names = ("grpc.keepalive_timeout_ms", "grpc.http2.ping_timeout_ms")
    return [(name, seconds * 1000) for name in names]


# The metadata in which a master tells its workers its name, and its `TermId`.
MASTER_KEY, TERM_KEY = "polylin-master", "polylin-term"
# How a worker's refusal begins, in every release, while it still has its last master.
SERVES_ANOTHER = "it serves another master"
# Clients and joining workers take a master for gone if it answers no ping for this long.
MASTER_PATIENCE_SECONDS = 15
# For a connection on which a ping may queue behind megabytes, however slow the link.
BULK_PATIENCE_SECONDS = 300


class TermId(NamedTuple):
    """Which state directory a master leads, and how many masters have led it, this one included."""

    directory: str
    number: int

    def __str__(self) -> str:
        return f"{self.directory}/{self.number}"

    @classmethod
    def parse(cls, text: str) -> "TermId | None":
        directory, _, number = text.rpartition("/")
        return cls(directory, int(number)) if number.isdecimal() and len(number) < 20 else None

    def follows(self, other: "TermId | None") -> bool:
        return other is not None and self.directory == other.directory and self > other


def server_options(patience: int) -> list[tuple[str, Any]]:
    """For a server that gives a silent caller up after `patience` seconds."""
    return [
        *_LIVENESS,
        *_patience(patience),
        # By default a server hangs up on a client that pings this often.
        ("grpc.http2.min_ping_interval_without_data_ms", 500),
        ("grpc.http2.max_ping_strikes", 0),
        # Otherwise two servers can bind one port and share its calls.
        ("grpc.so_reuseport", 0),
    ]


_CHANNEL_OPTIONS = [
    *_LIVENESS,
    # http_proxy would capture even 127.0.0.1.
    ("grpc.enable_http_proxy", 0),
    # The backoff would grow to two minutes, and be shared with every other channel.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.use_local_subchannel_pool", 1),
    # A name that moves to a new address would not be looked up again for 30 s.
    ("grpc.dns_min_time_between_resolutions_ms", 500),
    # Callers retry by themselves, and gRPC would buffer whole uploads to do so.
    ("grpc.enable_retries", 0),
    # A single reply holds the whole history of a solve, which may be long.
    ("grpc.max_receive_message_length", 256 << 20),
]


def split_address(address: str, default_port: int) -> tuple[str, int]:
    """
    >>> split_address("[::1]:80", 7070), split_address("worker", 7071)
    (('::1', 80), ('worker', 7071))
    """
    host, colon, port = address.strip().rpartition(":")
    if not colon or port.endswith("]"):
        host, port = address.strip(), str(default_port)
    bare_ipv6 = ":" in host and not host.startswith("[")
    if not host or bare_ipv6 or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InvalidInput(f"{address!r} is not an address; write it as HOST:PORT")
    return host.strip("[]"), int(port)


def master_addresses(text: str) -> list[str]:
    """
    >>> master_addresses("a, b:80")
    ['a:7070', 'b:80']
    """
    listed = [each for each in text.split(",") if each.strip()] or [""]
    return list(dict.fromkeys(join_address(*split_address(each, MASTER_PORT)) for each in listed))


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def caller_host(context: Any) -> str:
    """The IP address that a call came from."""
    host = split_address(unquote(context.peer().partition(":")[2]), 0)[0]
    return host.removeprefix("::ffff:") if "." in host else host


def open_channel(api: Any, address: str, security: Security, patience: int) -> Any:
    """A channel of `grpc` or `grpc.aio` that gives a silent peer up after `patience` seconds."""
    return channel_opener(api, security)(address, patience)


def channel_opener(api: Any, security: Security) -> Callable[[str, int], Any]:
    """Return `open_channel` for an address and a patience. The TLS files are read only now."""
    credentials = security.channel_credentials()

    def open_to(address: str, patience: int) -> Any:
        options = [*_CHANNEL_OPTIONS, *_patience(patience)]
        if credentials is None:
            return api.insecure_channel(address, options)
        if security.server_name:
            options.append(("grpc.ssl_target_name_override", security.server_name))
        return api.secure_channel(address, credentials, options)

    return open_to


def add_service(service: Any, servicer: object, server: grpc.aio.Server) -> None:
    """Serve the methods of a service's descriptor. Messages with data come and go as frames."""
    handlers = {}
    for method in service.methods:
        request, response = map(GetMessageClass, (method.input_type, method.output_type))
        framed = ["data" in each.fields_by_name for each in (method.input_type, method.output_type)]
        streams = (method.client_streaming, method.server_streaming)
        kind = "_".join("stream" if streaming else "unary" for streaming in streams)
        handlers[method.name] = getattr(grpc, f"{kind}_rpc_method_handler")(
            getattr(servicer, method.name),
            frames.reader(request) if framed[0] else request.FromString,
            None if framed[1] else response.SerializeToString,
        )
    generic = grpc.method_handlers_generic_handler(service.full_name, handlers)
    server.add_generic_rpc_handlers([generic])


# Several errors share a status code, so the class travels in the trailers.
_ERROR_KEY = "polylin-error"
# Without that trailer, these statuses come from a gateway or the like, and not from a broken link.
_REFUSALS: dict[str, type[PolyLinError]] = {
    "UNAUTHENTICATED": errors.AccessDenied,
    "PERMISSION_DENIED": errors.AccessDenied,
    "INVALID_ARGUMENT": InvalidInput,
    **dict.fromkeys(("RESOURCE_EXHAUSTED", "NOT_FOUND", "FAILED_PRECONDITION"), PolyLinError),
}


def reports_errors(
    handler: Callable[[Any, Any, Any], Awaitable[T]],
) -> Callable[[Any, Any, Any], Awaitable[T]]:
    """End a servicer's call with the status of whatever it raises."""

    @functools.wraps(handler)
    async def wrapper(self: Any, request: Any, context: Any) -> T:
        try:
            return await handler(self, request, context)
        except PolyLinError as raised:
            error = raised
        except DecodeError as raised:
            error = InvalidInput(str(raised))
        except MemoryError:
            error = errors.LimitExceeded("the service ran out of memory for this request")
        except Exception as raised:
            if context.done():
                raise
            log.exception("%s failed", handler.__name__)
            error = PolyLinError(f"internal error: {type(raised).__name__}: {raised}")
        # gRPC drops a status whose text is over 8 KB once escaped.
        text = str(error).encode(errors="replace")[:1500].decode(errors="ignore")
        public = next(kind for kind in type(error).__mro__ if hasattr(errors, kind.__name__))
        status, trailers = grpc.StatusCode[error.status], ((_ERROR_KEY, public.__name__),)
        # Its traceback holds the call's arrays, and a caller that reads nothing delays the abort.
        del error
        return await context.abort(status, text, trailers)

    return wrapper


def error_from(failure: Any, peer: str) -> PolyLinError:
    """The error behind a failed call to `peer`."""
    name = dict(tuple(failure.trailing_metadata() or ())).get(_ERROR_KEY, "")
    kind = getattr(errors, name, None)
    details = failure.details() or ""
    if isinstance(kind, type) and issubclass(kind, PolyLinError):
        return kind(details)
    if refusal := _REFUSALS.get(failure.code().name):
        return refusal(f"{peer} refused the call: {details}")
    if failure.code() == grpc.StatusCode.UNIMPLEMENTED:
        return PolyLinError(f"{peer} is some other service, or an older release")
    return ConnectionLost(f"cannot reach {peer}: {cause_of(failure)}")


def cause_of(failure: Any) -> str:
    """Return the part of gRPC's message that tells why a connection failed."""
    return (failure.details() or "").rpartition("last error: ")[2]


class ConnectionLost(errors.Unavailable):
    """The call failed below PolyLin, so repeating it may help."""
