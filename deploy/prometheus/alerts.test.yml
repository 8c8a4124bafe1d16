# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: redundancy that stays lost, but not a blip or a plan without any
    interval: 1m
    input_series:
      - {series: 'polylin_system_redundancy{system="lost"}', values: 1 0 0 0 1}
      - {series: 'polylin_system_stragglers{system="lost"}', values: 1x4}
      - {series: 'polylin_system_redundancy{system="blip"}', values: 1 0 1 0 1}
      - {series: 'polylin_system_stragglers{system="blip"}', values: 1x4}
      - {series: 'polylin_system_redundancy{system="baseline"}', values: 0x4}
      - {series: 'polylin_system_stragglers{system="baseline"}', values: 0x4}
    alert_rule_test:
      - {alertname: PolyLinNoRedundancy, eval_time: 2m}
      - alertname: PolyLinNoRedundancy
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, system: lost}
            exp_annotations:
              summary: System lost cannot lose another worker.
              description: Add workers, or replan the system for those that are left.
      - {alertname: PolyLinNoRedundancy, eval_time: 4m}
      - {alertname: PolyLinCannotDecode, eval_time: 3m}

  - name: too few workers to decode
    interval: 1m
    input_series:
      - {series: 'polylin_system_redundancy{system="grid"}', values: 1 -1 -1 -1 1}
      - {series: 'polylin_system_stragglers{system="grid"}', values: 1x4}
    alert_rule_test:
      - {alertname: PolyLinCannotDecode, eval_time: 1m}
      - alertname: PolyLinCannotDecode
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, system: grid}
            exp_annotations:
              summary: System grid has too few workers to finish a round.
              description: Its solves wait until they time out. Add workers, or replan the system.
      - {alertname: PolyLinNoRedundancy, eval_time: 3m}
      - {alertname: PolyLinCannotDecode, eval_time: 4m}

  - name: a faulty worker, at once
    interval: 1m
    input_series:
      - {series: polylin_workers_faulty, values: 0 1 0}
    alert_rule_test:
      - {alertname: PolyLinFaultyWorker, eval_time: 0m}
      - alertname: PolyLinFaultyWorker
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: 1 worker(s) sent wrong replies.
              description: "`polylin status` names them. Replace them, and check their machines."
      - {alertname: PolyLinFaultyWorker, eval_time: 2m}

  - name: failing solves, but not rare failures, the caller's mistakes or an idle master
    interval: 1m
    input_series:
      - {series: 'polylin_solves_total{instance="failing",outcome="converged"}', values: 0+6x10}
      - {series: 'polylin_solves_total{instance="failing",outcome="timeout"}', values: 0+1x10}
      - {series: 'polylin_solves_total{instance="failing",outcome="diverged"}', values: 0+1x10}
      - {series: 'polylin_solves_total{instance="failing",outcome="rejected"}', values: 0+50x10}
      - {series: 'polylin_solves_total{instance="fine",outcome="completed"}', values: 0+20x10}
      - {series: 'polylin_solves_total{instance="fine",outcome="timeout"}', values: 0+1x10}
      - {series: 'polylin_solves_total{instance="fine",outcome="cancelled"}', values: 0+50x10}
      - {series: 'polylin_solves_total{instance="idle",outcome="timeout"}', values: 3x10}
    alert_rule_test:
      - {alertname: PolyLinSolvesFailing, eval_time: 4m}
      - alertname: PolyLinSolvesFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: failing}
            exp_annotations:
              summary: 25% of solves fail.
              description: The outcome label of polylin_solves_total tells how.

  - name: a full queue is no failure while retries succeed
    interval: 1m
    input_series:
      - {series: 'polylin_solves_total{outcome="converged"}', values: 0+11x30}
      - {series: 'polylin_solves_total{outcome="overloaded"}', values: 0+9x30}
    alert_rule_test:
      - {alertname: PolyLinSolvesFailing, eval_time: 20m}
      - {alertname: PolyLinOverloaded, eval_time: 10m}
      - alertname: PolyLinOverloaded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: 45% of calls find the queue full.
              description: Clients retry, and so wait longer. Add workers, or raise --max-queue.

  - name: a damaged system, at once
    interval: 1m
    input_series:
      - {series: polylin_systems_damaged, values: 0 2}
    alert_rule_test:
      - {alertname: PolyLinDamagedSystem, eval_time: 0m}
      - alertname: PolyLinDamagedSystem
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: 2 stored system(s) cannot be opened.
              description: "`polylin status` gives the cause. Restore, replace or drop them."

  - name: a master that stays down, though a standby is there
    interval: 1m
    input_series:
      - {series: 'polylin_master_leading{host="master"}', values: 1 stale _ _ 1}
      - {series: 'polylin_master_leading{host="standby"}', values: 0x4}
    alert_rule_test:
      - {alertname: PolyLinMasterDown, eval_time: 2m}
      - alertname: PolyLinMasterDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No master that answers scrapes is leading.
              description: No solve can run. Read the masters' logs.
      - {alertname: PolyLinMasterDown, eval_time: 4m}

  - name: a takeover, after which the old leader is slow to return
    interval: 1m
    input_series:
      - {series: 'polylin_master_leading{host="master"}', values: 1x7 stale _x6 0}
      - {series: 'polylin_master_leading{host="standby"}', values: 0x7 1x7}
    alert_rule_test:
      - {alertname: PolyLinMasterDown, eval_time: 14m}
      - {alertname: PolyLinNoStandby, eval_time: 12m}
      - alertname: PolyLinNoStandby
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, host: standby}
            exp_annotations:
              summary: The master on standby leads, and no other stands by.
              description: If it fails, nothing is solved until it is back. Start the other master again.
      - {alertname: PolyLinNoStandby, eval_time: 15m}

  - name: a master that never had a standby, and only waited a moment for the last one
    interval: 1m
    input_series:
      - {series: 'polylin_master_leading{host="master"}', values: 0 1x10}
    alert_rule_test:
      - {alertname: PolyLinNoStandby, eval_time: 10m}
