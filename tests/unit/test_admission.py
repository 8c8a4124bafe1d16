"""The account of memory, the gate, and a worker's turns."""

import asyncio
import threading

import numpy as np
import pytest
from scipy import sparse

from polylin_common import work
from polylin_common.account import Account, Reservation
from polylin_common.errors import LimitExceeded, Overloaded, ShardRefused
from polylin_common.helpers import in_helper
from polylin_master import gate
from polylin_master.numerics.measures import held_bytes
from polylin_master.systems.mapping import map_array
from polylin_worker import turns
from tests.unit.test_batching import scenario, settled


def holding(account, *sizes, lasting=False):
    holds = [Reservation(account, lasting) for _ in sizes]
    for hold, size in zip(holds, sizes, strict=True):
        hold.resize(size)
    return holds


async def begin(*calls):
    tasks = [asyncio.create_task(call) for call in calls]
    await settled()
    return tasks


@scenario
async def test_large_requests_are_served_in_order_and_small_ones_pass():
    account = Account(1000, "here", "--flag")
    first, large, medium, small = holding(account, 600, 0, 0, 0)
    tasks = await begin(large.grow(900, "a"), medium.grow(200, "b"), small.grow(20, "c"))
    assert [task.done() for task in tasks] == [False, False, True]
    first.resize(0)
    await settled()
    assert (large.nbytes, medium.nbytes) == (900, 0)
    large.resize(0)
    await asyncio.gather(*tasks)
    assert account.used == 220


@scenario
async def test_a_request_that_leaves_lets_the_next_one_in():
    account = Account(1000, "here", "--flag")
    _, large, medium = holding(account, 600, 0, 0)
    leaving, next_one = await begin(large.grow(900, "a"), medium.grow(200, "b"))
    leaving.cancel()
    await next_one
    with pytest.raises(Overloaded, match=r"timeout passed: c needs 900 B .* 200 B free .*--flag"):
        await large.grow(900, "c", asyncio.get_running_loop().time())
    assert (account.used, account.queue) == (800, [])


@scenario
async def test_what_can_never_fit_is_refused_even_while_it_waits():
    account = Account(1000, "here", "--flag")
    (systems,), (_, hold) = holding(account, 0, lasting=True), holding(account, 300, 0)
    (waiting,) = await begin(hold.grow(800, "a solve"))
    systems.resize(400)
    with pytest.raises(LimitExceeded, match=r"a solve needs 800 B .* systems keep 400 B \(--flag"):
        await waiting


@scenario
async def test_of_two_that_wait_for_each_other_the_later_gives_up():
    account = Account(1000, "here", "--flag")
    first, second = holding(account, 400, 400)
    older, newer = await begin(first.grow(800, "a"), second.grow(800, "b"))
    with second, pytest.raises(Overloaded, match="collided"):
        await newer
    await older


@scenario
async def test_a_thread_waits_for_memory_and_stops_when_its_caller_leaves():
    account = Account(1000, "here", "--flag")
    other, hold = holding(account, 700, 100)
    for ending in ("cancelled", "granted"):
        (task,) = await begin(work.interruptible(lambda: work.draw(500, "a"), hold))
        while not account.queue:
            await asyncio.sleep(0.001)
        task.cancel() if ending == "cancelled" else other.resize(0)
        await asyncio.wait([task])
        assert (hold.nbytes, account.queue) == ({"cancelled": 100, "granted": 600}[ending], [])


@scenario
async def test_a_helper_process_draws_what_it_uses():
    with Reservation(Account(400 << 20, "here", "--flag")) as hold:
        await work.interruptible(lambda: in_helper(np.ones, 4 << 20), hold)
        assert 32 << 20 < hold.nbytes < 33 << 20
        with pytest.raises(ShardRefused, match=r"memory ran out.*--flag"):
            await work.interruptible(lambda: in_helper(np.ones, 40 << 20), hold)


@scenario
async def test_places_go_round_and_an_idle_call_holds_none():
    door = gate.Gate("solves", 1, 1, Account(1, "here", "--flag"))
    deadline = asyncio.get_running_loop().time() + 60
    with door.admit(deadline) as first, door.admit(deadline) as second:
        await first.turn()
        (waiting,) = await begin(second.turn())
        with pytest.raises(Overloaded, match="--max-queue"), door.admit(deadline):
            pass
        await asyncio.sleep(1.1 * gate.TURN_SECONDS)
        assert not waiting.done()
        (waiting_again,) = await begin(first.turn())
        assert waiting.done() and not waiting_again.done()
        second.idle = lambda: True
        await waiting_again
        assert (door.running, door.queued) == ({first}, {})
    assert not door.running


def test_large_tasks_alternate_step_by_step(monkeypatch):
    monkeypatch.setattr(turns, "TURN_SECONDS", -1)
    shared, steps = turns.Turns(), []

    def task(name):
        while len(steps) == 0 and len(shared._queue) < 2:
            pass
        for _ in range(3):
            steps.append(name)
            shared.share()

    threads = [threading.Thread(target=shared.run, args=[lambda n=n: task(n)]) for n in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert "".join(steps) in ("ababab", "bababa")


def test_a_mapped_file_takes_no_memory(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(5000))
    mapped, own = map_array(tmp_path / "a.npy", copy_on_write=True), np.ones(1000)
    matrix = sparse.csr_array(np.eye(100))
    size = sum(each.nbytes for each in (own, matrix.data, matrix.indices, matrix.indptr))
    assert held_bytes(own, matrix, None, mapped[1:]) == size
