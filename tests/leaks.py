"""What services still hold once their clients are gone and their systems dropped."""

import os
import signal
import time
from collections import Counter

import psutil

# Tasks that an idle service has: one of each, and in a master one for each name or worker.
STANDING = {"serve", "Event.wait", "_follow_parent", "Cluster.run", "Pool.run", "upkeep"}
STANDING |= {"Repair.run", "Heart.keep_beating", "wait_for_lead", "Server.until_stopped"}
STANDING |= {"join", "Standing.report_readiness", "_until_leaving"}
PER_WORKER = {"Pool._dial", "Link._read", "Link._write", "Link._beat", "Link._await_notice"}
# gRPC's own: the two ends of a link's long calls, and of a worker's call to Join.
STREAMS = {"_AioCall._handle_status_once_received", "_handle_exceptions", "_schedule_rpc_coro"}
STREAMS |= {"StreamStreamCall._prepare_rpc", "UnaryStreamCall._send_unary_request"}
STREAMS |= {"UnaryUnaryCall._invoke"}


def leaks(services, seconds=10):
    """Empty if they all come to rest in time."""
    alive = [each for each in services if each.audited and each.process.poll() is None]
    for each in alive:
        each.behave("honest")
        os.kill(each.pid, signal.SIGHUP)
    deadline = time.monotonic() + seconds
    while (found := _leftovers(alive)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return found


def _leftovers(services):
    # One that the test has just killed may have looked alive.
    asked = ((each, each.activity()) for each in services if each.process.poll() is None)
    reports = {each: report for each, report in asked if report}
    masters = [report for report in reports.values() if "systems" in report]
    emptied = {id for master in masters if not master["systems"] for id in master["workers"]}
    found = []
    for service, report in reports.items():
        peers = report.get("members", 1 + ("join" in report["tasks"]))
        allowed = dict.fromkeys(STANDING, 1) | dict.fromkeys(PER_WORKER, peers)
        # A worker also holds its master's call of AwaitNotice.
        allowed |= dict.fromkeys(STREAMS, peers + ("members" not in report))
        tasks = Counter(name for name in report["tasks"] if not name.startswith("AioServer."))
        # A name that has no address is followed all the same.
        del tasks["Pool._follow"]
        empty = report.get("id") in emptied or report.get("systems") == 0
        process = psutil.Process(service.pid)
        sockets = sum(each.status != "LISTEN" for each in process.net_connections())
        files = [each.path for each in process.open_files() if each.fd > 2]
        files += [each.path for each in process.memory_maps() if ".npy" in each.path and empty]
        kinds = {
            "tasks": dict(tasks - Counter(allowed)),
            "threads": report["threads"],
            "reserved bytes": report["calls"] + report["kept"] * empty,
            "shards": report.get("shards", 0) * empty,
            "files": [path for path in files if not path.endswith(("/lock", "/pulse"))],
            "sockets": max(0, sockets - 4 * peers),
        }
        found += [f"{service.log.parent.name} has {k}: {v}" for k, v in kinds.items() if v]
    return found
