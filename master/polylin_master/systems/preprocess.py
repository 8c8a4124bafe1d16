"""One Preprocess call, from the first chunk to the last shard."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from polylin_common.account import Reservation
from polylin_common.arrays import DTYPES, ArraySpec
from polylin_common.companions import COMPANIONS
from polylin_common.errors import InvalidInput
from polylin_common.matrices import CSR_PARTS
from polylin_common.records import (
    Comparison,
    CostModel,
    PlanOptions,
    ProblemOptions,
    SystemInfo,
)
from polylin_common.work import interruptible
from polylin_master import methods
from polylin_master.gate import Admission, Gate
from polylin_master.limits import Limits
from polylin_master.methods.auto import Wishes
from polylin_master.planning import planner
from polylin_master.problems import Problem, summary
from polylin_master.problems.summary import UploadSummary
from polylin_master.systems import changes
from polylin_master.systems.builder import predict
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.record import Record, admit_problem, save, uploaded, working_bytes
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry, Store
from polylin_master.systems.system import System
from polylin_master.threads import to_the_end

PREPARING = "preparing this matrix"


@dataclass(frozen=True)
class Upload:
    """A Preprocess request, with its matrix still to arrive as `chunks`."""

    name: str
    problem: ProblemOptions
    plan: PlanOptions
    specs: Sequence[ArraySpec]
    chunks: AsyncIterator[bytes | memoryview]
    deadline: float
    replace: bool = False
    request_id: str = ""
    dry_run: bool = False
    cluster: CostModel | None = None
    leased: bool = False
    # The id of the system whose new values these are.
    update: str = ""


async def preprocess(catalog: Catalog, gate: Gate, upload: Upload) -> SystemInfo | Comparison:
    stages = Stages(sum(spec.nbytes for spec in upload.specs))
    if upload.request_id:
        catalog.stages[upload.request_id] = stages
    try:
        return await _preprocess(catalog, gate, upload, stages)
    finally:
        if catalog.stages.get(upload.request_id) is stages:
            del catalog.stages[upload.request_id]


async def _preprocess(
    catalog: Catalog, gate: Gate, upload: Upload, stages: Stages
) -> SystemInfo | Comparison:
    limits = catalog.limits
    if upload.update:
        upload = await _as_update(catalog, upload)
    methods.check_options(upload.problem)
    options = planner.check_options(upload.plan, limits.max_depth)
    _check_specs(upload.specs)
    limits.require("max_upload_bytes", "the upload", stages.expected)
    if len(upload.request_id) > 128:
        raise InvalidInput("a request id has at most 128 characters")
    if upload.cluster and not upload.dry_run:
        raise InvalidInput("a described cluster is only for a dry run")
    if earlier := _created_by(catalog, upload.request_id):
        return await catalog.ready(earlier, upload.deadline)
    name = upload.name or f"system-{secrets.token_hex(4)}"
    if not upload.dry_run:
        catalog.check_name(name, upload.replace)

    catalog.account.require(working_bytes(upload.specs), PREPARING)

    now = asyncio.get_running_loop().time
    with gate.admit(upload.deadline) as admitted:
        if upload.cluster is None:
            # Before the upload, which would disturb the probes and be wasted with no workers.
            await catalog.cluster.wait_for_workers(upload.deadline)
        # The timeout is for waiting, so the upload and the work on it do not count.
        timeout, entry = admitted.seconds_left, catalog.store.begin(stages.expected)
        try:
            await _receive(entry, upload, stages, catalog)
            admitted.deadline = now() + timeout
            async with (
                contextlib.nullcontext()
                if upload.dry_run
                else catalog.changing_system(name, admitted)
            ):
                # A client repeats a call, and its first attempt may have ended during this wait.
                if not (earlier := _created_by(catalog, upload.request_id)):
                    if upload.update:
                        await _inherit_companions(entry, catalog.find(name, upload.update), upload)
                    problem = await _admit(entry, upload, limits, admitted)
                    admitted.deadline, stages.working = now() + timeout, True
                    wishes = Wishes(upload.problem.method, options)
                    if upload.dry_run:
                        return await _dry_run(catalog, name, problem, wishes, upload, admitted)
                    draft = _draft(catalog, name, problem, upload, options)
                    if upload.leased:
                        await to_the_end(asyncio.to_thread(entry.lease))
                    await changes.add(catalog, entry, problem, draft, admitted, stages)
        finally:
            if name not in catalog.systems or catalog.systems[name].entry is not entry:
                catalog.needs_gc = True
                await to_the_end(asyncio.to_thread(entry.remove))
    return await catalog.ready(earlier or name, now() + timeout)


async def _dry_run(
    catalog: Catalog,
    name: str,
    problem: Problem,
    wishes: Wishes,
    upload: Upload,
    admitted: Admission,
) -> Comparison:
    own = catalog.systems[name].placements if name in catalog.systems else []
    resources = await catalog.resources(admitted.deadline, own, upload.cluster)
    compare = partial(predict, problem, wishes, resources)
    return await interruptible(compare, admitted.memory, admitted.seconds_left)


def _draft(
    catalog: Catalog, name: str, problem: Problem, upload: Upload, options: PlanOptions
) -> Record:
    """Return the system's record, without its plan. The changes before this one have ended."""
    catalog.check_name(name, upload.replace)
    if upload.update:
        old = catalog.find(name, upload.update)
        options, rows, columns = old.opened.record.options, old.problem.rows, old.problem.columns
        if (problem.rows, problem.columns) != (rows, columns):
            raise InvalidInput(
                f"system {name!r} is {rows} x {columns}, and the update is {problem.rows} x "
                f"{problem.columns}; for another shape, preprocess with replace"
            )
    return Record(name, 0, upload.request_id, upload.problem, options, id=upload.update)


