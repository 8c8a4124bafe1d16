"""Encoding all the shards of a dense matrix in one pass."""

import asyncio
import contextlib
from collections import Counter
from functools import partial

import numpy as np
import pytest
import xxhash

from polylin_common.account import Account
from polylin_common.arrays import CHUNK_BYTES, ArraySpec, SeekingAssembler
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_common.records import PlanOptions
from polylin_common.schemes import SCHEMES, basis
from polylin_common.schemes.base import Matrices, Shape, Shard
from polylin_master.cluster import shared_pass
from polylin_master.cluster.shard_messages import ShardMessages
from polylin_proto.v1.worker_pb2 import LoadShardRequest
from tests.reference import shard_arrays


@pytest.mark.parametrize("seed", range(30))
def test_strips_in_any_order_give_the_shards_of_the_definition(seed):
    random = np.random.default_rng(seed)
    size, name = int(random.integers(1, 60)), ["polylin", "polylin", "replicated"][seed % 3]
    m = random.standard_normal((size, size)) * (1 + 1j * (seed % 2) if seed % 2 else 1)
    left, right = random.uniform(1, 2, (2, size))
    q = Operator(random.standard_normal((size, 7)).astype(m.dtype)) if seed % 4 < 2 else None
    matrices, a = (
        Matrices(Operator(m, 1.0, left, right), q),
        np.eye(size) + left[:, None] * m * right,
    )
    depth = int(random.integers(1, 6)) if name == "polylin" else 1
    plan = next(SCHEMES[name].layouts(Shape.of(matrices), PlanOptions(), depth, 12, 1)).plan
    scheme = SCHEMES[name](plan, matrices)
    slots, strips = random.permutation(plan.workers)[:3].tolist(), scheme.strips(1000)
    shards = [scheme.shard(slot) for slot in slots]
    writers = [ShardMessages("s", shard, None) for shard in shards]
    readers = [SeekingAssembler(shard.specs) for shard in shards]
    for strip in random.permutation(len(strips)):
        for writer, reader, pieces in zip(writers, readers, strips[strip](slots), strict=True):
            for message in map(LoadShardRequest.FromString, writer.pack(pieces)):
                reader.seek(message.offset)
                reader.feed(message.data)
    for slot, reader in zip(slots, readers, strict=True):
        found, in_order = reader.arrays(), shard_arrays(scheme, slot)[1]
        assert found.keys() == in_order.keys()
        assert all(np.allclose(found[key], in_order[key], 1e-13, 1e-13) for key in found)
        for level, c in enumerate(basis.level_coefficients(plan.splits, slot, plan.workers)):
            for key, expected in (
                (f"r{level}", basis.mix(c, a)),
                (f"c{level}", basis.mix(c, a.T).T),
            ):
                assert np.allclose(found.get(key, expected), expected, 1e-13, 1e-13)


@pytest.mark.parametrize(
    ("runs", "cause"),
    [
        ([(0, 8), (16, 16)], "ended after 8 of"),
        ([(0, 16), (8, 16)], "ended after"),
        ([(0, 32), (0, 8)], "more data"),
        ([(1 << 60, 8)], "more data"),
    ],
)
def test_every_byte_must_come_exactly_once(runs, cause):
    assembler = SeekingAssembler([ArraySpec("a", "float64", (2,)), ArraySpec("b", "float64", (2,))])
    with pytest.raises(InvalidInput, match=cause):
        for offset, length in runs:
            assembler.seek(offset)
            assembler.feed(bytes(length))
        assembler.arrays()


class Pass:
    """A pass over 20 strips, whose pieces are their own numbers."""

    def __init__(self, broken=None):
        self.readings, self._broken = Counter(), broken
        self.account = Account(1 << 20, "the master", "--memory")
        strips = [partial(self._strip, number) for number in range(20)]
        self.shared = shared_pass.SharedPass(strips, self.account)

    def _strip(self, number, slots):
        self.readings[number] += 1
        if number == self._broken:
            raise OSError("the disk failed")
        return [[number] for _ in slots]

    async def receive(self, slot, start=None, stop_at=None, until=None, tell=None):
        found = []
        await (start.wait() if start else asyncio.sleep(0))
        with self.shared.join(slot, lambda pieces: [bytes(pieces)]) as receiver:
            async for messages in receiver:
                found += b"".join(messages)
                if len(found) == stop_at:
                    await until.wait() if until else tell.set()
        assert sorted(found) == list(range(20))


def test_workers_that_wait_together_share_one_reading():
    async def run():
        await asyncio.gather(*map(one.receive, range(9)))
        await asyncio.sleep(0)

    one = Pass()
    asyncio.run(run())
    assert set(one.readings.values()) == {1} and one.account.used == 0


def test_a_worker_that_comes_late_joins_the_pass():
    async def run():
        late = asyncio.Event()
        await asyncio.gather(one.receive(0, stop_at=5, tell=late), one.receive(1, start=late))

    one = Pass()
    asyncio.run(run())
    assert 20 < one.readings.total() <= 28


@pytest.mark.parametrize("frozen", [1, 2, 4])
def test_frozen_workers_hold_nobody_up_and_share_the_next_pass(frozen, monkeypatch):
    monkeypatch.setattr(shared_pass, "PATIENCE_SECONDS", 0.2)

    async def run():
        thaw = asyncio.Event()
        late = asyncio.gather(*(one.receive(slot, stop_at=3, until=thaw) for slot in range(frozen)))
        async with asyncio.timeout(60):
            await asyncio.gather(*map(one.receive, range(frozen, 6)))
            assert set(one.readings.values()) == {1}
            thaw.set()
            await late

    one = Pass()
    asyncio.run(run())
    assert max(one.readings.values()) == 2 and one.readings[0] == 1


def test_a_failed_reading_reaches_every_receiver_and_a_cancelled_one_ends_the_pass():
    async def run():
        failed = await asyncio.gather(*map(one.receive, range(3)), return_exceptions=True)
        assert [str(error) for error in failed] == ["the disk failed"] * 3
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(one.receive(0, stop_at=1, until=asyncio.Event()), 0.05)
        await asyncio.wait_for(one.shared._task, 60)

    one = Pass(broken=7)
    asyncio.run(run())


@pytest.mark.parametrize(("entries", "count"), [(0, 1), (10, 1), (CHUNK_BYTES // 4, 2)])
def test_a_shard_takes_no_message_beyond_those_of_its_data(entries, count):
    values = np.arange(float(entries))
    writer = ShardMessages("s", Shard.of("rows", {"values": values}), None)

    async def read():
        return [LoadShardRequest.FromString(m) async for some in writer.in_order() for m in some]

    sent = asyncio.run(read())
    assert [message.shard for message in sent] == ["s", ""][:count]
    assert b"".join(message.data for message in sent) == values.tobytes()
    assert sent[-1].checksum == xxhash.xxh3_64_intdigest(values.tobytes())
