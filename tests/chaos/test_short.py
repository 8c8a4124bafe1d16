from tests.chaos.run import WORKER_FAULTS, run


def test_a_short_chaos_run(tmp_path):
    outcome = run(tmp_path, seed=1, solves=200, episodes=3)
    assert outcome.faults.keys() == {*WORKER_FAULTS, "master kill", "takeover", "halving"}
    assert outcome.wrong == outcome.failed == []
    assert outcome.counts["caught"] and outcome.counts["replans"]