async def _as_update(catalog: Catalog, upload: Upload) -> Upload:
    """Return the upload with the options of the system that it updates."""
    await catalog.open(upload.name, upload.deadline)
    old = catalog.find(upload.name, upload.update)
    has_q = any(spec.name.partition(".")[0] == "q" for spec in upload.specs)
    if getattr(old.problem, "q", None) is not None and not has_q:
        raise InvalidInput(f"system {old.name!r} has a Q, so its update needs one too")
    record = old.opened.record
    problem = replace(record.problem, method=record.method)
    return replace(upload, problem=problem, plan=record.options, replace=True, leased=False)


async def _inherit_companions(entry: Entry, old: System, upload: Upload) -> None:
    """Keep a system's near null space or weights, if its update brings none to replace them."""
    rows = {spec.name: spec.shape[0] for spec in upload.specs}
    same_size = old.problem.rows in (rows.get("matrix"), rows.get("matrix.indptr", 0) - 1)
    for name, array in old.problem.companions.items():
        if same_size and name not in rows:
            await to_the_end(asyncio.to_thread(entry.write, name, array))


def _created_by(catalog: Catalog, request_id: str) -> str | None:
    records = (system.record for system in catalog.systems.values())
    return next((r.name for r in records if r and request_id and r.request_id == request_id), None)


def _check_specs(specs: Sequence[ArraySpec]) -> None:
    names = {spec.name for spec in specs} - COMPANIONS.keys()
    for matrix in ("matrix", "q"):
        forms = [{matrix}, {f"{matrix}.{part}" for part in CSR_PARTS}]
        form = next((form for form in forms if form <= names), set())
        if not form and matrix == "matrix":
            raise InvalidInput("the request has no matrix, or only some arrays of a sparse one")
        names -= form
    if names:
        raise InvalidInput(f"the upload has an unexpected array, {min(names)!r}")
    for spec in specs:
        if "." not in spec.name and (
            len(spec.shape) != 2 or not spec.nbytes or "int" in spec.dtype
        ):
            raise InvalidInput(
                f"{spec.name} must be a float64 or complex128 matrix with at least one entry, "
                f"not {spec.dtype} of shape {spec.shape}"
            )


async def _admit(entry: Entry, upload: Upload, limits: Limits, admitted: Admission) -> Problem:
    # The disk catches up while the processor works.
    flushed = asyncio.create_task(asyncio.to_thread(entry.flush))
    try:
        # The place comes first, so that those who wait for one hold no memory.
        await admitted.turn()
        await admitted.reserve(working_bytes(upload.specs), PREPARING)
        stored = await interruptible(partial(uploaded, entry, limits))
        columns = max(matrix.shape[-1] for matrix in stored.values())
        await admitted.reserve(working_bytes(upload.specs, columns), PREPARING)
        await admitted.turn()
        admit = partial(admit_problem, entry, stored, upload.problem, limits)
        return await interruptible(admit, admitted.memory, admitted.seconds_left)
    finally:
        await flushed


async def _receive(entry: Entry, upload: Upload, stages: Stages, catalog: Catalog) -> None:
    with Reservation(catalog.account) as memory:
        with entry.writer(upload.specs) as writer:
            if summarizer := _summarizer(upload, catalog.store, memory):
                writer.listeners["matrix"] = summarizer.feed
            async for chunk in upload.chunks:
                await asyncio.to_thread(writer.feed, chunk)
                stages.received += len(chunk)
        if summarizer:
            await to_the_end(asyncio.to_thread(save, entry, summarizer.summary.arrays))


def _summarizer(upload: Upload, store: Store, memory: Reservation) -> UploadSummary | None:
    """Return one if that saves a reading from the disk, and its memory is free at once."""
    spec, kind = next((s for s in upload.specs if s.name == "matrix"), None), upload.problem.kind
    if not (spec and spec.nbytes > store.on_disk_from and kind in ("linear", "iteration")):
        return None
    nbytes = summary.VECTORS * max(spec.shape) * DTYPES[spec.dtype].itemsize
    return UploadSummary(spec, kind == "iteration") if memory.try_grow(nbytes) else None
