import asyncio
import math
from dataclasses import replace

import pytest

from polylin import gallery
from polylin_common.errors import InvalidInput, LimitExceeded, PlanRefused
from polylin_common.records import CostModel, Plan, PlanOptions
from polylin_common.schemes.base import Matrices, Shape
from polylin_master.cluster.calibration import Calibration
from polylin_master.planning.cost import hedging_pays, round_cost
from polylin_master.planning.planner import Planner, Workload, check_options, layout_of
from polylin_proto.v1.worker_pb2 import ProbeResponse
from tests.reference import build_method

EIGHT = CostModel(workers=8)


def best(model=EIGHT, shape=None, iterations=24, **options):
    workload = Workload(shape or Shape(4800), rounds=lambda depth: 400 // depth)
    planner = Planner(workload, model, [model.memory or math.inf] * model.workers, 256)
    options = check_options(PlanOptions(iterations=iterations, **options), 256)
    return planner.compare(options).candidates[0]


@pytest.mark.parametrize(
    ("depth", "splits", "needed"), [(1, (7,), 7), (2, (4,), 7), (3, (2, 3), 7), (4, (2, 2), 7)]
)
def test_given_a_depth_the_splits_are_the_best_that_leave_a_straggler(depth, splits, needed):
    plan = best(scheme="polylin", depth=depth).plan
    assert (plan.splits, plan.threshold, plan.workers) == (splits, needed, 8)


@pytest.mark.parametrize(("rounds", "split", "stragglers"), [(12, 80, 0), (12, 55, 50), (6, 7, 63)])
def test_table_1_for_mrpolylin(rounds, split, stragglers):
    size, steps, model = 168_000, 24, CostModel(workers=160)
    splits = (split,) * (steps // rounds // 2)
    found = best(model, Shape(size), splits=splits, stragglers=stragglers)
    assert found.plan.threshold == 2 * split ** (steps // rounds // 2) - 1
    assert (found.rounds, found.bytes_per_worker) == (rounds, 8 * 2 * rounds * size)
    assert found.communication_seconds == pytest.approx(
        model.beta1 * rounds + model.beta2 * 8 * 2 * rounds * size
    )
    assert found.plan.shard_bytes == pytest.approx(8 * steps / rounds * size**2 / split, rel=1e-3)
    work = 8 * steps * size**2 / split
    assert found.compute_seconds == pytest.approx(work / model.compute_rate, rel=2e-3)


def test_table_1_for_the_baseline_and_for_one_round():
    size, model = 168_000, CostModel(workers=160)
    baseline = best(model, Shape(size), scheme="baseline")
    assert (baseline.rounds, baseline.bytes_per_worker) == (24, 8 * 24 * size * 161 // 160)
    assert (baseline.plan.shard_bytes, baseline.plan.stragglers) == (8 * size**2 // 160, 0)
    once = best(model, Shape(size), scheme="polylin", depth=24)
    assert (once.rounds, once.bytes_per_worker) == (1, 8 * 2 * size)


def test_latency_buys_depth_and_memory_limits_it():
    near, far = replace(EIGHT, beta1=1e-4), replace(EIGHT, beta1=0.1)
    assert (best(near).plan.scheme, best(near).plan.depth) == ("polylin", 1)
    assert best(far).rounds == 1
    limited = best(replace(far, memory=int(0.6 * 8 * 4800**2))).plan
    assert (limited.scheme, limited.depth) == ("polylin", 2)


def test_auto_keeps_a_sparse_matrix_sparse_and_goes_deep_on_a_distant_mesh():
    shape = Shape.of(Matrices(build_method(gallery.poisson(100)).a))
    plan = best(replace(EIGHT, beta1=0.02), shape, iterations=None).plan
    assert plan.scheme == "replicated"
    assert plan.depth >= 16


def test_redundant_workers_are_held_back_only_on_shared_cores():
    layout = layout_of(Shape(4800), best(scheme="replicated", depth=1).plan)
    assert hedging_pays(replace(EIGHT, cores=2), layout)
    assert not hedging_pays(EIGHT, layout)
    copying = replace(layout, work=0, traffic=1 << 30)
    assert hedging_pays(replace(EIGHT, cores=2), copying) and not hedging_pays(EIGHT, copying)


def test_a_tiny_round_is_hedged_where_its_copies_are_near_and_share_cores():
    layout = layout_of(Shape(20), Plan("replicated", 1, 2, 1, (), 1))
    near = replace(EIGHT, cores=2, beta1=5e-4, message_seconds=1e-4)
    assert hedging_pays(near, layout)
    assert not hedging_pays(replace(near, beta1=0.02), layout)
    assert not hedging_pays(replace(near, cores=8), layout)


def test_under_cpu_quotas_the_code_wins_and_distance_buys_depth():
    shared = replace(EIGHT, cores=2, beta1=5e-4, beta2=2e-9, message_seconds=2e-4)
    assert best(shared).plan.scheme == "replicated"
    held = replace(shared, cores=8, cpu_share=0.15)
    assert (best(held).plan.scheme, best(held).plan.depth) == ("polylin", 1)
    far = best(replace(held, beta1=0.1)).plan
    assert far.scheme == "polylin" and far.depth > 1


def test_at_the_papers_size_the_masters_link_is_counted():
    size, model = 168_000, CostModel(workers=160)
    found = best(model, Shape(size), scheme="polylin", depth=2)
    assert found.master_bytes == 160 * found.bytes_per_worker
    assert found.seconds > found.master_bytes / model.master_bandwidth + found.compute_seconds
    wide = best(replace(model, master_bandwidth=math.inf), Shape(size), scheme="polylin", depth=2)
    assert 0 < wide.master_seconds < found.master_seconds / 2


class Probed:
    """A worker on a host of 8 cores, which gets `share` of one when all of them run."""

    host, capacity, threads = "one", 8, 1

    def __init__(self, quota, share):
        self._response = ProbeResponse(compute_rate=1e10, cpu_quota=quota, share=share)

    async def probe(self, request):
        return self._response


@pytest.mark.parametrize(
    ("quota", "share", "expected"),
    [(0, 1, (8, 1.0)), (0.15, 0.15, (8, 0.15)), (2, 0.25, (2, 1.0)), (0.5, 0.06, (1, 0.5))],
)
def test_probes_tell_a_quota_of_ones_own_from_a_shared_one(quota, share, expected):
    calibration, links = Calibration(), [Probed(quota, share) for _ in range(8)]
    asyncio.run(calibration.refresh(links))
    model = calibration.model(links)
    assert (model.cores, model.cpu_share) == expected


def test_live_rounds_correct_the_parameter_that_dominates():
    calibration, model = Calibration(), CostModel(workers=1)
    layout = layout_of(Shape(10), best(shape=Shape(10), scheme="baseline").plan)
    for _ in range(500):
        model = calibration.observe(model, round_cost(model, layout, 8), seconds=0.002)
    assert round_cost(model, layout, 8).total == pytest.approx(0.002, rel=0.01)
    assert model.compute_rate == CostModel.compute_rate


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (EIGHT, {"splits": (4, 4)}, r"needs 32 workers .* there are 8; .* depth 4, splits 2,2"),
        (EIGHT, {"stragglers": 8}, r"needs 9 workers .* there are 8; the nearest"),
        (EIGHT, {"workers": 20, "scheme": "polylin", "depth": 1}, r"needs 20 .* there are 8"),
        (
            replace(EIGHT, memory=10**8),
            {"scheme": "polylin", "depth": 4},
            r"needs 184 MB on each .* room for 100 MB; .* polylin, depth 2",
        ),
        (replace(EIGHT, memory=1000), {}, "no plan fits"),
    ],
)
def test_a_refusal_gives_the_numbers_and_the_nearest_plan(model, options, message):
    with pytest.raises(PlanRefused, match=message):
        best(model, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "fast"},
        {"depth": 0},
        {"depth": 3, "splits": (2,)},
        {"splits": (0,)},
        {"scheme": "baseline", "depth": 2},
        {"scheme": "baseline", "stragglers": 1},
        {"scheme": "replicated", "splits": (2,)},
        {"parts": 2, "depth": 2},
        {"depth": 257},
    ],
)
def test_contradictory_options_are_refused(options):
    with pytest.raises((InvalidInput, LimitExceeded)):
        best(**options)
