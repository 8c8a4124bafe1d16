"""The state machine of a round, driven by scripts of events."""

import functools
import itertools
import random

import numpy as np
import pytest

from polylin import gallery
from polylin_common.errors import NotEnoughWorkers, Unavailable
from polylin_common.kernels import Operation
from polylin_common.operators import Operator
from polylin_common.records import Plan
from polylin_common.schemes.base import Matrices, RightHandSide
from polylin_common.schemes.coded import CodedScheme
from polylin_common.schemes.replicated import ReplicatedScheme
from polylin_master.rounds.check import RoundCheck
from polylin_master.rounds.machine import (
    MOST_DISAGREE,
    ROUNDING_GREW,
    TOO_LARGE,
    Abandon,
    Ask,
    Audit,
    Check,
    Done,
    Fail,
    FirstWave,
    PendingRound,
    SetTimer,
    Slots,
    State,
    tolerable_amplification,
)
from polylin_master.rounds.round import Call, PlanChanged, Reply, Steps, Unverified
from polylin_master.rounds.suspects import Ruling, Suspects
from tests.reference import load_kernel, plain_steps, relative_error, reply

SIZE = 12
A = gallery.contraction(SIZE)
MATRICES = Matrices(Operator(A))
X, B = np.random.default_rng(0).standard_normal((2, SIZE, 2))
# The machine only passes values on, so a number can stand for an array.
VALUE = 1.0
PASSED, FAILED = np.array([True, True]), np.array([False, False])


def replicated(parts, copies):
    plan = Plan("replicated", 1, parts * copies, parts * copies - copies + 1, (), parts)
    return ReplicatedScheme(plan, MATRICES)


def coded(workers, needed=3, splits=(2,), depth=2):
    return CodedScheme(Plan("polylin", depth, workers, needed, splits), MATRICES)


def steps_of(scheme):
    return Steps(X, RightHandSide("b", B), (1.0,) * scheme.plan.depth)


class Script:
    """A round in which the worker of slot n is "wn". Each event returns the actions that follow."""

    def __init__(self, scheme, round=None, suspects=None, **options):
        self.suspects = suspects or Suspects(scheme)
        self.machine = PendingRound(scheme, round or steps_of(scheme), self.suspects, **options)
        self.workers = {slot: f"w{slot}" for slot in range(scheme.plan.workers)}
        self.opening = self.change()

    def actions(self):
        return self.machine.take_actions() if self.machine.ready else []

    def tell(self, event, *arguments):
        getattr(self.machine, event)(*arguments)
        return self.actions()

    def change(self, lost=(), new=(), **flags):
        self.workers = {s: w for s, w in self.workers.items() if s not in lost} | dict(new)
        return self.tell("slots_changed", Slots(self.workers, **flags))

    def reply(self, *slots, value=VALUE):
        for slot in slots:
            self.machine.replied(Reply(value, slot, self.workers[slot]))
        return self.actions()

    def convict(self, *slots):
        self.tell("checked", X, FAILED)
        return self.tell("audited", slots)


def asks(*slots):
    return [Ask(slot, f"w{slot}") for slot in slots]


def check_of(*slots):
    return [Check(dict.fromkeys(slots, VALUE))]


def replies_of(*slots):
    return [Reply(VALUE, slot, f"w{slot}") for slot in slots]


def test_a_round_asks_everyone_and_decodes_the_first_replies_that_are_enough():
    script = Script(coded(5))
    assert script.opening == asks(0, 1, 2, 3, 4)
    assert script.reply(4) == script.reply(0) == []
    assert script.reply(2) == check_of(0, 2, 4)
    assert script.reply(1) == []
    assert script.tell("checked", VALUE, PASSED) == [Done(VALUE)]
    assert script.machine.state is State.DONE


def test_a_call_is_done_unchecked_with_one_reply_for_each_part():
    script = Script(replicated(2, 2), Call(Operation("solve", (), 1, False), [6, 6]))
    assert script.reply(1, 3) == []
    assert script.reply(2) == [Done(replies_of(2, 3))]


def test_a_hedged_round_asks_the_rest_when_its_timer_fires_but_only_those_that_can_help():
    script = Script(replicated(2, 2), wave=FirstWave([0, 1], 0.25))
    assert script.opening == [SetTimer(0.25), *asks(0, 1)]
    assert script.reply(0) == []
    assert script.tell("timer_fired") == asks(3)
    assert script.machine.overdue == {1}
    assert script.reply(3) == check_of(0, 3)


def test_a_hedged_round_does_not_wait_for_its_timer_once_a_worker_is_lost():
    script = Script(coded(5), wave=FirstWave([0, 1, 2], 0.25))
    assert script.change(lost=[1]) == [Abandon(1), *asks(3, 4)]
    assert script.tell("timer_fired") == []


def test_a_first_wave_that_proves_too_small_is_widened_at_once():
    script = Script(coded(5), wave=FirstWave([0, 1], 0.25))
    assert script.reply(0, 1) == asks(2, 3, 4)


