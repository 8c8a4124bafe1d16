"""The objects that decide a round, fed by hand."""

from itertools import pairwise

import numpy as np
import pytest

from polylin import gallery
from polylin_common.operators import Operator
from polylin_common.records import Plan
from polylin_common.schemes.base import Matrices, RightHandSide
from polylin_common.schemes.coded import CodedScheme
from polylin_master.cluster.outbox import MAX_ABANDONED, Outbox, Request, Task
from polylin_master.cluster.pace import Pace
from polylin_master.drivers.spectrum import Spectrum
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.hedge import SURVEY_EVERY, Hedge
from polylin_master.rounds.quorum import Quorum, tolerable_amplification
from polylin_master.rounds.round import Steps
from tests.reference import build_method, load_kernel, plain_steps, reply


def request(solve, round_id, source=None):
    return Request(Task(solve, 0, "shard", None, source, True, None, None), round_id, None, None)


def test_a_late_worker_skips_to_the_newest_round():
    outbox, requests = Outbox(), [request(1, n) for n in range(5)]
    outbox.submit(requests[0])
    assert outbox.take()[0] is requests[0]
    for previous, each in pairwise(requests):
        outbox.abandon(previous)
        outbox.submit(each)
        assert outbox.take() is None
    assert outbox.answered(0).abandoned
    assert outbox.take()[0] is requests[4]


def test_a_frozen_worker_is_sent_nothing_more_however_many_solves_pass():
    outbox, sent = Outbox(), 0
    for solve in range(100):
        outbox.submit(each := request(solve, solve))
        sent += outbox.take() is not None
        outbox.abandon(each)
    assert sent == MAX_ABANDONED
    outbox.answered(0)
    assert outbox.take() is None


def test_a_repeated_or_unasked_reply_is_ignored():
    outbox = Outbox()
    outbox.submit(first := request(1, 7))
    outbox.take()
    assert [outbox.answered(n) for n in (6, 7, 7)] == [None, first, None]


def test_a_source_is_sent_once_and_then_released():
    outbox, source, needed = Outbox(), RightHandSide("b", np.ones(1)), []
    for n, each in enumerate([source, source, None, source, RightHandSide("b", np.ones(1))]):
        outbox.submit(request(1, n, each))
        needed.append(outbox.take()[2])
        outbox.answered(n)
    assert needed == [True, False, False, False, True]
    outbox.finish(1)
    assert (outbox.take_finished(), outbox.take_finished()) == ([1], [])


def test_a_task_is_told_again_only_when_the_worker_cannot_repeat_it():
    outbox, task, told = Outbox(), request(1, 0, RightHandSide("b", np.ones(1))).task, []
    for n in range(5):
        outbox.submit(Request(task, n, None, None))
        told.append(outbox.take()[1:])
        outbox.answered(n, refused=n == 3)
    assert told == [(True, True), (True, False), (False, False), (False, False), (True, True)]


def test_a_quorum_counts_each_slot_once_and_knows_a_bad_set():
    scheme = CodedScheme(Plan("polylin", 2, 40, 31, (16,)), Matrices(Operator(np.eye(2))))
    quorum = Quorum(scheme, 2)
    for slot in [*range(30), 0]:
        quorum.add(slot, np.zeros((2, 1)))
    assert quorum.best() is None
    quorum.add(30, np.zeros((2, 1)))
    assert quorum.decoder() is None
    assert quorum.decoder(tolerable_amplification(1e-6))
    assert quorum.decoder(tolerable_amplification(1e-12)) is None


def test_only_persistent_lateness_is_slow():
    pace = Pace()
    for second in range(20):
        pace.observe(0.5 if second % 3 else 0.01, late_after=0.1, now=second)
        assert not pace.slow(second)
    for second in range(20, 27):
        pace.observe(0.5, late_after=0.1, now=second)
    assert pace.slow(27)
    assert not pace.slow(1000, owed=[(990, 60)])
    assert pace.slow(1000, owed=[(990, 0.1)])


