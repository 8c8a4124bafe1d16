"""`polylin master`, `worker` and `health`. Every flag is also a POLYLIN_* variable."""

import dataclasses
import logging
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from polylin.cli.options import DEFAULT_MASTER, flags, token_from
from polylin_common import machine
from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.units import parse_bytes

if TYPE_CHECKING:
    from polylin_common.security import Security
    from polylin_common.service import Endpoints
    from polylin_worker.join import Masters

_service, _access, _workers, _limit = map(flags, ("Service", "Access", "Worker access", "Limits"))
_joining = flags("Joining")
Listen = Annotated[str, _service("HOST:PORT to serve on.", env="LISTEN")]
MetricsAt = Annotated[str, _service("HOST:PORT for Prometheus, or off.", env="METRICS")]


@dataclass(frozen=True)
class Service:
    health: Annotated[str | None, _service("A plaintext port for probes.", env="HEALTH")] = None
    threads: Annotated[int, _service("BLAS threads.", env="THREADS", min=1)] = 1
    log_level: Annotated[str, _service("debug, info, warning or error.", env="LOG_LEVEL")] = "info"
    parent_pid: Annotated[
        int | None, _service("Print the ports as JSON, and stop when this parent is gone.")
    ] = None
    token_file: Annotated[
        Path | None, _access("Demand this token; or set POLYLIN_TOKEN.", env="TOKEN_FILE")
    ] = None
    tls_cert: Annotated[Path | None, _access("Serve with TLS.", env="TLS_CERT")] = None
    tls_key: Annotated[Path | None, _access("The key of --tls-cert.", env="TLS_KEY")] = None
    tls_ca: Annotated[Path | None, _access("Demand a certificate of this CA.", env="TLS_CA")] = None
    insecure: Annotated[
        bool, _access("Let anyone in, even beyond loopback.", "--insecure", env="INSECURE")
    ] = False

    def start(self, listen: str, metrics: str) -> "Endpoints":
        """Set the process up. This must come before anything imports NumPy."""
        if sys.platform == "win32":
            raise Unavailable("the services need Linux; only the client runs here")
        machine.use_blas_threads(self.threads)
        level = logging.getLevelNamesMapping().get(self.log_level.upper())
        if level is None:
            raise InvalidInput(f"there is no log level {self.log_level!r}")
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
        # Only our own loggers: gRPC's debug output could show a token.
        for package in ("polylin_common", "polylin_master", "polylin_worker"):
            logging.getLogger(package).setLevel(level)

        from polylin_common.security import Security
        from polylin_common.service import Endpoints

        security = Security(token_from(self.token_file), self.tls_ca, self.tls_cert, self.tls_key)
        exported = None if metrics.lower() in ("", "off") else metrics
        return Endpoints(listen, exported, self.health, security, self.insecure, self.parent_pid)


@dataclass(frozen=True)
class WorkerAccess:
    worker_token_file: Annotated[
        Path | None,
        _workers("Or set POLYLIN_WORKER_TOKEN. Else the master's own.", env="WORKER_TOKEN_FILE"),
    ] = None
    worker_tls_ca: Annotated[
        Path | None, _workers("Dial with TLS, trusting this CA.", env="WORKER_TLS_CA")
    ] = None
    worker_tls_cert: Annotated[Path | None, _workers("For mutual TLS.", env="WORKER_TLS_CERT")] = (
        None
    )
    worker_tls_key: Annotated[Path | None, _workers("For mutual TLS.", env="WORKER_TLS_KEY")] = None
    worker_tls_name: Annotated[
        str | None, _workers("Their certified name, if not in --workers.", env="WORKER_TLS_NAME")
    ] = None


@dataclass(frozen=True)
class Joining:
    join: Annotated[
        str | None,
        _joining(
            "Have this master dial the worker; A,B for a standby too.", env="JOIN", metavar="MASTER"
        ),
    ] = None
    join_tls_ca: Annotated[
        Path | None, _joining("Call it with TLS, trusting this CA.", env="JOIN_TLS_CA")
    ] = None
    join_tls_name: Annotated[
        str | None, _joining("Its certified name, if not in --join.", env="JOIN_TLS_NAME")
    ] = None

    def masters(self, own: "Security") -> "Masters | None":
        """Return their addresses, and the worker's own credentials as a caller's."""
        from polylin_common.rpc import master_addresses
        from polylin_common.security import Security
        from polylin_worker.join import Masters

        if not self.join:
            if self != Joining(self.join):
                raise InvalidInput("--join-tls-ca and --join-tls-name need --join")
            return None
        identity = (own.cert, own.key) if self.join_tls_ca else (None, None)
        security = Security(own.token, self.join_tls_ca, *identity, self.join_tls_name)
        return Masters(master_addresses(self.join), security)