def test_a_round_waits_for_missing_workers_and_keeps_the_replies_of_lost_ones():
    script = Script(coded(3))
    assert script.reply(0, 1) == []
    assert script.change(lost=[0, 2]) == [Abandon(2)]
    assert script.change(new={0: "spare", 2: "another"}) == [Ask(2, "another")]
    assert script.reply(2) == check_of(0, 1, 2)


def test_a_void_request_is_made_again():
    assert Script(coded(3)).tell("voided", 1) == [Abandon(1), *asks(1)]


def test_a_refusal_fails_the_round_only_when_no_other_reply_can_come():
    script = Script(replicated(1, 2))
    assert script.tell("refused", 0, "no memory") == []
    assert script.change(lost=[1], filling=True) == [Abandon(1)]
    assert script.change() == [Fail(Unavailable, "no memory")]


def test_eviction_fails_the_round():
    (failure,) = Script(coded(3)).change(lost=range(3), evicted=True)
    assert failure.error is PlanChanged


@pytest.mark.parametrize(("rtol", "outcome"), [(1e-6, Check), (1e-12, Fail)])
def test_a_badly_conditioned_set_is_the_last_resort(rtol, outcome):
    script = Script(coded(40, 31, (16,)), max_amplification=tolerable_amplification(rtol))
    assert script.reply(*range(31)) == []
    *_, last = script.change(lost=range(31, 40))
    assert type(last) is outcome
    assert outcome is Check or last.error is NotEnoughWorkers


def test_a_lone_liar_is_convicted_at_once_and_not_asked_again():
    script = Script(coded(4))
    script.reply(0, 1, 2)
    assert script.tell("checked", X, FAILED) == [Audit(dict.fromkeys((0, 1, 2), VALUE))]
    assert script.tell("audited", [1]) == [Ruling(replies_of(1), repeat=True)]
    assert script.reply(3) == check_of(0, 2, 3)


def test_when_most_replies_differ_only_a_correct_round_by_others_convicts():
    script = Script(coded(5))
    script.reply(0, 1, 2)
    assert script.convict(0, 1) == [Ruling(repeat=True)]
    assert script.reply(3, 4) == check_of(2, 3, 4)
    assert script.tell("checked", VALUE, PASSED) == [Ruling(replies_of(0, 1)), Done(VALUE)]


def test_when_every_copy_differs_nobody_is_convicted():
    script = Script(replicated(1, 2))
    script.reply(0)
    script.convict(0)
    script.reply(1)
    assert script.convict(1) == [Ruling([]), Fail(Unverified, MOST_DISAGREE)]
    assert not script.suspects.workers


@pytest.mark.parametrize(("copies", "value"), [(1, VALUE), (2, np.inf)])
def test_the_only_worker_and_a_reply_that_is_not_finite_need_no_second_opinion(copies, value):
    script = Script(replicated(1, copies))
    script.reply(0, value=value)
    assert script.convict(0) == [Ruling([Reply(value, 0, "w0")], repeat=True)]


@pytest.mark.parametrize(
    ("x", "shared", "last"),
    [
        (1.0, False, Fail(Unverified, ROUNDING_GREW)),
        (1e305, False, Fail(Unverified, TOO_LARGE)),
        (np.inf, False, Done(np.inf)),
        (np.inf, True, Fail(Unverified, TOO_LARGE)),
    ],
)
def test_a_failed_check_with_nobody_to_blame(x, shared, last):
    script = Script(coded(3), shared=shared)
    script.reply(0, 1, 2)
    script.tell("checked", x, FAILED)
    assert script.tell("audited", []) == [Ruling([]), last]


def test_a_shared_round_hands_back_the_columns_that_passed():
    script = Script(coded(3), shared=True)
    script.reply(0, 1, 2)
    (done,) = script.tell("checked", X, np.array([True, False]))
    assert done.passed.tolist() == [True, False]


def test_a_drivers_suspect_is_passed_over_and_convicted_once_another_copy_is_right():
    scheme = replicated(2, 2)
    suspects = Suspects(scheme)
    assert suspects.rule(replies_of(1)) == Ruling(repeat=True)
    assert Script(scheme, suspects=suspects, wave=FirstWave([0, 1], 1)).opening == asks(0, 2, 3)
    assert suspects.rule([]) == Ruling(replies_of(1))


def test_a_drivers_suspects_are_cleared_when_no_copy_is_left():
    suspects = Suspects(replicated(2, 2))
    suspects.rule(replies_of(1))
    assert suspects.rule(replies_of(3)) == suspects.rule([]) == Ruling([])


SCHEMES = {
    "coded": coded(6),
    "coded deep": coded(8, 5, (2, 2), 3),
    "one part": replicated(1, 3),
    "three parts": replicated(3, 3),
}


@functools.cache
def honest_reply(name, slot):
    scheme = SCHEMES[name]
    steps = steps_of(scheme)
    return reply(scheme, load_kernel(scheme, slot), slot, X, steps.source, steps.weights)


