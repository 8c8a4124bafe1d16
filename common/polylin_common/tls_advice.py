"""Telling why a connection failed over TLS, or for want of it, and which flag mends that.

gRPC says only "Socket closed" for several causes. So the caller shakes hands once more by itself,
sends nothing, and looks at what comes back.
"""

import socket
import ssl
from typing import NamedTuple

from polylin_common.dialing import SILENT, NoAnswer
from polylin_common.rpc import split_address
from polylin_common.security import Security

HANDSHAKE_SECONDS = 1.0
# OpenSSL's codes for a certificate that is for another host name, or for another IP address.
WRONG_NAME = (62, 64)
# A failure below TLS needs no second look.
NOT_TLS = ("Connection refused", SILENT, "resolving", "No route", "unreachable")


class Flags(NamedTuple):
    """What a caller's user calls the settings for TLS."""

    ca: str
    name: str
    cert: str


CLIENT_FLAGS = Flags(
    "--tls-ca (tls_ca in Python)",
    "--tls-name (tls_name in Python)",
    "--tls-cert and --tls-key (tls_cert and tls_key in Python)",
)
WORKER_FLAGS = Flags("--join-tls-ca", "--join-tls-name", "--tls-cert and --tls-key")


def with_advice(failure: NoAnswer, security: Security, flags: Flags) -> NoAnswer:
    """Return the failure with a plain cause for each address at which TLS is the trouble."""
    causes = dict(failure.causes)
    for address, cause in failure.causes.items():
        if not any(words in cause for words in NOT_TLS):
            causes[address] = _advice(address, cause, security, flags) or cause
    return NoAnswer(causes)


def _advice(address: str, cause: str, security: Security, flags: Flags) -> str:
    uses_tls = security.ca is not None or security.cert is not None
    name = security.server_name or split_address(address, 0)[0]
    try:
        _shake_hands(address, name, security)
    except ssl.SSLCertVerificationError as error:
        if uses_tls and error.verify_code in WRONG_NAME:
            return (
                f"its certificate is not for {name!r}; give a name that it is for with {flags.name}"
            )
        if uses_tls:
            return f"its certificate is not trusted ({error.verify_message}); check {flags.ca}"
    except OSError as error:
        if uses_tls and "WRONG_VERSION_NUMBER" in f"{error} {cause}":
            return f"it does not use TLS; leave out {flags.ca}"
        return ""
    else:
        # A server refuses a caller's certificate only after the caller has finished its part.
        if uses_tls and security.cert is None:
            return f"it hung up, as it does if it demands a certificate; give {flags.cert}"
        if uses_tls:
            return f"it hung up, as it does if it does not trust the caller; check {flags.cert}"
    return f"it uses TLS; give its certificate authority with {flags.ca}"


def _shake_hands(address: str, name: str, security: Security) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    if security.ca is None:
        context.load_default_certs()
    else:
        context.load_verify_locations(security.ca)
    if security.cert is not None:
        context.load_cert_chain(security.cert, security.key)
    with socket.create_connection(split_address(address, 0), HANDSHAKE_SECONDS) as plain:
        context.wrap_socket(plain, server_hostname=name).close()
