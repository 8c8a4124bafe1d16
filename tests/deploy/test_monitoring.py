"""The Prometheus configuration, the alerts and the dashboard, against the running stack."""

import json
import math
import re

import numpy as np
import pytest
import yaml

import polylin
from tests.deploy.engine import ROOT, docker, environment, eventually, run
from tests.deploy.stack import COMPOSE

PROMETHEUS, GRAFANA = ROOT / "deploy/prometheus", ROOT / "deploy/grafana"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
PANELS = json.loads((GRAFANA / "dashboards/polylin.json").read_text())["panels"]


def await_alert(stack, name):
    # Pending counts too: the unit tests cover how long each alert waits.
    stack.await_query(f'count(ALERTS{{alertname="{name}"}})', [1])


def test_every_alert_passes_its_unit_tests():
    tests = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    assert {c["alertname"] for c in cases if "exp_alerts" in c} == {r["alert"] for r in RULES}
    assert "SUCCESS" in run("promtool", "test", "rules", PROMETHEUS / "alerts.test.yml")


def test_grafana_is_pointed_at_the_shipped_files():
    config = json.loads(run(*COMPOSE, "--profile=*", "config", "--format=json", env=environment()))
    grafana, prometheus = config["services"]["grafana"], config["services"]["prometheus"]
    mounts = {volume["target"]: ROOT / volume["source"] for volume in grafana["volumes"]}

    def provisioned(kind, key):
        path = mounts[f"/etc/grafana/provisioning/{kind}/polylin.yml"]
        return yaml.safe_load(path.read_text())[key][0]

    url = provisioned("datasources", "datasources")["url"]
    assert url == f"http://prometheus:{prometheus['ports'][0]['target']}"
    folder = provisioned("dashboards", "providers")["options"]["path"]
    [dashboard] = mounts[folder].iterdir()
    home = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert home == f"{folder}/{dashboard.name}"


def test_every_dashboard_query_has_data(stack, cluster):
    system = cluster.preprocess(polylin.gallery.dense(300), name="watched", scheme="polylin")
    queries = [target for panel in PANELS for target in panel.get("targets", [])]
    assert queries

    def check():
        # Rates need solves on both sides of a scrape.
        system.solve(np.ones(300))
        for query in queries:
            expression = query["expr"].replace("$__rate_interval", "20s")
            series = stack.prometheus("query", query=expression)["result"]
            assert series, expression
            for each in series:
                assert math.isfinite(float(each["value"][1])), expression
                legend = re.findall(r"{{(\w+)}}", query["legendFormat"])
                assert set(legend) <= set(each["metric"]), expression

    eventually(check)


def test_every_alert_reads_series_that_exist(stack, cluster):
    cluster.preprocess(polylin.gallery.dense(50), name="watched")

    def check():
        [group] = stack.prometheus("rules")["groups"]
        health = {rule["name"]: rule["health"] for rule in group["rules"]}
        assert health == {rule["alert"]: "ok" for rule in RULES}
        for rule in RULES:
            selectors = re.findall(r"\b(?:polylin_\w+|up)\b(?:{.*?})?", rule["expr"])
            assert selectors and all(map(stack.query, selectors)), rule["alert"]

    eventually(check)


def test_losing_workers_raises_alerts(stack, cluster):
    system = cluster.preprocess(polylin.gallery.dense(50), name="watched", scheme="polylin")
    workers, spare = stack.containers("worker"), system.describe().redundancy
    stack.await_query('ALERTS{alertname=~"PolyLin(NoRedundancy|CannotDecode)"}', [])
    docker("kill", *workers[:spare])
    await_alert(stack, "PolyLinNoRedundancy")
    docker("kill", workers[spare])
    await_alert(stack, "PolyLinCannotDecode")


def test_failing_solves_raise_an_alert(stack, cluster):
    system = cluster.preprocess(polylin.gallery.poisson(24), name="hard", depth=1)

    def check():
        for _ in range(3):
            with pytest.raises(polylin.NotConverged):
                system.solve(np.ones(24 * 24), max_iterations=2)
        assert stack.query('count(ALERTS{alertname="PolyLinSolvesFailing"})') == [1]

    eventually(check)


def test_a_stopped_master_raises_an_alert(stack):
    stack.await_query('ALERTS{alertname="PolyLinMasterDown"}', [])
    stack.compose("stop", "master")
    await_alert(stack, "PolyLinMasterDown")