class RandomRound:
    """A round with real numbers, in a cluster where anything may happen for a while.

    Liars stay within what the plan tolerates. After the turmoil, enough slots have an honest worker
    that replies, while the other slots stay empty, silent or lying.
    """

    def __init__(self, name, seed):
        self.name, self.scheme, self.random = name, SCHEMES[name], random.Random(seed)
        self.steps, self.check = steps_of(self.scheme), RoundCheck(MATRICES)
        self.slots = range(self.scheme.plan.workers)
        spare = self.scheme.redundancy(frozenset(self.slots), self.steps.steps)
        self.unsound = self.random.sample(self.slots, self.random.randint(0, spare))
        self.numbers = itertools.count()
        self.hired = {slot: self.hire(slot) for slot in self.slots}
        self.workers = dict(self.hired)
        wave = self.random.sample(self.slots, self.random.randint(1, len(self.slots)))
        hedge = self.random.choice([None, FirstWave(wave, 1.0)])
        self.machine = PendingRound(self.scheme, self.steps, Suspects(self.scheme), wave=hedge)
        self.requests, self.convicted, self.caught = {}, set(), set()
        self.timer, self.examination, self.result = False, None, None
        self.announce()

    def hire(self, slot):
        moods = ["lying", "lying", "nan", "silent"] if slot in self.unsound else ["honest"]
        return self.random.choice(moods), next(self.numbers)

    def announce(self):
        able = {slot: w for slot, w in self.workers.items() if w not in self.convicted}
        self.machine.slots_changed(Slots(able))

    def run(self):
        for _ in range(self.random.randrange(30)):
            self.random.choice([self.disturb, self.progress, self.progress])()
            if self.result is not None:
                return
        self.workers |= {s: self.hired[s] for s in self.slots if s not in self.unsound}
        self.announce()
        while self.result is None:
            assert self.progress(), "the round is stuck"

    def disturb(self):
        slot = self.random.choice(self.slots)
        match self.random.choice(["lost", "back", "replaced", "void"]):
            case "lost":
                self.workers.pop(slot, None)
            case "back":
                self.workers[slot] = self.hired[slot]
            case "replaced":
                self.workers[slot] = self.hired[slot] = self.hire(slot)
            case "void" if self.requests.pop(slot, None):
                self.machine.voided(slot)
        self.announce()

    def progress(self):
        """Let one of the things happen that are bound to, and return whether there was one."""
        due = [
            functools.partial(self.answer, slot)
            for slot, worker in self.requests.items()
            if worker[0] != "silent" and self.workers.get(slot) == worker
        ]
        if self.timer:
            due.append(self.fire)
        if self.examination:
            due.append(self.examine)
        elif self.machine.ready:
            due.append(self.act)
        if due:
            self.random.choice(due)()
        return bool(due)

    def fire(self):
        self.timer = False
        self.machine.timer_fired()

    def answer(self, slot):
        worker, values = self.requests.pop(slot), honest_reply(self.name, slot).copy()
        error = {"honest": 0, "lying": self.random.uniform(1e-5, 1), "nan": np.nan}[worker[0]]
        values[self.random.randrange(len(values)), self.random.randrange(2)] += error
        self.machine.replied(Reply(values, slot, worker))

    def examine(self):
        action, self.examination, decoder = self.examination, None, self.machine.decoder
        if isinstance(action, Audit):
            wrong = self.check.audit(self.scheme, self.steps, action.replies)
            self.caught |= {self.machine.replies[slot].author for slot in wrong}
            return self.machine.audited(wrong)
        x, projection = decoder.decode(action.replies), self.check.project(self.steps.weights)
        passed = self.check.passing(projection, self.steps, x, decoder.amplification)
        self.machine.checked(x, passed)

    def act(self):
        for action in self.machine.take_actions():
            match action:
                case Ask(slot, worker):
                    assert slot not in self.requests and self.workers[slot] == worker
                    self.requests[slot] = worker
                case Abandon(slot):
                    self.requests.pop(slot, None)
                case SetTimer():
                    self.timer = True
                case Check() | Audit():
                    self.examination = action
                case Ruling(convicted):
                    self.convicted |= {each.author for each in convicted}
                    self.announce()
                case Done(values):
                    self.result = values
                case Fail(_, message):
                    pytest.fail(message)


@pytest.mark.parametrize("name", SCHEMES)
def test_enough_honest_replies_give_the_right_answer_and_only_liars_are_blamed(name):
    expected, convictions = plain_steps(A, X, B, steps_of(SCHEMES[name]).weights), 0
    for seed in range(500):
        round = RandomRound(name, seed)
        round.run()
        assert relative_error(round.result, expected) < 1e-10, seed
        assert {mood for mood, _ in round.convicted} <= {"lying", "nan"}, seed
        assert round.convicted == round.caught, seed
        convictions += len(round.convicted)
    assert convictions > 100