def test_the_first_wave_is_whoever_decoded_last_with_a_survey_now_and_then():
    hedge, waves = Hedge(), []
    for _ in range(SURVEY_EVERY + 2):
        waves.append(hedge.first_wave("kind"))
        hedge.learn("kind", (0, 3), 0.01)
    assert [i for i, wave in enumerate(waves) if wave is None] == [0, SURVEY_EVERY]
    hedge.learn("kind", (2, 3), 5.0)
    slots, wait = hedge.first_wave("kind")
    assert slots == (2, 3)
    assert 0.01 < wait < 0.03


@pytest.mark.parametrize("source_name", [None, "b", "y"])
@pytest.mark.parametrize(("error", "kind"), [(1e-6, "wrong_value"), (np.nan, "not_finite")])
@pytest.mark.parametrize("scale", [1e-170, 1.0, 1e170])
def test_a_small_lie_fails_the_check_and_the_audit_names_the_liar(source_name, error, kind, scale):
    random = np.random.default_rng(0)
    matrices = Matrices(Operator(gallery.contraction(40)), Operator(gallery.dense(40)))
    scheme, check = CodedScheme(Plan("polylin", 3, 6, 5, (2, 2)), matrices), RoundCheck(matrices)
    x, values = scale * random.standard_normal((2, 40, 2))
    steps = Steps(x, source_name and RightHandSide(source_name, values), (0.9, 1.0, 1.2))
    answers = {
        slot: reply(scheme, load_kernel(scheme, slot), slot, x, steps.source, steps.weights)
        for slot in range(5)
    }
    projection, decoder = check.project(steps.weights), scheme.decoder(frozenset(answers), 3)
    assert check.passing(projection, steps, decoder.decode(answers), decoder.amplification).all()
    answers[3][7, 1] += scale * error
    assert not check.passing(
        projection, steps, decoder.decode(answers), decoder.amplification
    ).all()
    assert check.audit(projection, scheme, steps, answers) == {3: kind}


def test_every_shorter_round_is_checked_without_reading_the_matrix():
    a, (x, b) = gallery.contraction(40), np.random.default_rng(0).standard_normal((2, 40, 2))
    check = RoundCheck(Matrices(Operator(a)))
    check.keep((1.0,) * 12, prefixes=True)
    for count in range(1, 13):
        steps = Steps(x, RightHandSide("b", b), (1.0,) * count)
        result = plain_steps(a, x, b, steps.weights)
        result[3, 1] += 1e-6
        assert check.passing(check.known(steps.weights), steps, result, 1).tolist() == [True, False]


def test_the_check_follows_the_scale_of_a_single_step():
    x, tiny = np.ones((40, 1)), 1e-13 * gallery.dense(40)
    steps, check = Steps(x, None, (1.0,)), RoundCheck(Matrices(Operator(tiny)))
    assert check.passing(check.project((1.0,)), steps, tiny @ x, 1.0).all()
    assert not check.passing(check.project((1.0,)), steps, 0 * x, 1.0).all()
    # Here A is nothing but the rounding of I - I.
    check = RoundCheck(Matrices(build_method(2 * np.eye(40)).a))
    assert check.passing(check.project((1.0,)), steps, 0 * x, 1.0).all()


@pytest.mark.parametrize("depth", [16, 64, 256])
def test_deep_chebyshev_rounds_raise_no_false_alarm(depth):
    a = build_method(gallery.poisson(40)).a
    check, weights = RoundCheck(Matrices(a)), Spectrum.of(a).weights(depth)
    x, b = np.random.default_rng(0).standard_normal((2, 1600, 1))
    for steps in (Steps(x, None, weights), Steps(0 * x, RightHandSide("b", b), weights)):
        result = plain_steps(a.matrix, steps.x, b if steps.source else 0, weights)
        assert check.passing(check.project(weights), steps, result, 1.0).all()
