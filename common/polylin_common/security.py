"""Who may call a service: tokens, TLS, and the rule that an open port must be asked for."""

import base64
import hmac
import ipaddress
import re
import socket
import ssl
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import grpc

from polylin_common.errors import InvalidInput

File = str | PathLike[str]

# The identifiers of the keys that gRPC can serve with, as they stand in a certificate.
_SERVER_KEYS = {
    "RSA": "06092a864886f70d010101",
    "P-256": "06082a8648ce3d030107",
    "P-384": "06052b81040022",
}


@dataclass(frozen=True)
class Security:
    """One end's credentials. `ca` verifies the other end; `cert` and `key` identify this one."""

    token: str | None = field(default=None, repr=False)
    ca: File | None = None
    cert: File | None = None
    key: File | None = None
    # The name to expect in the server's certificate, if not the one that was dialled.
    server_name: str | None = None

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise InvalidInput("a TLS certificate and its key must be given together")
        if self.token and not all("!" <= character <= "~" for character in self.token):
            raise InvalidInput("a token must be printable ASCII without spaces")
        # gRPC would report unusable files only as a failure to bind or to connect.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            if (path := self.ca) is not None:
                context.load_verify_locations(path)
            if (path := self.cert) is not None:
                context.load_cert_chain(path, self.key, password="")
        except ssl.SSLError:
            or_key = f", or {self.key} is not its key" if path is self.cert else ""
            raise InvalidInput(f"{path} is not a PEM certificate{or_key}") from None
        except OSError as error:
            raise InvalidInput(f"cannot read {path} or its key: {error.strerror}") from None
        # The files may be read again later, or by a process that has another working folder.
        for name in ("ca", "cert", "key"):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, Path(path).absolute())

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        # Metadata rather than call credentials, which gRPC refuses on plaintext channels.
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def channel_credentials(self) -> grpc.ChannelCredentials | None:
        if self.ca is None and self.cert is None:
            return None
        return grpc.ssl_channel_credentials(_read(self.ca), _read(self.key), _read(self.cert))

    def server_credentials(self) -> grpc.ServerCredentials | None:
        key, cert = _read(self.key), _read(self.cert)
        if key is None or cert is None:
            if self.ca is not None:
                raise InvalidInput("mutual TLS also needs this service's certificate and key")
            return None
        _require_usable_key(self.cert, cert)
        return grpc.ssl_server_credentials(
            [(key, cert)], _read(self.ca), require_client_auth=self.ca is not None
        )

    def require_for(self, host: str) -> None:
        """Refuse to listen beyond loopback unless callers must prove who they are."""
        if not self.token and self.ca is None and not is_loopback(host):
            raise InvalidInput(
                f"anyone who can reach {host} could use this service; set a token "
                "(POLYLIN_TOKEN or --token-file) or mutual TLS (--tls-ca), or pass --insecure"
            )


def read_token(path: File) -> str:
    try:
        token = Path(path).read_text(encoding="utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise InvalidInput(f"cannot read the token file {path}: {error.strerror}") from None
    if not token:
        raise InvalidInput(f"the token file {path} is empty")
    return token


class TokenGuard(grpc.aio.ServerInterceptor):
    """Refuses every call without the token, except health checks, which probes make bare."""

    def __init__(self, token: str | None, exceptions: Mapping[str, str | None]) -> None:
        """`exceptions` has the tokens of methods that demand another. No token admits anyone."""
        self._token, self._exceptions = token, exceptions

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        method = handler_call_details.method
        token = self._exceptions.get(method, self._token)
        given = str(dict(handler_call_details.invocation_metadata).get("authorization", ""))
        if (
            not token
            or method.startswith("/grpc.health.")
            or hmac.compare_digest(given.encode(errors="replace"), f"Bearer {token}".encode())
        ):
            return await continuation(handler_call_details)
        return grpc.stream_stream_rpc_method_handler(_deny)


async def _deny(requests: Any, context: Any) -> Any:
    await context.abort(grpc.StatusCode.UNAUTHENTICATED, "the token is missing or wrong")


def _require_usable_key(path: File | None, chain: bytes) -> None:
    """With any other the service would start, and every handshake fail."""
    block = re.search(rb"(?m)^(?:\xef\xbb\xbf)?-----BEGIN [\w ]*CERTIFICATE-----([^-]*)", chain)
    own = base64.b64decode(block[1]) if block else b""
    if not any(bytes.fromhex(identifier) in own for identifier in _SERVER_KEYS.values()):
        kinds = ", ".join(_SERVER_KEYS)
        raise InvalidInput(f"gRPC cannot serve with the kind of key in {path}; use one of {kinds}")


def _read(path: File | None) -> bytes | None:
    return None if path is None else Path(path).read_bytes()


def is_loopback(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)
