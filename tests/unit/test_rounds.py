"""The objects that decide a round, fed by hand."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from prometheus_client import CollectorRegistry, Histogram, generate_latest

from polylin import gallery
from polylin_common import metrics
from polylin_common.operators import Operator
from polylin_common.records import Plan
from polylin_common.schemes.base import Matrices, RightHandSide
from polylin_common.schemes.coded import CodedScheme
from polylin_common.schemes.replicated import ReplicatedScheme
from polylin_master.cluster.outbox import MAX_ABANDONED, Outbox, Request, Task
from polylin_master.cluster.pace import Pace
from polylin_master.drivers.spectrum import Spectrum
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.hedge import SURVEY_EVERY, Hedge
from polylin_master.rounds.round import Steps
from tests.reference import build_method, load_kernel, plain_steps, reply


def request(solve, round_id, source=None):
    task = Task(solve, "shard", 0, None, source, True, None, None)
    return Request(task, round_id, None, print, [])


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
        outbox.submit(Request(task, n, None, print, []))
        told.append(outbox.take()[1:])
        outbox.answered(n, refused=n == 3)
    assert told == [(True, True), (True, False), (False, False), (False, False), (True, True)]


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


STEP = Steps(np.ones((4, 1)), None, (1.0,))


def hedge_of_two_parts():
    """The hedge of a plan with three copies of two parts, and its workers by slot."""
    plan = Plan("replicated", 1, 6, 4, (), 2)
    serving = {slot: SimpleNamespace(behind=False, load=0) for slot in range(6)}
    scheme = ReplicatedScheme(plan, Matrices(Operator(np.eye(4))))
    return Hedge(SimpleNamespace(serving=serving, scheme=scheme)), serving


def test_the_first_wave_is_whoever_decoded_last_with_a_survey_now_and_then():
    (hedge, _), waves = hedge_of_two_parts(), []
    for _ in range(SURVEY_EVERY + 2):
        waves.append(hedge.first_wave(STEP, False, 1.0))
        hedge.learn(STEP, (0, 3), (), 0.01)
    assert [i for i, wave in enumerate(waves) if wave is None] == [0, SURVEY_EVERY]
    hedge.learn(STEP, (2, 3), (), 5.0)
    wave = hedge.first_wave(STEP, False, 1.0)
    assert wave.slots == [2, 3]
    assert 0.01 < wave.timeout < 0.03


def test_a_worker_that_was_overdue_or_is_behind_leaves_the_first_wave():
    hedge, serving = hedge_of_two_parts()
    hedge.learn(STEP, (0, 1), {0}, 0.01)
    assert hedge.first_wave(STEP, False, 1.0).slots == [1, 2]
    serving[1].behind = True
    assert hedge.first_wave(STEP, False, 1.0).slots == [2, 3]


def test_rounds_that_spread_out_take_the_idlest_copies_and_allow_for_their_queues():
    hedge, serving = hedge_of_two_parts()
    for slot, load in enumerate([2, 1, 0, 3, 1, 2]):
        serving[slot].load = load
    wave = hedge.first_wave(STEP, True, 1.0)
    assert (wave.slots, wave.timeout) == ([2, 1], 5.0)


def test_a_histogram_is_scraped_like_the_librarys():
    ours, theirs, bounds = CollectorRegistry(), CollectorRegistry(), [0.001, 1.0, 1e8]
    ours.register(histogram := metrics.Histogram("seconds", "Text", bounds))
    for each in (histogram, Histogram("seconds", "Text", buckets=bounds, registry=theirs)):
        for value in (0, 0.001, 0.5, 1, 7, 1e9):
            each.observe(value)
    expected = [line for line in generate_latest(theirs).splitlines() if b"_created" not in line]
    assert generate_latest(ours).splitlines() == expected


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("with_q", [False, True])
def test_the_check_knows_its_memory(dtype, with_q):
    q = Operator(np.ones((40, 7), dtype)) if with_q else None
    check = RoundCheck(Matrices(Operator(gallery.contraction(40).astype(dtype)), q))
    check.keep((0.9, 1.1), prefixes=True)
    projections = [check.project(weights) for weights in [(0.9,), (0.9, 1.1), (0.5, 0.5)]]
    arrays = [array for p in projections for array in (*p.rows.values(), *p.peaks.values())]
    held = sum(array.nbytes for array in (*arrays, *check._powers))
    assert held <= check.nbytes <= 1.25 * held


@pytest.mark.parametrize("source_name", [None, "b", "y"])
@pytest.mark.parametrize("error", [1e-6, np.nan])
@pytest.mark.parametrize("scale", [1e-170, 1.0, 1e170])
def test_a_small_lie_fails_the_check_and_the_audit_names_the_liar(source_name, error, scale):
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
    assert check.audit(scheme, steps, answers) == [3]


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


def test_an_error_near_the_tolerance_seldom_passes():
    """With one secret vector, about 35 of these 2,000 would pass. With two, about one does."""
    random, missed = np.random.default_rng(0), 0
    a = gallery.contraction(60)
    steps = Steps(random.standard_normal((60, 1)), None, (1.0,))
    result, error = a @ steps.inputs["x"], 4e-9 * random.standard_normal((60, 1))
    for _ in range(2000):
        check = RoundCheck(Matrices(Operator(a)))
        missed += check.passing(check.project((1.0,)), steps, result + error, 1.0).all()
    assert missed < 12