@dataclass(frozen=True)
class MasterLimits:
    max_upload_bytes: Annotated[
        str | None, _limit("Per system: 256GiB.", env="MAX_UPLOAD_BYTES", metavar="SIZE")
    ] = None
    max_vector_bytes: Annotated[
        str | None, _limit("Per y or x: 1GiB.", env="MAX_VECTOR_BYTES", metavar="SIZE")
    ] = None
    max_rhs: Annotated[
        str | None, _limit("Right-hand sides per solve: 4096.", env="MAX_RHS", metavar="N")
    ] = None
    max_depth: Annotated[
        str | None, _limit("Steps per round: 256.", env="MAX_DEPTH", metavar="N")
    ] = None
    max_systems: Annotated[
        str | None, _limit("Stored systems: 1024.", env="MAX_SYSTEMS", metavar="N")
    ] = None
    max_solves: Annotated[
        str | None, _limit("Solves at once: 64.", env="MAX_SOLVES", metavar="N")
    ] = None
    max_preprocess: Annotated[
        str | None, _limit("Preprocess at once: 2.", env="MAX_PREPROCESS", metavar="N")
    ] = None
    max_queue: Annotated[
        str | None, _limit("Calls that may wait: 64.", env="MAX_QUEUE", metavar="N")
    ] = None
    memory: Annotated[
        str | None, _limit("For systems and calls: half the memory.", env="MEMORY", metavar="SIZE")
    ] = None

    def given(self) -> dict[str, int]:
        values = {k: parse_bytes(v) for k, v in dataclasses.asdict(self).items() if v is not None}
        for name in (name for name, value in values.items() if not value and name != "max_queue"):
            raise InvalidInput(f"--{name.replace('_', '-')} must be at least 1")
        return values


def master(
    service: Service,
    access: WorkerAccess,
    limits: MasterLimits,
    listen: Listen = DEFAULT_MASTER,
    workers: Annotated[
        str, _service("ADDR,ADDR,...; a DNS name stands for all its addresses.", env="WORKERS")
    ] = "",
    metrics: MetricsAt = "127.0.0.1:9070",
    state_dir: Annotated[
        Path | None, _service("Keep systems here, across restarts.", env="STATE_DIR")
    ] = None,
    hedge: Annotated[
        bool, _service("On shared cores, ask redundant workers only when needed.", env="HEDGE")
    ] = True,
    quarantine: Annotated[
        float, _service("Seconds to set a faulty worker aside.", env="QUARANTINE", min=0)
    ] = 300.0,
    replan: Annotated[
        bool, _service("Plan systems again when workers are gone or new.", env="REPLAN")
    ] = True,
    replan_after: Annotated[
        float, _service("Seconds for which they must be so.", env="REPLAN_AFTER", min=0.1)
    ] = 30.0,
    standby: Annotated[
        bool,
        _service(
            "If another master has --state-dir, wait and take over.", "--standby", env="STANDBY"
        ),
    ] = False,
    takeover_after: Annotated[
        float,
        _service("Seconds for which it may be frozen or cut off.", env="TAKEOVER_AFTER", min=1),
    ] = 15.0,
) -> None:
    """Run the master, which stores systems and serves solves."""
    if standby and state_dir is None:
        raise InvalidInput("--standby needs the --state-dir of the master that it stands by for")
    endpoints = service.start(listen, metrics)

    from polylin_common.security import Security
    from polylin_common.service import run
    from polylin_master.limits import Limits
    from polylin_master.server import serve

    token = token_from(access.worker_token_file, "POLYLIN_WORKER_TOKEN") or endpoints.security.token
    tls = (access.worker_tls_ca, access.worker_tls_cert, access.worker_tls_key)
    security = Security(token, *tls, access.worker_tls_name)
    targets = workers.replace(",", " ").split()
    run(
        serve(
            endpoints,
            targets,
            state_dir,
            security,
            Limits(**limits.given()),
            hedge,
            quarantine,
            replan,
            replan_after,
            takeover_after if standby else None,
        )
    )


def worker(
    service: Service,
    joining: Joining,
    listen: Annotated[
        str | None,
        _service("HOST:PORT to serve on: 127.0.0.1:7071, or to suit --join.", env="LISTEN"),
    ] = None,
    metrics: MetricsAt = "off",
    memory: Annotated[
        str | None, _limit("For shards: 75% of the memory.", env="MEMORY", metavar="SIZE")
    ] = None,
    max_vector_bytes: Annotated[
        str, _limit("Of all running solves.", env="MAX_VECTOR_BYTES", metavar="SIZE")
    ] = "4GiB",
    total_memory: Annotated[
        str | None,
        _limit(
            "For shards and all work: the memory less 160MB.", env="TOTAL_MEMORY", metavar="SIZE"
        ),
    ] = None,
    drain: Annotated[
        float,
        _service("On SIGTERM, serve up to so many seconds more while needed.", env="DRAIN", min=0),
    ] = 0.0,
) -> None:
    """Run a worker, which holds shards and multiplies by them."""
    endpoints = service.start(listen or "127.0.0.1:7071", metrics)

    from polylin_common.service import run
    from polylin_worker.server import serve

    masters = joining.masters(endpoints.security)
    if masters and listen is None:
        address = masters.listening_address()
        endpoints = dataclasses.replace(endpoints, listen=address, or_any_port=True)
    room, total = (None if size is None else parse_bytes(size) for size in (memory, total_memory))
    vectors = parse_bytes(max_vector_bytes)
    run(serve(endpoints, room, service.threads, vectors, total, masters, drain))


def health(
    address: Annotated[str, typer.Argument(help="A plaintext HOST:PORT.")] = DEFAULT_MASTER,
) -> None:
    """Exit with 0 if a master or worker is serving."""
    import grpc
    from grpc_health.v1 import health_pb2, health_pb2_grpc

    from polylin_common.rpc import (
        MASTER_PORT,
        error_from,
        join_address,
        open_channel,
        split_address,
    )
    from polylin_common.security import Security

    address = join_address(*split_address(address, MASTER_PORT))
    with open_channel(grpc, address, Security(), patience=5) as channel:
        try:
            check = health_pb2_grpc.HealthStub(channel).Check
            status = check(health_pb2.HealthCheckRequest(), timeout=5).status
        except grpc.RpcError as failure:
            raise error_from(failure, address) from None
    if status != health_pb2.HealthCheckResponse.SERVING:
        raise Unavailable(f"{address} is not serving")
    print("serving")
