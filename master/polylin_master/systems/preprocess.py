"""One Preprocess call, from the first chunk to the last shard."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from polylin_common.arrays import ArraySpec
from polylin_common.errors import InvalidInput, SystemExists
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
from polylin_master.methods.choice import Choice
from polylin_master.planning import planner
from polylin_master.problems import Problem
from polylin_master.systems import changes
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.commission import predict
from polylin_master.systems.record import Record, admit_problem, uploaded, working_bytes
from polylin_master.systems.stages import Stages
from polylin_master.systems.store import Entry
from polylin_master.threads import to_the_end

PREPARING = "preparing this matrix"


@dataclass(frozen=True)
class Upload:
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
    limits, shape = catalog.limits, None
    if upload.update:
        upload, shape = await _as_update(catalog, upload)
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

    loop = asyncio.get_running_loop()
    with gate.admit(upload.deadline) as admitted:
        if upload.cluster is None:
            # Before the upload, which would disturb the probes and be wasted with no workers.
            await catalog.cluster.wait_for_workers(upload.deadline)
        # The timeout is for waiting, so the upload and the work on it do not count.
        patience = upload.deadline - loop.time()
        entry = catalog.store.begin(stages.expected)
        try:
            await _receive(entry, upload, stages)
            admitted.deadline = loop.time() + patience
            problem = await _admit(entry, upload, limits, admitted)
            stages.working = True
            if shape and (problem.rows, problem.columns) != shape:
                raise InvalidInput(
                    f"system {name!r} is {shape[0]} x {shape[1]}, and the update is {problem.rows} "
                    f"x {problem.columns}; for another shape, preprocess with replace"
                )
            admitted.deadline = loop.time() + patience
            if upload.dry_run:
                old = catalog.systems.get(name)
                resources = await catalog.resources(admitted.deadline, old, upload.cluster)
                choice = Choice(problem, upload.problem.method, options, resources)
                return await interruptible(partial(predict, choice), admitted.memory, patience)
            if upload.leased:
                await to_the_end(asyncio.to_thread(entry.lease))
            draft = Record(name, 0, upload.request_id, upload.problem, options, id=upload.update)
            await changes.add(catalog, entry, problem, draft, upload.replace, admitted, stages)
        except SystemExists:
            # The first attempt was still running when its repeat began.
            if _created_by(catalog, upload.request_id) != name:
                raise
        finally:
            if name not in catalog.systems or catalog.systems[name].entry is not entry:
                catalog.untidy = True
                await to_the_end(asyncio.to_thread(entry.remove))
    return await catalog.ready(name, loop.time() + patience)


async def _as_update(catalog: Catalog, upload: Upload) -> tuple[Upload, tuple[int, int]]:
    """With the options of the system that it updates, and the shape of that."""
    await catalog.open(upload.name, upload.deadline)
    old = catalog.find(upload.name, upload.update)
    has_q = any(spec.name.partition(".")[0] == "q" for spec in upload.specs)
    if getattr(old.problem, "q", None) is not None and not has_q:
        raise InvalidInput(f"system {old.name!r} has a Q, so its update needs one too")
    record = old.opened[0]
    problem = replace(record.problem, method=record.method)
    upload = replace(upload, problem=problem, plan=record.options, replace=True, leased=False)
    return upload, (old.problem.rows, old.problem.columns)


def _created_by(catalog: Catalog, request_id: str) -> str | None:
    records = (system.record for system in catalog.systems.values())
    return next((r.name for r in records if r and request_id and r.request_id == request_id), None)


def _check_specs(specs: Sequence[ArraySpec]) -> None:
    names = {spec.name for spec in specs}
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
        columns = max(matrix.shape[1] for matrix in stored.values())
        await admitted.reserve(working_bytes(upload.specs, columns), PREPARING)
        await admitted.turn()
        admit = partial(admit_problem, entry, stored, upload.problem, limits)
        return await interruptible(admit, admitted.memory, admitted.seconds_left)
    finally:
        await flushed


async def _receive(entry: Entry, upload: Upload, stages: Stages) -> None:
    with entry.writer(upload.specs) as writer:
        async for chunk in upload.chunks:
            await asyncio.to_thread(writer.feed, chunk)
            stages.received += len(chunk)
